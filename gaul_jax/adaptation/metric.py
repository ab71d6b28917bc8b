"""The metric, by least Fisher divergence (Seyboldt, Carlson and Carpenter, as in nutpie).

The estimate is the Σ with Σ Cov(∇) Σ = Cov(x). On a Gaussian it is exact from any d + 1 points, in
equilibrium or not. Rows are records of all chains, and every product sums over them, so what
devices exchange does not grow with the number of chains.
"""

from typing import TypeAlias

import jax
import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from jax import Array, lax
from jaxtyping import Float

from gaul_jax.adaptation.arrays import repeat, select, xp

Rows: TypeAlias = Float[Array, "record dim"]

MAX_DENSE_DIM = 256
_MAX_SCALE = 1e15
_RIDGE = 0.02  # times dimensions per point
_MIN_RIDGE = 1e-3
_OUTLIER = 4.0  # times the typical size of a record
_MIN_STRETCH = 2.0  # a low-rank direction that is stretched less is likely noise
_WIDENING, _MAX_WIDENING = 4.0, 3.0
# How far a scale may grow in one window, beyond what the positions bear out.
AT_EDGE, SETTLING, SEARCHING = 0.0, 1.0, 1e3


def rank(dim: int) -> int:
    """Dense while that is affordable; then a rank that keeps memory and time linear in `dim`."""
    return dim if dim <= MAX_DENSE_DIM else min(32, max(4, 2**18 // dim))


def diagonal_metric(sigma: Array) -> LowRankInverseMassMatrix:
    dim = len(sigma)
    basis = xp.eye(dim, rank(dim), dtype=sigma.dtype)
    return LowRankInverseMassMatrix(sigma, basis, xp.ones(rank(dim), sigma.dtype))


def _stretch(rows: Rows, metric: LowRankInverseMassMatrix, power: float) -> Rows:
    stretched = metric.U * (metric.lam**power - 1)[None, :]
    return rows + (rows @ metric.U) @ stretched.T


def whiten_positions(metric: LowRankInverseMassMatrix, positions: Rows) -> Rows:
    return _stretch(positions / metric.sigma, metric, -0.5)


def whiten_gradients(metric: LowRankInverseMassMatrix, gradients: Rows) -> Rows:
    return _stretch(gradients * metric.sigma, metric, 0.5)


def _typical(values: Array, used: Array) -> Array:
    logs = xp.log(xp.where(used & (values > 0), values, 1))
    return xp.exp(xp.sum(logs) / xp.maximum(xp.sum(used & (values > 0)), 1))


def robust_weights(x: Rows, g: Rows, used: Array) -> Array:
    """Row factors that tame outliers. x and ∇ share them, so a Gaussian stays exact."""
    x_size, g_size = xp.max(xp.abs(x), axis=1), xp.max(xp.abs(g), axis=1)
    size = xp.maximum(x_size / _typical(x_size, used), g_size / _typical(g_size, used))
    weights = xp.where(used, xp.minimum(1, _OUTLIER / size), 0)
    return weights / xp.sqrt(xp.maximum(xp.sum(weights**2), 1))


def _norms(rows: Rows) -> Array:
    """Column norms, without overflow."""
    largest = xp.maximum(xp.max(xp.abs(rows), axis=0), xp.finfo(rows.dtype).tiny)
    return largest * xp.sqrt(xp.sum((rows / largest) ** 2, axis=0))


def diagonal_factor(x: Rows, g: Rows, room: Array) -> Array:
    """(Var x / Var ∇)^¼ for each column.

    In equilibrium that is at most the sd of x, unless a hard edge holds the mass in: then the
    gradient says little about the width, and `room` is `AT_EDGE` to enforce the limit.
    """
    x_sd, g_sd = _norms(x), _norms(g)
    limit = xp.maximum(1.5 * x_sd, room * xp.maximum(x_sd, 1))
    factor = xp.minimum(xp.sqrt(x_sd) / xp.sqrt(g_sd), limit)
    return xp.where(x_sd > 0, factor, 1)


def _dense_factor(x: Rows, g: Rows, count: Array, room: Array) -> Float[Array, "dim dim"]:
    """A factor of the Σ that solves Σ Cov(∇) Σ = Cov(x), shrunk toward its diagonal."""
    diagonal = diagonal_factor(x, g, room)
    x, g, ridge = x / diagonal, g * diagonal, _MIN_RIDGE + _RIDGE * x.shape[1] / count
    x_cov, g_cov = x.T @ x, g.T @ g
    shrinkage = xp.diag(ridge * xp.maximum(xp.diag(x_cov), xp.diag(g_cov)) + 1e-18)
    lower = xp.linalg.cholesky(x_cov + shrinkage)
    values, vectors = xp.linalg.eigh(lower.T @ (g_cov + shrinkage) @ lower)
    values = xp.maximum(values, 1e-7 * values[-1])
    axes = lower @ vectors
    limit = xp.maximum(1.5, room / _norms(axes))
    return diagonal[:, None] * axes * xp.minimum(values**-0.25, limit)


def _widened(factor: Array, x: Rows, g: Rows, strength: Array) -> Float[Array, "dim dim"]:
    """Speed up the directions in which the target is least Gaussian: their tails mix slowest.

    Once whitened, x + ∇ is zero on a Gaussian, so this adds no noise there.
    """
    residual = x @ xp.linalg.inv(factor).T + g @ factor
    values, vectors = xp.linalg.eigh(residual.T @ residual / 2)
    return factor @ vectors * xp.sqrt(xp.clip(1 + strength * values, 1, _MAX_WIDENING))


def _eigen(factor: Array) -> tuple[Array, Array]:
    """Of factor · factorᵀ, without squaring its condition number."""
    basis, singular, _ = xp.linalg.svd(factor)
    limit = 8 * xp.finfo(factor.dtype).eps ** 0.75
    return basis, xp.maximum(singular, limit * singular[0]) ** 2


def _dense(
    metric: LowRankInverseMassMatrix, x: Rows, g: Rows, count: Array, room: Array
) -> LowRankInverseMassMatrix:
    """Work in the coordinates that are white so far: they stay well conditioned in float32."""
    x, g = whiten_positions(metric, x), whiten_gradients(metric, g)
    strength = xp.where(room == SETTLING, _WIDENING * count / (count + 10 * x.shape[1]), 0)
    factor = _stretch(_widened(_dense_factor(x, g, count, room), x, g, strength).T, metric, 0.5)
    scale = _norms(factor)
    return LowRankInverseMassMatrix(metric.sigma * scale, *_eigen((factor / scale).T))


def _low_rank(
    metric: LowRankInverseMassMatrix, x: Rows, g: Rows, count: Array, room: Array
) -> LowRankInverseMassMatrix:
    """Solve in the leading subspace of Cov(x) − Cov(∇), where most sampling noise cancels."""
    dim, kept = metric.U.shape
    # With the known directions whitened first, so that they do not leak into the diagonal.
    diagonal = diagonal_factor(whiten_positions(metric, x), whiten_gradients(metric, g), room)
    sigma = metric.sigma * diagonal
    x, g = x / sigma, g * sigma

    def iterate(basis: Array) -> Array:
        return xp.linalg.qr(x.T @ (x @ basis) - g.T @ (g @ basis))[0]

    probes = jax.random.normal(jax.random.key(0), (dim, kept), x.dtype)
    basis = repeat(3, iterate, xp.concatenate([metric.U, probes], axis=1))
    vectors, values = _eigen(_dense_factor(x @ basis, g @ basis, count, xp.array(SETTLING)))
    strength, chosen = lax.top_k(xp.abs(xp.log(values)), kept)
    lam = xp.where(strength > xp.log(_MIN_STRETCH), values[chosen], 1)
    return LowRankInverseMassMatrix(sigma, basis @ vectors[:, chosen], lam)


def estimate(
    metric: LowRankInverseMassMatrix, x: Rows, g: Rows, used: Array, room: Array
) -> LowRankInverseMassMatrix:
    """A new metric from centred positions and gradients, or the old one if they are no use."""
    weights = robust_weights(whiten_positions(metric, x), whiten_gradients(metric, g), used)
    solve = _dense if x.shape[1] <= MAX_DENSE_DIM else _low_rank
    count = xp.sum(used).astype(x.dtype)
    try:
        sigma, basis, lam = solve(metric, weights[:, None] * x, weights[:, None] * g, count, room)
    except np.linalg.LinAlgError:  # where JAX would give NaN
        return metric
    new = LowRankInverseMassMatrix(
        xp.clip(sigma, xp.finfo(x.dtype).tiny ** 0.5, _MAX_SCALE), basis, lam
    )
    is_finite = xp.isfinite(xp.sum(new.sigma) + xp.sum(basis) + xp.sum(xp.log(lam)))
    return select(is_finite, new, metric)
