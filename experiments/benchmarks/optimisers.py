"""The race of optimisers, as `python -m experiments.optimisers` runs it."""

from pathlib import Path

import numpy as np

from experiments import optimisers as race
from experiments.benchmarks.rows import Row, where
from experiments.benchmarks.tables import markdown


def jobs(seed: int) -> list[Row]:
    return [{"problem": name} for name in race.PROBLEMS if seed == 0]


def measure(problem: str) -> Row:
    return {name: race.run(race.PROBLEMS[problem], each) for name, each in race.METHODS.items()}


def _results(rows: list[Row]) -> dict[str, dict[str, race.Outcome]]:
    return {
        problem: {name: race.Outcome(*row[name]) for name in race.METHODS}
        for problem in race.PROBLEMS
        for row in where(rows, problem=problem)
    }


def report(rows: list[Row]) -> dict[str, str]:
    results = _results(rows)

    def cell(outcome: race.Outcome) -> str:
        return f"{np.median(outcome.steps):,.0f} ({max(outcome.steps):,.0f})"

    lines = [[name, *(cell(each[name]) for each in results.values())] for name in race.METHODS]
    return {"optimisers": markdown(["method", *results], lines)}


def plot(rows: list[Row], figures: Path) -> None:
    race.draw(_results(rows), figures / "networks" / "optimisers.png")
