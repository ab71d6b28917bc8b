"""`sample` against Stan's draws on six posteriors: `python -m experiments.accuracy`."""

import argparse

import jax
import numpy as np

from experiments.benchmarks import measurements
from experiments.benchmarks.measurements import Row, markdown, measure
from experiments.posteriors.posteriordb import SIX

_HEADER = [
    "posterior",
    "precision",
    "worst mean error, sd",
    "worst width error",
    "warned",
    "wrong, no warning",
    "cost",
    "BlackJAX NUTS",
]


def _cost(rows: list[Row]) -> str:
    return f"{np.median([row.cost for row in rows]):,.0f}"


def _line(name: str, is_wide: bool, seeds: range, nuts_seeds: range) -> list[str]:
    with jax.enable_x64(is_wide):
        rows = list(measure(name, SIX[name](), "gaul", seeds))
        nuts = list(measure(name, measurements.SIX[name](), "blackjax", nuts_seeds))
    warned = [row for row in rows if row.warnings]
    blamed = sum("precision" in row.warnings[0] for row in warned)
    return [
        name,
        "float64" if is_wide else "float32",
        f"{max(row.mean_error for row in rows):.2f}",
        f"{max(row.width_error for row in rows):.0%}",
        f"{len(warned)} of {len(rows)}" + f", {blamed} of precision" * bool(blamed),
        str(sum(not row.is_right and not row.warnings for row in rows)),
        _cost(rows),
        _cost(nuts) if nuts else "",
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--nuts-seeds", type=int, default=1, help="0 leaves NUTS out")
    parser.add_argument("--posteriors", nargs="+", choices=SIX, default=list(SIX))
    options = parser.parse_args(arguments)
    lines = [
        _line(name, is_wide, range(options.seeds), range(options.nuts_seeds * is_wide))
        for is_wide in (True, False)
        for name in options.posteriors
    ]
    print(markdown(_HEADER, lines))
    print("\nCost: the median gradients for 1,000 effective draws, warm-up included.")


if __name__ == "__main__":
    main()
