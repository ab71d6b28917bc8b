"""The paper's sampling experiments, as `python -m experiments.paper` runs them."""

from pathlib import Path

from experiments import plotting
from experiments.benchmarks.rows import Row, where
from experiments.benchmarks.tables import markdown
from experiments.paper import catalogue
from experiments.paper.declarations import EXPERIMENTS

_RECIPES = {
    "overdamped": "h = 1/s₁",
    "underdamped": "`underdamped_parameters`",
    "euler": "`optimal_parameters`",
    "euler_unit_weight": "`unit_weight_parameters`",
    "splitting": "the headline a and γ, at half the stability limit",
    "baoab": "γ = 2√s_d, at half the stability limit",
}


def jobs(seed: int) -> list[Row]:
    return [{"experiment": name} for name in catalogue.NAMES if seed == 0]


def measure(experiment: str) -> Row:
    return catalogue.run(experiment, quick=False)


def _labels(runs: list[Row]) -> list[str]:
    return [plotting.LABELS[run["method"]] for run in runs]


def _gaussians(found: dict[str, list[Row]]) -> str:
    lines = [
        [f"`{name}`", *(f"{run['exact_kl']:#.2g}".rstrip(".") for run in runs)]
        for name, runs in found.items()
    ]
    every = [run for runs in found.values() for run in runs]
    worst = max(abs(run["kl"] - run["floor"] - run["exact_kl"]) / run["kl_error"] for run in every)
    table = markdown(["experiment", *_labels(next(iter(found.values())))], lines)
    return f"{table}\n\nThe particles' readings are within {worst:.1f} standard errors of these."


def _histograms(found: dict[str, list[Row]]) -> str:
    lines = [
        [f"`{name}`", *(f"{x:.4f}" for x in (*(run["kl"] for run in runs), runs[0]["floor"]))]
        for name, runs in found.items()
    ]
    return markdown(["experiment", *_labels(next(iter(found.values()))), "floor"], lines)


def _scaling(found: dict[str, list[Row]]) -> str:
    lines = [
        [
            *(plotting.LABELS[run["method"]], _RECIPES[run["method"]], f"{run['slope']:.2f}"),
            *(f"{run['steps']:,}", f"{run['variance_bias']:z.0%}"),
        ]
        for run in found["scaling"]
    ]
    header = ["method", "settings", "slope", "steps at κ = 1e6", "excess variance there"]
    return markdown(header, lines)


def _contest(found: dict[str, list[Row]]) -> str:
    by_target = {
        run["target"]: where(found["contest"], target=run["target"]) for run in found["contest"]
    }
    lines = [
        [f"`{name}`", *(f"{run['steps']:,}" if "steps" in run else run["status"] for run in runs)]
        for name, runs in by_target.items()
    ]
    return markdown(["target", *_labels(next(iter(by_target.values())))], lines)


def report(rows: list[Row]) -> dict[str, str]:
    sections = {
        "paper_gaussians": (_gaussians, [k for k, x in EXPERIMENTS.items() if x.box is None]),
        "paper_histograms": (_histograms, [k for k, x in EXPERIMENTS.items() if x.box]),
        "paper_scaling": (_scaling, ["scaling"]),
        "paper_contest": (_contest, ["contest"]),
    }
    return {
        section: table(found)
        for section, (table, names) in sections.items()
        if (found := {k: row["rows"] for k in names for row in where(rows, experiment=k)})
    }


def plot(rows: list[Row], figures: Path) -> None:
    for row in rows:
        name = row["experiment"]
        plotting.save_figure(catalogue.draw(name, row), figures / "paper" / f"{name}.png")
