"""The metric, by least Fisher divergence (Seyboldt, Carlson and Carpenter, as in nutpie).

The estimate is the Σ with Σ Cov(∇) Σ = Cov(x). On a Gaussian it is exact from any d + 1 points, in
equilibrium or not. Rows are records of all chains, and every product sums over them, so what
devices exchange does not grow with the number of chains.
"""

from typing import Any, TypeAlias

import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix as LowRank
from jax import Array
from jaxtyping import Float

from gaul_jax.core.arrays import repeat, select, xp

Rows: TypeAlias = Float[Any, "record dim"]

MAX_DENSE_DIM = 256  # beyond it, solving takes longer than a window's steps
_MIN_RANK, _MAX_RANK, _MAX_ENTRIES = 4, 32, 2**18  # beyond that size: time linear in dimension
_POWER_ITERATIONS = 3  # enough, since each window starts from the directions of the last
_DIRECTION_COST = 1 / 80  # as a share of a step with a cheap gradient, measured on a CPU
_SAVING = 0.5  # a direction that is left stretched by λ costs about λ^½ times the steps
_MAX_SCALE, _MIN_GRADIENT = 1e15, 1e-9  # squares must stay finite in float32
TINY = 1e-30
_RIDGE, _MIN_RIDGE = 0.02, 1e-3  # toward the old metric; the first is for each dimension per point
_CONDITION = 1e7  # about the most that float32 resolves
_OUTLIER = 4.0  # times the typical size of a record
_WIDENING, _MAX_WIDENING = 4.0, 3.0  # of a variance: for each unit of misfit, and at most
_WIDENING_POINTS = 10  # for each dimension; with fewer, the misfit is mostly noise
MAX_OVER_SD = 1.5  # a scale may always pass the positions' sd by this much
# How far a scale may grow in one window, beyond what the positions bear out.
AT_EDGE, SETTLING, SEARCHING = 0.0, 1.0, 1e3


def first(gradients: Float[Array, "chain dim"]) -> LowRank:
    """1/|∇|, by the geometric mean over chains. Its rank is the most that any later one has."""
    dim, size = gradients.shape[1], xp.abs(gradients)
    rank = dim if dim <= MAX_DENSE_DIM else min(_MAX_RANK, max(_MIN_RANK, _MAX_ENTRIES // dim))
    typical = xp.exp(xp.mean(xp.log(xp.where(size > 0, size, 1)), axis=0))
    return LowRank(xp.maximum(typical, _MIN_GRADIENT) ** -0.5, xp.eye(dim, rank), xp.ones(rank))


def _stretch(rows: Rows, metric: LowRank, power: float) -> Rows:
    # NumPy need not keep a fixed shape, and most directions are not stretched.
    some = metric.lam != 1 if isinstance(rows, np.ndarray) else slice(None)
    basis = metric.U[:, some]
    return rows + (rows @ basis) @ (basis * (metric.lam[some] ** power - 1)).T


def whiten(metric: LowRank, x: Rows, g: Rows) -> tuple[Rows, Rows]:
    return _stretch(x / metric.sigma, metric, -0.5), _stretch(g * metric.sigma, metric, 0.5)


def _robust_weights(x: Rows, g: Rows, used: Array) -> Array:
    """Row factors that tame outliers. x and ∇ share them, so a Gaussian stays exact."""

    def relative_size(rows: Rows) -> Array:
        size = xp.max(xp.abs(rows), axis=1)
        logs = xp.log(xp.where(size > 0, size, 1))
        return size / xp.exp(xp.sum(logs) / xp.maximum(xp.sum(size > 0), 1))

    size = xp.maximum(relative_size(x), relative_size(g))
    weights = xp.where(used, xp.minimum(1, _OUTLIER / size), 0)
    return weights / xp.sqrt(xp.maximum(xp.sum(weights**2), 1))


def _norms(rows: Rows) -> Array:
    """Column norms, without overflow."""
    largest = xp.maximum(xp.max(xp.abs(rows), axis=0), xp.finfo(rows.dtype).tiny)
    return largest * xp.sqrt(xp.sum((rows / largest) ** 2, axis=0))


def _diagonal_factor(x: Rows, g: Rows, room: Array) -> Array:
    """(Var x / Var ∇)^¼ for each column.

    In equilibrium that is at most the sd of x, unless a hard edge holds the mass in: then the
    gradient says little about the width, and `room` is `AT_EDGE` to enforce the limit.
    """
    x_sd, g_sd = _norms(x), _norms(g)
    limit = xp.maximum(MAX_OVER_SD * x_sd, room * xp.maximum(x_sd, 1))
    return xp.where(x_sd > 0, xp.minimum(xp.sqrt(x_sd) / xp.sqrt(g_sd), limit), 1)


def _dense_factor(x: Rows, g: Rows, count: Array, room: Array) -> Float[Array, "dim dim"]:
    """A factor of the Σ that solves Σ Cov(∇) Σ = Cov(x), shrunk toward its diagonal."""
    diagonal = _diagonal_factor(x, g, room)
    x, g, ridge = x / diagonal, g * diagonal, _MIN_RIDGE + _RIDGE * x.shape[1] / count
    x_cov, g_cov = x.T @ x, g.T @ g
    shrinkage = xp.diag(ridge * xp.maximum(xp.diag(x_cov), xp.diag(g_cov)) + TINY**0.6)
    lower = xp.linalg.cholesky(x_cov + shrinkage)
    values, vectors = xp.linalg.eigh(lower.T @ (g_cov + shrinkage) @ lower)
    axes, scales = lower @ vectors, xp.maximum(values, values[-1] / _CONDITION) ** -0.25
    limit = xp.maximum(MAX_OVER_SD, room / _norms(axes))
    return diagonal[:, None] * axes * xp.minimum(scales, limit)


def _widened(factor: Array, x: Rows, g: Rows, count: Array, room: Array) -> Array:
    """Speed up the directions in which the target is least Gaussian: their tails mix slowest.

    Once whitened, x + ∇ is zero on a Gaussian, so this adds no noise there.
    """
    strength = (room == SETTLING) * _WIDENING * count / (count + _WIDENING_POINTS * len(factor))
    residual = x @ xp.linalg.inv(factor).T + g @ factor
    values, vectors = xp.linalg.eigh(residual.T @ residual / 2)
    return factor @ vectors * xp.sqrt(xp.clip(1 + strength * values, 1, _MAX_WIDENING))


def _worthwhile(factor: Array, rank: int) -> tuple[Array, Array]:
    """The eigenpairs of factor · factorᵀ, strongest first. One not worth its cost gets 1."""
    vectors, singular, _ = xp.linalg.svd(factor)
    values = xp.maximum(singular, 8 * xp.finfo(factor.dtype).eps ** 0.75 * singular[0]) ** 2
    order = xp.argsort(-xp.abs(xp.log(values)))[:rank]
    left, kept = xp.append(xp.abs(xp.log(values[order])), 0), xp.arange(rank + 1)
    best = xp.argmin(xp.log1p(_DIRECTION_COST * kept) + _SAVING * left)
    return vectors[:, order], xp.where(kept[:-1] < best, values[order], 1)


def _dense(metric: LowRank, x: Rows, g: Rows, count: Array, room: Array) -> LowRank:
    """Work in the coordinates that are white so far: they stay well conditioned in float32."""
    factor = _widened(_dense_factor(x, g, count, room), x, g, count, room)
    factor = _stretch(factor.T, metric, 0.5).T
    # Between the marginal and the conditional sd, where fewest directions are left stretched.
    marginal = _norms(factor.T)
    scale = marginal / xp.sqrt(_norms(xp.linalg.inv(factor / marginal[:, None])))
    return LowRank(metric.sigma * scale, *_worthwhile(factor / scale[:, None], len(scale)))


def _low_rank(metric: LowRank, x: Rows, g: Rows, count: Array, room: Array) -> LowRank:
    """Solve in the leading subspace of Cov(x) − Cov(∇), where most sampling noise cancels."""
    # The known directions are white, so that they do not leak into the diagonal.
    diagonal = _diagonal_factor(x, g, room)
    x, g = _stretch(x, metric, 0.5) / diagonal, _stretch(g, metric, -0.5) * diagonal

    # Single precision finds the subspace in half the time.
    unit = xp.maximum(xp.max(xp.abs(x)), xp.max(xp.abs(g)))
    a, b = ((rows / unit).astype(xp.float32) for rows in (x, g))

    def iterate(basis: Array) -> Array:
        rough = basis.astype(xp.float32)
        return xp.linalg.qr((a.T @ (a @ rough) - b.T @ (b @ rough)).astype(x.dtype))[0]

    probes = np.random.default_rng(0).standard_normal(metric.U.shape, np.float32)
    basis = repeat(_POWER_ITERATIONS, iterate, xp.concatenate([metric.U, probes], axis=1))
    factor = _dense_factor(x @ basis, g @ basis, count, xp.ones_like(room))
    vectors, lam = _worthwhile(factor, len(metric.lam))
    return LowRank(metric.sigma * diagonal, basis @ vectors, lam)


def estimate(metric: LowRank, x: Rows, g: Rows, used: Any, room: Any) -> LowRank:
    """A new metric, or the old one if the rows are no use. They are centred, and white under it."""
    weights, count = _robust_weights(x, g, used)[:, None], xp.sum(used).astype(x.dtype)
    solve = _dense if x.shape[1] <= MAX_DENSE_DIM else _low_rank
    try:
        sigma, basis, lam = solve(metric, weights * x, weights * g, count, room)
    except np.linalg.LinAlgError:  # where JAX would give NaN
        return metric
    new = LowRank(xp.clip(sigma, xp.finfo(x.dtype).tiny ** 0.5, _MAX_SCALE), basis, lam)
    return select(xp.isfinite(xp.sum(new.sigma) + xp.sum(basis) + xp.sum(xp.log(lam))), new, metric)
