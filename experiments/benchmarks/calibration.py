"""Simulation-based calibration (Talts et al. 2018).

Draw parameters from the prior and data from them. If the sampler is right, the rank of each true
value among the posterior draws is uniform. A sampler that is biased on purpose must fail.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import gaul_jax as gj
from experiments import plotting
from experiments.benchmarks.rows import Row, where
from experiments.benchmarks.tables import markdown

BINS, LEVEL = 10, 0.01
BIAS = 2.5  # the biased sampler draws from the posterior to this power
_KEPT, _REPLICATIONS = 99, 200
_GROUPS, _POINTS = 6, 40
_FEATURES = np.random.default_rng(0).normal(size=(_POINTS, 4)) + np.array([1.0, 0, 0, 1])


class Model(NamedTuple):
    """`standard` takes the parameters to independent standard normals, and `from_standard` back."""

    names: list[str]
    simulate: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    loglikelihood: Callable[[Array, Array], Array]
    standard: Callable[[Array], Array] = lambda x: x
    from_standard: Callable[[np.ndarray], np.ndarray] = lambda z: z

    def logdensity(self, x: Array, y: Array, power: Any = 1.0) -> Array:
        return power * (self.loglikelihood(x, y) - jnp.sum(self.standard(x) ** 2) / 2)


def _effects(x: Any, exp: Callable) -> Any:
    return 2 * x[0] + exp(x[1] / 2) * x[2:]


MODELS = {
    "hierarchical": Model(
        ["mean", "log scale", *(f"z[{j}]" for j in range(_GROUPS))],
        lambda rng, x: rng.normal(_effects(x, np.exp)),
        lambda x, y: -jnp.sum((y - _effects(x, jnp.exp)) ** 2) / 2,
    ),
    "centred": Model(
        ["mean", "log scale", *(f"θ[{j}]" for j in range(_GROUPS))],
        lambda rng, x: rng.normal(x[2:]),
        # With the Jacobian of `standard`.
        lambda x, y: -jnp.sum((y - x[2:]) ** 2) / 2 - _GROUPS * x[1],
        lambda x: jnp.append(x[:2], (x[2:] - x[0]) / jnp.exp(x[1])),
        lambda z: np.append(z[:2], z[0] + np.exp(z[1]) * z[2:]),
    ),
    "logistic": Model(
        [f"β[{j}]" for j in range(4)],
        lambda rng, x: 1.0 * (rng.random(_POINTS) < special.expit(_FEATURES @ x)),
        lambda x, y: jnp.sum(y * (_FEATURES @ x) - jax.nn.softplus(_FEATURES @ x)),
    ),
}


def simulate(model: Model, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Parameters from the prior, and a data set for each."""
    rng = np.random.default_rng(1)
    truths = np.stack([model.from_standard(z) for z in rng.normal(size=(count, len(model.names)))])
    return truths, np.stack([model.simulate(rng, truth) for truth in truths])


def ranks(draws: Array, truth: Array | np.ndarray) -> Array:
    draws = draws.reshape(-1, len(truth))
    return jnp.sum(draws[:: len(draws) // _KEPT][:_KEPT] < truth, axis=0)


def histograms(found: Array) -> np.ndarray:
    """For each parameter, from ranks as (replication, parameter)."""
    bins = np.asarray(found).T * BINS // (_KEPT + 1)
    return np.stack([np.bincount(each, minlength=BINS) for each in bins])


@functools.partial(jax.jit, static_argnums=0)
def _ranks(name: str, truths: Array, data: Array, power: float) -> tuple[Array, Array]:
    def replicate(key: Array, truth: Array, y: Array) -> tuple[Array, Array]:
        start = np.zeros(len(truth))
        draws, info = gj.sample_pure(key, MODELS[name].logdensity, start, args=(y, power))
        return ranks(draws, truth), info.is_healthy

    return jax.vmap(replicate)(jax.random.split(jax.random.key(0), len(data)), truths, data)


def rank_counts(name: str, replications: int, power: float) -> tuple[np.ndarray, int]:
    """A histogram of ranks for each parameter, and the unhealthy runs. None is dropped."""
    found, is_healthy = jax.device_get(_ranks(name, *simulate(MODELS[name], replications), power))
    return histograms(found), int(np.sum(~is_healthy))


def p_value(counts: np.ndarray) -> float:
    """Of the χ² test for the least uniform parameter, with Bonferroni's correction."""
    return min(1.0, len(counts) * float(stats.chisquare(counts, axis=1).pvalue.min()))


def jobs(seed: int) -> list[Row]:
    return [{"model": name} for name in MODELS if seed == 0]


def measure(model: str) -> Row:
    (ours, unhealthy), (biased, _) = (rank_counts(model, _REPLICATIONS, x) for x in (1.0, BIAS))
    return {"counts": [ours, biased], "unhealthy": unhealthy}


def report(rows: list[Row]) -> dict[str, str]:
    lines = [
        [name, str(row["unhealthy"]), *(f"{p_value(np.array(x)):.2g}" for x in row["counts"])]
        for name in MODELS
        for row in where(rows, model=name)
    ]
    header = ["Model", "Unhealthy runs", "p for `sample_pure`", "p for the biased sampler"]
    return {"calibration": markdown(header, lines)}


def plot(saved: list[Row], figures: Path) -> None:
    pairs = {name: row["counts"] for name in MODELS for row in where(saved, model=name)}
    figure = plotting.new_figure(6.0)
    band = stats.binom.interval(1 - LEVEL, _REPLICATIONS, 1 / BINS)
    edges = np.linspace(0, _KEPT + 1, BINS + 1)
    styles = ("sample_pure", "metropolis"), ("biased on purpose", "euler")
    rows = figure.subplots(len(pairs), 4, sharex=True, sharey=True)
    for row, (name, pair) in zip(rows, pairs.items(), strict=True):
        for index, axes in enumerate(row):
            axes.axhspan(*band, color="#E5E5E5", label="99% of uniform counts")
            for counts, (label, method) in zip(pair, styles, strict=True):
                colour = plotting.COLOURS[method]
                axes.stairs(counts[index], edges, baseline=None, color=colour, label=label, lw=1.6)
            axes.set_title(f"{name}: {MODELS[name].names[index]}")
    figure.supxlabel("rank of the true value", fontsize="medium")
    figure.supylabel("replications", fontsize="medium")
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    plotting.save_figure(figure, figures / "calibration.png")
