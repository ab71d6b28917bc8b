"""One row for each target, sampler and seed: what a run cost, and whether it was right."""

import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.benchmarks.samplers import SAMPLERS
from experiments.posteriors import posteriordb
from experiments.posteriors.gym import GYM
from experiments.posteriors.posterior import Errors, Posterior, cost_of_1000
from experiments.posteriors.synthetic import SYNTHETIC

# NUTS takes millions of gradients on diamonds, so all samplers get its cheaper, equal form.
SIX: dict[str, Callable[[], Posterior]] = {
    **posteriordb.SIX,
    "diamonds": functools.partial(posteriordb.diamonds, reduced=True),
}
TARGETS: dict[str, Callable[[], Posterior]] = {
    **SIX,
    **SYNTHETIC,
    **GYM,
    "centred_schools": functools.partial(posteriordb.eight_schools, centred=True),
}


def default_seeds(target: str) -> int:
    """Where rare visits to a tail set the ESS, every sampler's cost varies several times over."""
    return 15 if target in ("garch", "banana", "brownian_motion") else 3


class Row(NamedTuple):
    target: str
    sampler: str
    seed: int
    cost: float  # of 1,000 effective draws
    warmup_gradients: int
    mean_error: float
    width_error: float
    warnings: list[str]

    @property
    def is_right(self) -> bool:
        return Errors(self.mean_error, self.width_error).acceptable


def measure(target: str, posterior: Posterior, sampler: str, seeds: range) -> Iterator[Row]:
    run_with = SAMPLERS[sampler](posterior)
    for seed in seeds:
        run = run_with(seed)
        draws = run.draws.astype(np.float64)
        cost = cost_of_1000(draws, run.warmup_gradients, run.sampling_gradients)
        errors = posterior.errors(draws)
        yield Row(target, sampler, seed, cost, run.warmup_gradients, *errors, run.warnings)


def read_rows(path: Path) -> list[Row]:
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return [Row(**json.loads(line)) for line in lines]


def append_row(path: Path, row: Row) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as file:
        print(json.dumps(row._asdict()), file=file)


def markdown(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
