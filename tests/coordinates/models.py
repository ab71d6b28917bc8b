"""Targets whose graph is known, with exact draws. A scale, where there is one, comes first."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from gaul_jax.coordinates import search
from gaul_jax.core.points import Points, straightened

POINTS = 256


class Model(NamedTuple):
    draw: Callable  # (rng, count) -> positions
    gradients_at: Callable

    def points(self, seed=0, **options):
        x = self.draw(np.random.default_rng(seed), POINTS, **options)
        return Points(x, np.zeros(len(x)), self.gradients_at(x))

    def fit(self, seed=0):
        x, _, g = self.points(seed)
        return search.find(self.gradients_at, x, g)


def gradients_of(logdensity):
    both = jax.jit(jax.value_and_grad(logdensity))

    def at(row):
        value, gradient = both(row)
        return np.asarray(gradient) if np.isfinite(value) else np.nan * row

    return lambda rows: np.reshape([at(row) for row in rows], rows.shape)


def gaussian(precision):
    precision = sparse.csr_array(precision)
    root = np.linalg.inv(np.linalg.cholesky(precision.toarray()))
    return Model(lambda rng, n: rng.normal(size=(n, len(root))) @ root, lambda x: -x @ precision)


def linked(edges, dim, own=0.05):
    """The two ends of each edge differ by a standard normal."""
    differences = sparse.eye_array(dim, format="csr")
    differences = differences[edges[:, 0]] - differences[edges[:, 1]]
    return gaussian(differences.T @ differences + own * sparse.eye_array(dim))


def scaled(prior, data):
    """Members whose precision is `prior`/sd² + `data`, and whose log-sd is standard normal."""
    dim = len(prior)

    def precision(log_sd):
        return prior * jnp.exp(-2 * log_sd) + data

    def logdensity(x):
        matrix = precision(x[0])
        return (jnp.linalg.slogdet(matrix)[1] - x[1:] @ matrix @ x[1:] - x[0] ** 2) / 2

    def draw(rng, count, log_sd=None):
        log_sds = rng.normal(size=count) if log_sd is None else np.full(count, log_sd)
        roots = np.linalg.cholesky(prior * np.exp(-2 * log_sds)[:, None, None] + data)
        members = np.linalg.solve(roots.mT, rng.normal(size=(count, dim, 1)))
        return np.column_stack([log_sds, members[..., 0]])

    return Model(draw, gradients_of(logdensity))


def conditional(count, moments):
    """A log-sd and a mean that are standard normal; and members that are normal given those."""

    def logdensity(x):
        mean, sd = moments(jnp.exp(x[0]), x[1])
        return jnp.sum(jax.scipy.stats.norm.logpdf(x[2:], mean, sd)) - x[:2] @ x[:2] / 2

    def draw(rng, points, log_sd=None):
        x = rng.normal(size=(points, 2 + count))
        x[:, 0] = x[:, 0] if log_sd is None else log_sd
        mean, sd = moments(np.exp(x[:, :1]), x[:, 1:2])
        x[:, 2:] = mean + sd * x[:, 2:]
        return x

    return Model(draw, gradients_of(logdensity))


def funnel(count=20):
    return conditional(count, lambda sd, mean: (mean, sd))


def parents_of(mapping):
    """A set for each coordinate."""
    levels = mapping.levels
    columns = levels.order[levels.parents[:, levels.rank]].T.tolist()
    return [set(column) - {i} for i, column in enumerate(columns)]


def heights(mapping):
    """Each coordinate's level, from 0 at the bottom."""
    return mapping.depth - 1 - mapping.levels.number[mapping.levels.rank]


def misfits(mapping, points):
    """The mean square of y + ∇, which is 0 where a coordinate is standard normal."""
    y, _, g = straightened(mapping, points)
    return np.mean((y + g) ** 2, axis=0)
