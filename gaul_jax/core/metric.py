"""A metric is a factor R of the inverse mass matrix M⁻¹ = RRᵀ.

A scheme runs on the whitened position R⁻¹x: it sees the force Rᵀ∇log π, and its displacement v
moves x by Rv. Momenta stay whitened, so they remain valid when adaptation changes the metric.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from jax import Array, lax
from jaxtyping import Float

from gaul_jax.core.checks import check_positive_definite, concrete
from gaul_jax.core.types import Vector
from gaul_jax.core.vectors import product

# Below this many entries a product is cheaper fused with its neighbours than as a library call.
_SMALL_MATRIX = 4096
_TINY_MATRIX = 256  # the same, beside a call that reads the matrix by rows
# Warm-up keeps a fixed number of directions, strongest first, and seldom stretches more than this.
# A step pays for the rest only if one is used.
_USUAL_RANK = 32


def matvec(matrix: Float[Array, "rows dim"], vector: Vector) -> Float[Array, " rows"]:
    matrix = matrix.astype(vector.dtype)
    if matrix.size <= _SMALL_MATRIX:
        return jnp.sum(matrix * vector[None, :], axis=1)
    return product("rc,c->r", matrix, vector)


def check_size(name: str, expected: int, vector: Vector) -> None:
    if vector.shape != (expected,):
        raise ValueError(
            f"{name} has size {expected}; it must match the position's size, {vector.size}"
        )


class Stretch(NamedTuple):
    """I + directionsᵀ·diag(amounts)·directions, for orthonormal directions."""

    directions: Float[Array, "rank dim"]
    amounts: Float[Array, " rank"]


class Metric(NamedTuple):
    """R = diag(scale)·cholesky·(the stretches, which are orthogonal to each other). None is I."""

    scale: Float[Array, " dim"] | None = None
    cholesky: Float[Array, "dim dim"] | None = None
    stretches: tuple[Stretch, ...] = ()

    def force(self, gradient: Vector) -> Vector:
        """Rᵀ · gradient."""
        if self.scale is not None:
            check_size("inverse_mass_matrix", len(self.scale), gradient)
            gradient = self.scale.astype(gradient.dtype) * gradient
        if self.cholesky is not None:
            check_size("inverse_mass_matrix", len(self.cholesky), gradient)
            gradient = matvec(self.cholesky.T, gradient)
        return self._stretched(gradient)

    def displacement(self, whitened: Vector) -> Vector:
        """R · whitened."""
        vector = self._stretched(whitened)
        if self.cholesky is not None:
            vector = matvec(self.cholesky, vector)
        return vector if self.scale is None else self.scale.astype(vector.dtype) * vector

    def _stretched(self, vector: Vector) -> Vector:
        for stretch in self.stretches:
            apply = _stretch_if_used if stretch.directions.size > _SMALL_MATRIX else _stretch
            dtype = np.float32 if stretch.directions.dtype == np.float32 else vector.dtype
            vector = apply(stretch.directions.astype(dtype), stretch.amounts.astype(dtype), vector)
        return vector


def _stretch(directions: Array, stretch: Array, vector: Vector) -> Vector:
    """Both products read `directions` by rows, which XLA does five times as fast as by columns."""
    rounded = vector.astype(directions.dtype)
    if directions.size <= _TINY_MATRIX:
        change = matvec(directions.T, stretch * matvec(directions, rounded))
    else:
        change = product("r,rc->c", stretch * product("rc,c->r", directions, rounded), directions)
    return vector + change.astype(vector.dtype)


@jax.custom_jvp
def _stretch_if_used(directions: Array, stretch: Array, vector: Vector) -> Vector:
    return lax.cond(stretch.any(), _stretch, lambda *same: same[2], directions, stretch, vector)


# The derivative in a stretch is not zero where the stretch is, so it cannot take the short cut.
_stretch_if_used.defjvp(lambda primals, tangents: jax.jvp(_stretch, primals, tangents))


def as_metric(inverse_mass_matrix: Any) -> Metric:
    """Check and factorise None, a vector, a matrix or BlackJAX's `LowRankInverseMassMatrix`."""
    if inverse_mass_matrix is None:
        return Metric()
    if isinstance(inverse_mass_matrix, Metric):
        return inverse_mass_matrix
    if isinstance(inverse_mass_matrix, LowRankInverseMassMatrix):
        _check_low_rank(*inverse_mass_matrix)
        sigma, basis, lam = (jnp.asarray(part) for part in inverse_mass_matrix)
        cuts = [_USUAL_RANK] if len(lam) > _USUAL_RANK and basis.size > _SMALL_MATRIX else []
        tiers = map(Stretch, jnp.split(basis.T, cuts), jnp.split(jnp.sqrt(lam) - 1, cuts))
        # Without the barrier, XLA folds the transposition into each product.
        return Metric(scale=sigma, stretches=lax.optimization_barrier(tuple(tiers)))
    if np.ndim(inverse_mass_matrix) == 0:
        raise ValueError(
            "inverse_mass_matrix must be None, a vector, a matrix or a LowRankInverseMassMatrix; "
            f"got {inverse_mass_matrix!r}"
        )
    check_positive_definite("inverse_mass_matrix", inverse_mass_matrix)
    matrix = jnp.asarray(inverse_mass_matrix)
    if matrix.ndim == 1:
        return Metric(scale=jnp.sqrt(matrix))
    known = concrete(inverse_mass_matrix)
    if known is None:
        return Metric(cholesky=jnp.linalg.cholesky(matrix))
    # In float64, so that whatever passed the check also factorises.
    return Metric(cholesky=jnp.asarray(np.linalg.cholesky(known.astype(np.float64))))


def _check_low_rank(sigma: Any, basis: Any, lam: Any) -> None:
    shapes = np.shape(sigma), np.shape(basis), np.shape(lam)
    if len(shapes[0]) != 1 or len(shapes[2]) != 1 or shapes[1] != shapes[0] + shapes[2]:
        raise ValueError(
            "inverse_mass_matrix must have sigma, U and lam of shapes (d,), (d, k) and (k,); "
            f"got {shapes}"
        )
    check_positive_definite("inverse_mass_matrix.sigma", sigma)
    check_positive_definite("inverse_mass_matrix.lam", lam)
    columns, eigenvalues = concrete(basis), concrete(lam)
    if columns is None or eigenvalues is None:
        return
    # A column with lam = 1 has no effect, and BlackJAX pads with such columns.
    used = columns[:, eigenvalues != 1].astype(np.float64)
    orthonormal = np.allclose(used.T @ used, np.eye(used.shape[1]), atol=1e-2)
    if not (orthonormal and np.isfinite(columns).all()):
        raise ValueError("inverse_mass_matrix.U must have finite, orthonormal columns")
