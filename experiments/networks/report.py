"""The tables and the figure. `results[data set][repeat][method]` is a record of `run_repeat`."""

from collections import Counter
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from experiments import plotting
from experiments.benchmarks.tables import markdown
from experiments.networks.methods import METHODS

Repeats: TypeAlias = list[dict[str, dict[str, Any]]]

# Training and validation RMSE, as Zuo, Osher and Li print them.
PAPER = {
    "concrete": {
        "overdamped": ("6.39 ± 0.44", "6.76 ± 0.49"),
        "underdamped": ("6.23 ± 0.15", "6.28 ± 0.24"),
        "euler": ("5.74 ± 0.06", "5.90 ± 0.14"),
    },
    "power plant": {
        "overdamped": ("4.84 ± 0.22", "4.63 ± 0.25"),
        "underdamped": ("4.48 ± 0.11", "4.25 ± 0.11"),
        "euler": ("4.28 ± 0.03", "4.04 ± 0.04"),
    },
}
_PAPER_ORDER = ["euler", "underdamped", "overdamped"]
_PEER_STYLES = {
    "sgld": {"color": "#000000", "linestyle": "--"},
    "sghmc": {"color": "#999999", "linestyle": "-"},
    "persistent": {"color": "#000000", "linestyle": ":"},
}


def _column(repeats: Repeats, name: str, field: str) -> np.ndarray:
    """One field over the repeats. The results file holds null for what diverged."""
    values = np.array([repeat[name][field] for repeat in repeats], dtype=float)
    return np.where(np.isnan(values), np.inf, values)


def _cell(repeats: Repeats, name: str, field: str) -> str:
    """Mean ± sd of every repeat, which has no value if one diverged."""
    values = _column(repeats, name, field)
    if diverged := np.sum(np.isinf(_column(repeats, name, field if "rmse" in field else "rmse"))):
        return f"{diverged} diverged"
    return f"{values.mean():.2f} ± {values.std(ddof=min(1, len(values) - 1)):.2f}"


def _scores(dataset: str, repeats: Repeats) -> str:
    header = ["method", "training RMSE", "paper", "validation RMSE", "paper"]
    rows = []
    for name, method in METHODS.items():
        paper = PAPER[dataset].get(name, ("", ""))
        fields = "training_rmse", "rmse", "loglikelihood", "coverage"
        training, validation, *rest = (_cell(repeats, name, field) for field in fields)
        median = f"{np.median(_column(repeats, name, 'rmse')):.2f}"
        rows.append([method.label, training, paper[0], validation, paper[1], median, *rest])
    return markdown([*header, "median", "log-likelihood", "90% coverage"], rows)


def _verdict(repeats: Repeats) -> str:
    errors = {name: _column(repeats, name, "rmse") for name in METHODS}
    ranking = sorted(errors, key=lambda name: errors[name].mean())
    order = [name for name in ranking if METHODS[name].from_paper]
    best, *others = ranking
    wins = sum(
        all(errors[best][index] < errors[name][index] for name in others)
        for index in range(len(repeats))
    )
    return (
        f"The paper's order {'holds' if order == _PAPER_ORDER else 'does not hold'}: "
        f"{' < '.join(METHODS[name].label for name in order)}.\n"
        f"Lowest validation RMSE: {METHODS[best].label}, first in {wins} of {len(repeats)} repeats."
    )


def _tuning(repeats: Repeats) -> str:
    rows = []
    for name, method in METHODS.items():
        choices = Counter(tuple(repeat[name]["chosen"].items()) for repeat in repeats)
        choice, count = choices.most_common(1)[0]
        settings = ", ".join(f"{key} = {value:g}" for key, value in choice)
        errors = np.median(_column(repeats, name, "tuning_rmse"), axis=0)
        cells = [f"{error:.2f}" if np.isfinite(error) else "diverged" for error in errors]
        rows.append([method.label, *cells, f"{settings} ({count} of {len(repeats)})"])
    numbers = [str(index + 1) for index in range(len(rows[0]) - 2)]
    return markdown(["median RMSE of candidate", *numbers, "commonest choice"], rows)


def tables(results: dict[str, Repeats]) -> str:
    return "\n\n".join(
        f"{dataset}: mean ± sd over {len(repeats)} splits\n\n"
        f"{_scores(dataset, repeats)}\n\n{_verdict(repeats)}\n\n{_tuning(repeats)}"
        for dataset, repeats in results.items()
    )


def summary(results: dict[str, Repeats]) -> str:
    """The validation RMSE alone, with the paper's in brackets."""

    def line(name: str, field: str, label: str) -> list[str]:
        cells = []
        for dataset, repeats in results.items():
            paper = PAPER[dataset].get(name) if field == "rmse" else None
            cells += [_cell(repeats, name, field) + (f" ({paper[1].split()[0]})" if paper else "")]
        return [label, *cells]

    papers = {name: method.label for name, method in METHODS.items() if method.from_paper}
    lines = [
        *(line(name, "rmse", label) for name, label in papers.items()),
        *(line(name, "shared_rmse", f"{label}, on one target") for name, label in papers.items()),
        *(line(name, "rmse", each.label) for name, each in METHODS.items() if name not in papers),
    ]
    return markdown(["method", *results], lines)


def draw(results: dict[str, Repeats], path: Path) -> None:
    figure = plotting.new_figure(height=6.0)
    panels = figure.subplots(2, len(results), squeeze=False)
    for column, (dataset, repeats) in zip(panels.T, results.items(), strict=True):
        for name, method in METHODS.items():
            style = _PEER_STYLES.get(name) or {"color": plotting.COLOURS[name]}
            median = np.median(_column(repeats, name, "rmse_history"), axis=0)
            axes = column[0 if method.from_paper else 1]
            axes.loglog(repeats[0][name]["epochs"], median, label=method.label, **style)
        for axes, title in zip(column, ("the paper's settings", "tuned"), strict=True):
            axes.set(title=f"{dataset}, {title}", xlabel="epoch", ylabel="validation RMSE, median")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("{x:g}")
    lines = [line for axes in panels[:, 0] for line in axes.lines]
    figure.legend(handles=lines, loc="outside lower center", ncols=4)
    plotting.save_figure(figure, path)
