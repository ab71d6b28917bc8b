"""`sample` against Stan's draws on six posteriors, in both precisions."""

import jax
import numpy as np

from experiments.benchmarks import samplers, tables
from experiments.benchmarks.rows import Row, where
from experiments.posteriors.posterior import Errors
from experiments.posteriors.posteriordb import SIX

_SEEDS = 10


def jobs(seed: int) -> list[Row]:
    return [{"posterior": name, "bits": bits} for name in SIX for bits in (64, 32) if seed == 0]


def measure(posterior: str, bits: int) -> Row:
    jax.config.update("jax_enable_x64", bits == 64)
    target = SIX[posterior]()
    runs = [samplers.gaul(target, seed) for seed in range(_SEEDS)]
    return {
        "errors": [target.errors(run.draws) for run in runs],
        "warned": sum(bool(run.warnings) for run in runs),
    }


def report(rows: list[Row]) -> dict[str, str]:
    lines = []
    for bits in 64, 32:
        errors = [each for row in where(rows, bits=bits) for each in row["errors"]]
        mean, width = np.max(errors, axis=0)
        warned = sum(row["warned"] for row in where(rows, bits=bits))
        counts = len(errors), warned, sum(not Errors(*each).acceptable for each in errors)
        lines.append([f"float{bits}", *map(str, counts), f"{mean:.2f}", f"{width:.0%}"])
    header = ["Precision", "Runs", "Warned", "Wrong", "Worst mean error, sd", "Worst width error"]
    return {"accuracy": tables.markdown(header, lines)}
