"""The levels that `sample` finds in two models: `python -m experiments.levels`."""

import argparse
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from matplotlib.axes import Axes

import gaul_jax as gj
from experiments import plotting

_SCHOOLS, _CLASSES, _TIMES = 4, 5, 15
_SEEN = np.random.default_rng(0).normal(size=_SCHOOLS * _CLASSES)


def _nested(x: Array) -> Array:
    sd, school, classes = jnp.exp(x[0]), x[1 : 1 + _SCHOOLS], x[1 + _SCHOOLS :]
    each = norm.logpdf(classes, jnp.repeat(school, _CLASSES), sd) + norm.logpdf(_SEEN, classes)
    return each.sum() + norm.logpdf(school).sum() + norm.logpdf(x[0], -1)


def _walk(x: Array) -> Array:
    steps = norm.logpdf(jnp.diff(x[1:]), 0, jnp.exp(x[0]))
    return steps.sum() + norm.logpdf(_SEEN[:_TIMES], x[1:], 2).sum() + norm.logpdf(x[0], -1)


def _draw(axes: Axes, logdensity: Callable[[Array], Array], across: np.ndarray) -> None:
    """`across` says where to put each coordinate. The first is the log-sd."""
    result = gj.sample(jax.random.key(0), logdensity, np.zeros(len(across)))
    levels = result.parameters["noncentring"].levels
    places = np.column_stack([across[levels.order], levels.number])
    for member, parents in enumerate(levels.parents.T):
        for parent in parents[parents != member]:
            is_scale = levels.order[parent] == 0
            colour = plotting.COLOURS["overdamped" if is_scale else "metropolis"]
            axes.plot(*places[[member, parent]].T, color=colour, linewidth=0.4 if is_scale else 1.2)
    axes.plot(*places.T, "o", color="black", markersize=4)
    axes.annotate("log-sd", places[levels.rank[0]], (6, 2), textcoords="offset points")
    axes.set(xticks=[], yticks=range(levels.depth), ylabel="level", ylim=(levels.depth - 0.7, -0.4))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/levels.png"))
    figure, classes = plotting.new_figure(2.6), np.arange(_SCHOOLS * _CLASSES)
    left, right = figure.subplots(1, 2)
    schools = classes.reshape(_SCHOOLS, -1).mean(axis=1)
    _draw(left, _nested, np.hstack([classes.mean(), schools, classes]))
    _draw(right, _walk, np.hstack([_TIMES // 2 + 0.5, np.arange(_TIMES)]))
    left.set(title="classes in schools")
    right.set(title="a random walk", xlabel="time")
    plotting.save_figure(figure, parser.parse_args(arguments).out)


if __name__ == "__main__":
    main()
