"""Gradients for 1,000 effective draws: `python -m experiments.benchmarks.gradients`."""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np

from experiments import plotting
from experiments.benchmarks.measurements import (
    SIX,
    TARGETS,
    Row,
    append_row,
    default_seeds,
    markdown,
    measure,
    read_rows,
)
from experiments.benchmarks.samplers import SAMPLERS

# Beyond this, 1,000 warm-up draws cannot estimate a dense metric, and its trees run for hours.
_MAX_DENSE_DIM = 256
_QUICK_TARGETS = ["eight_schools", "arK", "kidiq", "banana"]
_STYLES = {
    "gaul": ("gaul_jax.sample", "o", plotting.COLOURS["metropolis"]),
    "nutpie": ("nutpie, low rank", "D", plotting.COLOURS["nuts"]),
    "blackjax": ("BlackJAX, diagonal", "s", "#777777"),
    "blackjax_dense": ("BlackJAX, dense", "^", "#777777"),
    "numpyro": ("NumPyro", "v", "#AAAAAA"),
}


def _select(rows: list[Row], target: str, sampler: str) -> list[Row]:
    return [row for row in rows if (row.target, row.sampler) == (target, sampler)]


def _median(rows: list[Row]) -> float:
    return float(np.median([row.cost for row in rows])) if rows else np.inf


def _cell(rows: list[Row]) -> str:
    if not rows:
        return "not run"
    costs = [row.cost / 1000 for row in rows]
    marks = "†" * any(row.warnings for row in rows) + "‡" * any(not row.is_right for row in rows)
    digits = 1 if min(costs) < 100 else 0
    low, middle, high = (f"{x:,.{digits}f}" for x in np.quantile(costs, [0, 0.5, 1]))
    return f"{middle} ({low}–{high}){marks}"


def table(rows: list[Row]) -> str:
    """A run of ours that warns or is wrong counts as infinitely costly; a peer's does not."""
    lines, ratios = [], {}
    for target in (name for name in TARGETS if any(row.target == name for row in rows)):
        groups = [_select(rows, target, sampler) for sampler in SAMPLERS]
        ours = [r if r.is_right and not r.warnings else r._replace(cost=np.inf) for r in groups[0]]
        ratios[target] = min(map(_median, groups[1:])) / _median(ours)
        lines.append([target, *map(_cell, groups), f"{ratios[target]:.1f}"])
    text = markdown(
        ["target", *(style[0] for style in _STYLES.values()), "best NUTS / ours"], lines
    )
    text += (
        "\n\nThousands of gradients: median (least–most). "
        "† A run warned, or NUTS diverged. ‡ A run was wrong."
    )
    if set(SIX) <= set(ratios):
        mean = np.prod([ratios[name] for name in SIX]) ** (1 / len(SIX))
        text += f"\nGeometric mean of the ratio over the six posteriors: {mean:.1f}"
    return text


def plot(rows: list[Row], path: Path) -> None:
    targets = [name for name in TARGETS if any(row.target == name for row in rows)]
    figure = plotting.new_figure(1.2 + 0.3 * len(targets))
    axes = figure.subplots()
    for offset, (sampler, (label, marker, colour)) in enumerate(_STYLES.items()):
        for place, target in enumerate(targets):
            if costs := [row.cost for row in _select(rows, target, sampler)]:
                height = place + 0.13 * (offset - 2)
                axes.plot([min(costs), max(costs)], [height] * 2, color=colour, linewidth=0.8)
                axes.plot(np.median(costs), height, marker, color=colour, markersize=5, label=label)
                label = ""
    axes.set(xscale="log", xlabel="gradients for 1,000 effective draws, warm-up included")
    axes.set_yticks(range(len(targets)), targets)
    axes.set_yticks(np.arange(len(targets) - 1) + 0.5, minor=True)
    axes.tick_params(axis="y", which="both", length=0)
    axes.grid(axis="y", which="minor", color="#E5E5E5")
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=5, handletextpad=0, columnspacing=0.8)
    plotting.save_figure(figure, path)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="four small targets")
    parser.add_argument("--targets", nargs="+", choices=TARGETS)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seeds", type=int, help="by default 3, or 15 on a noisy target")
    parser.add_argument("--keep", action="store_true", help="add to the rows already in --out")
    parser.add_argument("--out", type=Path, default=Path("results/gradients"))
    options = parser.parse_args(arguments)
    path = options.out / "rows.jsonl"
    if not options.keep:
        path.unlink(missing_ok=True)
    for target in options.targets or (_QUICK_TARGETS if options.quick else TARGETS):
        posterior = TARGETS[target]()
        count = options.seeds or (3 if options.quick else default_seeds(target))
        for sampler in options.samplers:
            seeds = range(len(_select(read_rows(path), target, sampler)), count)
            if sampler == "blackjax_dense" and posterior.dim > _MAX_DENSE_DIM:
                continue
            for row in measure(target, posterior, sampler, seeds):
                print(f"{target}, {sampler}, seed {row.seed}: {row.cost:,.0f}", file=sys.stderr)
                append_row(path, row)
    text = table(read_rows(path))
    (options.out / "table.md").write_text(text + "\n", encoding="utf-8")
    plot(read_rows(path), options.out / "gradients.png")
    print(text)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
