"""Two standard hard targets, whose curvature changes from place to place."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gaul_jax.core.checks import check_count, check_non_negative, check_positive
from gaul_jax.core.types import Vector
from gaul_jax.targets.base import Target, as_position, from_normals

_FUNNEL_SCALE = 3.0
_FUNNEL_DEPTH = 40.0  # 13 sd down the neck, with 1e-40 of the mass beyond


def banana(scale: float = 10.0, bend: float = 0.03) -> Target:
    """A bent Gaussian: x₁ ~ N(0, σ²), and x₂ ~ N(b(x₁² − σ²), 1) given x₁.

    Args:
        scale: σ > 0.
        bend: b ≥ 0.

    Examples:
        >>> from gaul_jax import targets
        >>> targets.banana().variances.round(6).tolist()
        [100.0, 19.0]
    """
    check_positive("scale", scale)
    check_non_negative("bend", bend)
    scale, bend = float(scale), float(bend)

    def ridge(first: Array) -> Array:
        return bend * (first**2 - scale**2)

    def logdensity(position: Any) -> Array:
        x = as_position(position, 2)
        return -((x[0] / scale) ** 2 + (x[1] - ridge(x[0])) ** 2) / 2

    return Target(
        logdensity,
        2,
        mean=np.zeros(2),
        spread=np.array([scale**2, 1 + 2 * bend**2 * scale**4]),
        log_normalizer=float(np.log(2 * np.pi * scale)),
        sample=from_normals(lambda z: jnp.stack([scale * z[0], z[1] + ridge(scale * z[0])]), 2),
    )


def funnel(dim: int = 10) -> Target:
    """Neal's funnel: v ~ N(0, 3²) comes first, and each other coordinate is N(0, eᵛ) given v.

    Below v = −40 the precision e⁻ᵛ goes on along its tangent, so that float32 does not overflow.

    Args:
        dim: The number of coordinates, v included; at least 2.

    Examples:
        >>> import jax
        >>> from gaul_jax import targets
        >>> draws = targets.funnel().sample(jax.random.key(0), 100_000)
        >>> print(draws.shape, f"{draws[:, 0].std():.1f}")
        (100000, 10) 3.0
    """
    dim = check_count("dim", dim, minimum=2)

    def logdensity(position: Any) -> Array:
        x = as_position(position, dim)
        v = x[0]
        capped = jnp.where(v < -_FUNNEL_DEPTH, -_FUNNEL_DEPTH, v)
        precision = jnp.exp(-capped) * (1 + (capped - v))
        return -((v / _FUNNEL_SCALE) ** 2 + (dim - 1) * v + precision * jnp.sum(x[1:] ** 2)) / 2

    def transform(z: Vector) -> Vector:
        v = _FUNNEL_SCALE * z[0]
        return (jnp.exp(v / 2) * z).at[0].set(v)

    variances = np.append(_FUNNEL_SCALE**2, np.full(dim - 1, np.exp(_FUNNEL_SCALE**2 / 2)))
    return Target(
        logdensity,
        dim,
        mean=np.zeros(dim),
        spread=variances,
        log_normalizer=float(dim / 2 * np.log(2 * np.pi) + np.log(_FUNNEL_SCALE)),
        sample=from_normals(transform, dim),
    )
