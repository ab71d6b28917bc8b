"""Markdown tables, and the arithmetic of a lead."""

from collections.abc import Callable, Iterable

import numpy as np

from experiments.benchmarks.rows import Row

_ENOUGH = 400  # effective draws


def markdown(header: list[str], lines: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines))


def number(value: float) -> str:
    """To two figures, or as a whole number."""
    if not np.isfinite(value):
        return "∞" if value > 0 else ""
    if 0 < value < 0.005:
        return "<0.01"
    return f"{value:,.{2 if value < 0.995 else 1 if value < 9.95 else 0}f}"


def geometric_mean(values: Iterable[float]) -> float:
    with np.errstate(divide="ignore"):
        return float(np.exp(np.mean(np.log(list(values) or [np.nan]))))


def seconds(row: Row) -> float:
    """Stretched, where the run fell short of enough effective draws."""
    return row["seconds"] * max(1, _ENOUGH / max(row["ess"], 1))


def marked(runs: list[Row], measure: Callable[[Row], float]) -> str:
    marks = "†" * any(row["warnings"] for row in runs) + "‡" * any(row["is_wrong"] for row in runs)
    return number(geometric_mean(map(measure, runs))) + marks


def lead(ours: list[Row], rivals: Iterable[list[Row]], measure: Callable[[Row], float]) -> float:
    """The best rival's figure over ours. A rival's run counts as it is, whatever went wrong.

    Where any run of ours warned we have no lead, and where any was wrong it is 0.
    """
    best = min((geometric_mean(map(measure, runs)) for runs in rivals if runs), default=np.nan)
    ratio = best / geometric_mean(map(measure, ours))
    if any(row["is_wrong"] for row in ours):
        return 0.0
    return min(ratio, 1.0) if any(row["warnings"] for row in ours) else ratio
