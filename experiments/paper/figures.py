"""The figure of each experiment, drawn from its record alone."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter
from scipy import stats

from experiments.paper import Record, contest, scaling
from experiments.paper.declarations import EXPERIMENTS, Experiment
from experiments.plotting import COLOURS, LABELS, TRUTH, method_style, new_figure

# Methods often coincide, and a dashed line lets the one beneath it show.
_DASHES = {"splitting": (0, (3, 2))}


def _legend_below(figure: Figure, axes: Axes, columns: int) -> None:
    entries = axes.get_legend_handles_labels()
    figure.legend(
        *entries, loc="outside lower center", ncols=columns, columnspacing=1.1, handletextpad=0.5
    )


def _draw_curves(axes: Axes, record: Record) -> None:
    times = record["times"]
    for label, run in record["runs"].items():
        axes.plot(times, run["kl"], linestyle=_DASHES.get(label, "-"), **method_style(label))
    exact = [run["exact_kl"][::5] for run in record["runs"].values() if "exact_kl" in run]
    if exact:
        points = np.tile(times[::5], len(exact)), np.ravel(exact)
        axes.plot(*points, "k.", markersize=3, label="exact")
    axes.axhline(record["rows"][0]["floor"], color=TRUTH, linestyle=":", label="noise floor")
    axes.set(xlabel="time (steps × h)", ylabel="KL divergence", yscale="log")


def _draw_histogram(axes: Axes, experiment: Experiment, density: list[float], colour: str) -> None:
    ends, sd = [corner[0] for corner in experiment.view], experiment.variances[0] ** 0.5
    edges, line = (np.linspace(ends[0], ends[1], count) for count in (len(density) + 1, 200))
    axes.stairs(density, edges, fill=True, color=colour)
    axes.plot(line, stats.norm.pdf(line, scale=sd), color=TRUTH, linewidth=1)
    axes.set(xlabel="x", ylabel="density")


def _contours(experiment: Experiment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid over the first and last coordinates, and the log-density below its peak."""
    first, last = np.meshgrid(*np.linspace(*experiment.view, 120).T)
    points = np.zeros((first.size, experiment.target.dim))
    points[:, 0], points[:, -1] = first.ravel(), last.ravel()
    values = np.asarray(jax.jit(jax.vmap(experiment.target.logdensity))(points))
    return first, last, (values - values.max()).reshape(first.shape)


def _draw_scatter(axes: Axes, contours: tuple, dim: int, points: list, colour: str) -> None:
    axes.scatter(points[0], points[1], s=2, linewidths=0, color=colour)
    levels = [-4.5, -2, -0.5]  # 3, 2 and 1 sd, on a Gaussian
    axes.contour(*contours, levels=levels, colors=TRUTH, linewidths=0.6, linestyles="solid")
    axes.set(xlabel="$x_1$", ylabel=f"$x_{{{dim}}}$")


def draw_experiment(name: str, record: Record) -> Figure:
    experiment, figure = EXPERIMENTS[name], new_figure(height=3.8)
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    curves = left.subplots()
    _draw_curves(curves, record)
    particles = record["rows"][0]["particles"]
    curves.set_title(f"{name}: h = {experiment.step_size:g}, {particles:,} particles")
    dim = experiment.target.dim
    contours = _contours(experiment) if dim > 1 else None
    panels = right.subplots(2, 2, sharex=True, sharey=True)
    for axes, row in zip(panels.flat, record["rows"], strict=True):
        label = row["method"]
        run = record["runs"][label]
        if contours is None:
            _draw_histogram(axes, experiment, run["density"], COLOURS[label])
        else:
            _draw_scatter(axes, contours, dim, run["points"], COLOURS[label])
        note = f"\n{1 - run['in_view']:.0%} out of view" if run["in_view"] < 0.99 else ""
        axes.set_title(LABELS[label] + ("\ndiverged" if row["status"] == "diverged" else note))
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, symmetric=experiment.box is None))
        axes.label_outer()
    _legend_below(figure, curves, 6)
    return figure


def draw_scaling(record: Record) -> Figure:
    figure = new_figure(height=3.8)
    steps, bias = figure.subplots(1, 2)
    for row in record["rows"]:
        run = record["runs"][row["method"]]
        style: dict[str, Any]
        if row["method"] == "euler_unit_weight":
            style = {"color": COLOURS["euler"], "label": LABELS[row["method"]], "linestyle": ":"}
        else:
            style = method_style(row["method"])
        if row["method"] in ("underdamped", "baoab"):  # each coincides with another in its bias
            style["linestyle"] = "--"
        style["label"] += f": slope {row['slope']:.2f}"
        steps.loglog(record["kappas"], run["steps"], **style)
        bias.semilogx(record["kappas"], run["bias"], **style)
    steps.set(
        xlabel="condition number κ",
        ylabel=f"steps to TV ≤ {scaling.TOLERANCE:g}",
        title="Mixing to the chain's own law",
    )
    bias.set(
        xlabel="condition number κ",
        ylabel="excess variance, stiffest direction",
        title="The bias of that law",
    )
    bias.yaxis.set_major_formatter(PercentFormatter(1))
    _legend_below(figure, steps, 3)
    return figure


def draw_contest(record: Record) -> Figure:
    panel_rows = -(-len(record["runs"]) // 4)
    figure = new_figure(height=0.8 + 2 * panel_rows)
    panels = figure.subplots(panel_rows, 4).ravel()
    for axes, (name, runs) in zip(panels, record["runs"].items(), strict=False):
        # Curves coincide, so each is thinner than those beneath it.
        widths = dict(zip(runs, np.geomspace(4.5, 0.9, len(runs)), strict=True))
        for label, scores in runs.items():
            axes.loglog(*np.array(scores).T, **method_style(label), linewidth=widths[label])
        for row in record["rows"]:
            if row["target"] == name and row["status"] == "ok":
                style = {"ms": 3 + 1.3 * widths[row["method"]], "color": COLOURS[row["method"]]}
                axes.plot(row["step_size"], row["steps"], "o", **style)
        axes.set_title(name)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.yaxis.set_minor_formatter(NullFormatter())
    for axes in panels[-4:]:
        axes.set_xlabel("step size h")
    for axes in panels[::4]:
        axes.set_ylabel(f"steps to KL < {contest.TOLERANCE:g}")
    _legend_below(figure, panels[0], 5)
    return figure
