"""How memory and time grow with the size of a run.

The Gaussian has sds from 1 to 100, in float32. The others are centred, in float64. Errors are those
of the Gaussian's coordinates and of the others' log-sds, in their true sds.
"""

import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import gaul_jax as gj
from experiments.benchmarks import tables
from experiments.benchmarks.rows import Row, where
from experiments.posteriors import hierarchies, synthetic
from experiments.posteriors.posterior import Posterior
from gaul_jax.coordinates import search
from gaul_jax.core import arrays, cores

TARGETS: dict[str, tuple[Callable[[int], Posterior], tuple[int, ...], int]] = {
    "Gaussian": (synthetic.diagonal_gaussian, (1000, 100_000), 200),
    "classes in schools": (hierarchies.nested, (5000, 50_000), 1000),
    "AR(1) state": (hierarchies.autoregression, (5000, 50_000), 1000),
}


def jobs(seed: int) -> list[Row]:
    pairs = ((name, size) for name, (_, sizes, _) in TARGETS.items() for size in sizes)
    return [{"target": name, "size": size} for name, size in pairs if seed == 0]


def _fit_cost(*inputs: Any) -> list[float]:
    """Seconds and GB. It runs twice, since tracing the memory slows it."""
    began = time.perf_counter()
    search.find(*inputs)
    seconds = time.perf_counter() - began
    tracemalloc.start()
    search.find(*inputs)
    return [seconds, tracemalloc.get_traced_memory()[1] / 1e9]


def measure(target: str, size: int) -> Row:
    jax.config.update("jax_enable_x64", target != "Gaussian")
    build, _, draws = TARGETS[target]
    posterior, find = build(size), search.find
    last: list[Any] = []

    def recorded(*inputs: Any) -> Any:
        last[:] = inputs
        return find(*inputs)

    began, start = time.perf_counter(), np.zeros(posterior.dim)
    with mock.patch.object(search, "find", recorded):
        result = gj.sample(jax.random.key(0), posterior.logdensity, start, num_draws=draws)
    row: Row = {"seconds": time.perf_counter() - began, "warnings": result.warnings}
    unit = 1 if sys.platform == "darwin" else 1024
    row["GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    row["steps"], (mean, sd, _) = [result.warmup_steps, result.steps_per_draw], posterior.truth
    known = result.draws[..., : len(sd)]
    errors = (known.mean(axis=(0, 1)) - mean) / sd, known.std(axis=(0, 1)) / sd - 1
    row["errors"] = [np.sqrt(np.mean(each**2)) for each in errors]
    with arrays.on_host(), cores.single_threaded_blas():
        return row | {"fit": _fit_cost(*last) if last else [np.nan] * 2}


def report(rows: list[Row]) -> dict[str, str]:
    lines = [
        [
            row["target"] + "†" * bool(row["warnings"]),
            *(f"{x:,}" for x in (row["size"], *row["steps"])),
            *map(tables.number, (row["seconds"], row["GB"], *row["fit"])),
            ", ".join(f"{x:.1%}" for x in row["errors"]),
        ]
        for job in jobs(0)
        for row in where(rows, **job)
    ]
    header = ["Target", "Dimension", "Warm-up steps", "Steps a draw", "Seconds", "Peak GB"]
    header += ["A map's fit: seconds", "GB", "rms error of mean, sd"]
    return {"growth": tables.markdown(header, lines)}
