"""Small posteriors with a known truth, beside NumPyro and nutpie."""

import functools
import importlib
import time
from collections.abc import Callable

import jax
import numpy as np

from experiments.benchmarks import samplers, tables
from experiments.benchmarks.rows import Row, where
from experiments.posteriors import multilevel, posteriordb
from experiments.posteriors.posterior import Posterior, least_ess

TARGETS: dict[str, Callable[[], Posterior]] = {
    "centred schools": functools.partial(posteriordb.eight_schools, centred=True),
    **multilevel.MULTILEVEL,
    **{name: posteriordb.SIX[name] for name in ("arK", "garch", "kidiq", "diamonds")},
}
_SAMPLERS: dict[str, Callable[[Posterior, int], samplers.Run]] = {
    "ours": samplers.gaul,
    "NumPyro": samplers.numpyro,
    "nutpie": samplers.nutpie,
    "low-rank nutpie": functools.partial(samplers.nutpie, adaptation="low_rank"),
}
_LEFT_OUT = [  # for the minutes that each would take, through Python, to be the worse of the two
    ("exam", "low-rank nutpie"),
    *((name, "nutpie") for name in ("random walk", "diamonds")),
]


def jobs(seed: int) -> list[Row]:
    pairs = ((target, sampler) for target in TARGETS for sampler in _SAMPLERS)
    return [{"target": t, "sampler": s, "seed": seed} for t, s in pairs if (t, s) not in _LEFT_OUT]


def measure(target: str, sampler: str, seed: int) -> Row:
    jax.config.update("jax_enable_x64", True)
    for module in "numpyro.infer", "gaul_jax.sampling.sample":  # imports are not timed
        importlib.import_module(module)
    posterior = TARGETS[target]()
    began = time.perf_counter()
    draws, warmup, sampling, warnings = _SAMPLERS[sampler](posterior, seed)
    seconds, errors = time.perf_counter() - began, posterior.errors(draws)
    return {
        **{"seconds": seconds, "warmup": warmup, "sampling": sampling, "warnings": warnings},
        **{"ess": np.nan_to_num(least_ess(draws)), "errors": errors},
        "is_wrong": not errors.acceptable,
    }


def _thousands(row: Row) -> float:
    """Of gradients, for 1,000 effective draws."""
    return row["warmup"] / 1000 + row["sampling"] / max(row["ess"], 1)


def report(rows: list[Row]) -> dict[str, str]:
    lines, leads = [], []
    for name in (name for name in TARGETS if where(rows, target=name)):
        runs = [where(rows, target=name, sampler=each) for each in _SAMPLERS]
        by_gradients = tables.lead(runs[0], runs[1:], _thousands)
        leads.append([by_gradients, by_time := tables.lead(runs[0], runs[1:2], tables.seconds)])
        gradients = [*(tables.marked(x, _thousands) for x in runs), tables.number(by_gradients)]
        seconds = (tables.number(tables.geometric_mean(map(tables.seconds, x))) for x in runs[:2])
        lines.append([name, *gradients, *seconds, tables.number(by_time)])
    first, second = (f"**{tables.number(tables.geometric_mean(x))}**" for x in np.transpose(leads))
    header = ["Target", "Gradients: ours", *list(_SAMPLERS)[1:], "Lead"]
    lines.append(["Geometric mean", *[""] * len(_SAMPLERS), first, "", "", second])
    return {"small": tables.markdown([*header, "Seconds: ours", "NumPyro", "Lead"], lines)}
