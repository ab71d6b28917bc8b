"""How memory and time grow with the size of a run: `python -m experiments.benchmarks.growth`.

The Gaussian has sds from 1 to 100, in float32. The others are centred, in float64. Each size runs
in a fresh process, and its time is that of the whole call, compiling and diagnostics included.
Errors are those of the Gaussian's coordinates and of the others' log-sds, in their true sds.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import gaul_jax as gj
from experiments.benchmarks.measurements import markdown
from experiments.posteriors import hierarchies, synthetic
from experiments.posteriors.posterior import Posterior
from gaul_jax.coordinates import search
from gaul_jax.core import arrays, cores

TARGETS: dict[str, tuple[Callable[[int], Posterior], tuple[int, ...], int]] = {
    "gaussian": (synthetic.diagonal_gaussian, (1000, 10_000, 100_000), 200),
    "nested": (hierarchies.nested, (5000, 50_000), 1000),
    "autoregression": (hierarchies.autoregression, (5000, 50_000), 1000),
}
_HEADER = (
    *("target", "size", "peak GB", "CPU s", "warm-up steps", "steps a draw", "warnings"),
    *("rms error: mean", "sd", "last fit: CPU s", "cores", "GB"),
)


def _fit_cost(*inputs: Any) -> list[str]:
    """It runs twice, since tracing the memory slows it."""
    began = time.process_time(), time.perf_counter()
    search.find(*inputs)
    cpu, wall = time.process_time() - began[0], time.perf_counter() - began[1]
    tracemalloc.start()
    search.find(*inputs)
    return [f"{cpu:.1f}", f"{cpu / wall:.1f}", f"{tracemalloc.get_traced_memory()[1] / 1e9:.2f}"]


def _measure(target: str, size: int) -> list[str]:
    warnings.simplefilter("ignore", gj.SamplingWarning)
    jax.config.update("jax_enable_x64", target != "gaussian")
    build, _, draws = TARGETS[target]
    posterior, find = build(size), search.find
    last: list[Any] = []

    def recorded(*inputs: Any) -> Any:
        last[:] = inputs
        return find(*inputs)

    began, start = time.process_time(), np.zeros(posterior.dim)
    with mock.patch.object(search, "find", recorded):
        result = gj.sample(jax.random.key(0), posterior.logdensity, start, num_draws=draws)
    seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    mean, sd, _ = posterior.truth
    known = result.draws[..., : len(sd)]
    errors = (known.mean(axis=(0, 1)) - mean) / sd, known.std(axis=(0, 1)) / sd - 1
    counts = result.warmup_steps, result.steps_per_draw, len(result.warnings)
    row = [f"{peak / 1e9:.1f}", f"{seconds:.0f}", *(f"{each:,}" for each in counts)]
    row += [f"{np.sqrt(np.mean(each**2)):.1%}" for each in errors]
    with arrays.on_host(), cores.single_threaded_blas():
        return row + (_fit_cost(*last) if last else [""] * 3)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    if one := (options := parser.parse_args(arguments)).one:
        print(json.dumps(_measure(one[0], int(one[1]))))
        return
    lines = []
    for target, size in ((name, size) for name in options.targets for size in TARGETS[name][1]):
        command = [sys.executable, "-m", __spec__.name, "--one", target, str(size)]
        lines.append([target, f"{size:,}", *json.loads(subprocess.check_output(command))])
        print(*lines[-1], file=sys.stderr)
    print(markdown(list(_HEADER), lines))


if __name__ == "__main__":
    main()
