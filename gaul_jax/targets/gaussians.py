"""A Gaussian, and the two targets of the paper that are a Gaussian times a simple factor."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from gaul_jax.core.checks import check_positive_definite
from gaul_jax.core.types import Vector
from gaul_jax.targets.base import Target, as_constant, as_position, from_normals, inner


def _as_covariance(covariance: Any) -> np.ndarray:
    array = as_constant("covariance", covariance, 2 if np.ndim(covariance) > 1 else 1)
    check_positive_definite("covariance", array)
    return array


def _as_vector(name: str, value: Any, dim: int) -> np.ndarray:
    vector = as_constant(name, value, 1)
    if len(vector) != dim:
        raise ValueError(f"{name} must have length {dim}, as covariance has; got {len(vector)}")
    return vector


def gaussian(covariance: Any = 1.0, mean: Any = None) -> Target:
    """The normal law N(μ, Σ): f(x) = (x − μ)ᵀΣ⁻¹(x − μ)/2.

    Args:
        covariance: Σ, as one variance, a vector of variances or a matrix.
        mean: μ. The default is zero.

    Examples:
        >>> from gaul_jax import targets
        >>> target = targets.gaussian([1.0, 4.0])
        >>> target.dim, float(target.logdensity([1.0, 2.0]))
        (2, -1.0)
    """
    covariance = _as_covariance(covariance)
    dim, dense = len(covariance), covariance.ndim == 2
    centre = np.zeros(dim) if mean is None else _as_vector("mean", mean, dim)
    root = np.linalg.cholesky(covariance) if dense else np.sqrt(covariance)
    inverse_root = np.linalg.inv(root) if dense else 1 / root

    def times(factor: np.ndarray, x: Vector) -> Vector:
        return inner(factor, x) if dense else jnp.asarray(factor, x.dtype) * x

    def logdensity(position: Any) -> Array:
        x = as_position(position, dim)
        return -jnp.sum(times(inverse_root, x - jnp.asarray(centre, x.dtype)) ** 2) / 2

    log_volume = np.log(np.diag(root) if dense else root).sum()
    return Target(
        logdensity,
        dim,
        mean=centre,
        spread=covariance,
        log_normalizer=float(dim / 2 * np.log(2 * np.pi) + log_volume),
        sample=from_normals(lambda z: jnp.asarray(centre, z.dtype) + times(root, z), dim),
    )


def mixture(offset: Any = (0.5, 0.5)) -> Target:
    """The even mixture of N(α, I) and N(−α, I): f(x) = |x − α|²/2 − log(1 + exp(−2αᵀx)).

    It is log-concave for |α| < 1, with curvatures from 1 − |α|² to 1.

    Args:
        offset: α. The paper takes (½, ½), and (3, 3) for two separate modes.

    Examples:
        >>> from gaul_jax import targets
        >>> targets.mixture([3.0, 3.0]).covariance.tolist()
        [[10.0, 9.0], [9.0, 10.0]]
    """
    alpha = as_constant("offset", offset, 1)
    dim = len(alpha)

    def logdensity(position: Any) -> Array:
        x = as_position(position, dim)
        # Measured from the nearer mode, so that nothing overflows or cancels.
        overlap = inner(alpha, x)
        side = jnp.where(overlap < 0, -1, 1).astype(x.dtype)
        distance = jnp.sum((x - side * jnp.asarray(alpha, x.dtype)) ** 2)
        return jnp.log1p(jnp.exp(-2 * side * overlap)) - distance / 2

    return Target(
        logdensity,
        dim,
        mean=np.zeros(dim),
        spread=np.eye(dim) + np.outer(alpha, alpha),
        log_normalizer=float(dim / 2 * np.log(2 * np.pi) + np.log(2)),
        sample=from_normals(lambda z: z[1:] + jnp.sign(z[0]) * alpha.astype(z.dtype), dim + 1),
    )


def quadratic_cosine(covariance: Any = (1.0, 25.0), frequency: Any = None) -> Target:
    """A Gaussian with ripples, which is not log-concave: f(x) = xᵀB⁻¹x/2 − cos(cᵀx).

    Args:
        covariance: B, as for `gaussian`. The paper turns diag(1, 25) by a random rotation.
        frequency: c. The default is the paper's, √0.95 in each coordinate.

    Examples:
        >>> from gaul_jax import targets
        >>> float(targets.quadratic_cosine().logdensity([0.0, 0.0]))
        1.0
    """
    envelope = gaussian(covariance)
    assert envelope.covariance is not None and envelope.log_normalizer is not None
    dim = envelope.dim
    c = np.full(dim, 0.95**0.5) if frequency is None else _as_vector("frequency", frequency, dim)

    def logdensity(position: Any) -> Array:
        x = as_position(position, dim)
        return envelope.logdensity(x) + jnp.cos(inner(c, x))

    # exp(cos u) = Σ Iₖ(1) exp(iku), and each term is a Gaussian integral. I₂₀(1) is 4e-25.
    k, direction = np.arange(-20, 21), envelope.covariance @ c
    terms = special.iv(k, 1.0) * np.exp(-(k**2) * (c @ direction) / 2)
    shrinkage = np.average(k**2, weights=terms) * np.outer(direction, direction)
    return Target(
        logdensity,
        dim,
        mean=np.zeros(dim),
        spread=envelope.covariance - shrinkage,
        log_normalizer=envelope.log_normalizer + float(np.log(terms.sum())),
    )
