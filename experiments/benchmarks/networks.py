"""The paper's neural network, as `python -m experiments.networks` runs it."""

from pathlib import Path

from experiments.benchmarks.rows import Row, where
from experiments.networks import contest, splits
from experiments.networks import report as reporting


def jobs(seed: int) -> list[Row]:
    return [{"dataset": name} for name in contest.BUDGETS if seed == 0]


def measure(dataset: str) -> Row:
    data, budget = splits.load(dataset), contest.BUDGETS[dataset]
    return {"repeats": [contest.run_repeat(data, i, budget) for i in range(budget.repeats)]}


def _results(rows: list[Row]) -> dict[str, reporting.Repeats]:
    return {name: row["repeats"] for name in contest.BUDGETS for row in where(rows, dataset=name)}


def report(rows: list[Row]) -> dict[str, str]:
    return {"networks": reporting.summary(_results(rows))}


def plot(rows: list[Row], figures: Path) -> None:
    reporting.draw(_results(rows), figures / "networks" / "rmse.png")
