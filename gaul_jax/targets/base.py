"""What every target is: a log-density, with whatever is known of it exactly."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaul_jax.core.checks import check_count, check_key, concrete
from gaul_jax.core.positions import as_floats
from gaul_jax.core.types import Key, Vector


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """A density on vectors. A truth that has no closed form is None.

    Attributes:
        logdensity: Maps a vector of length `dim` to −f(x), in the vector's dtype.
        dim: The length of a position.
        mean: The exact mean.
        spread: The exact covariance, or only its diagonal where the rest is zero, so that a large
            target stays small. Read it through `covariance` or `variances`.
        log_normalizer: log ∫ exp(logdensity).
        sample: (rng_key, num_draws) -> exact independent draws, of shape (num_draws, dim).
    """

    logdensity: Callable[[Any], Array]
    dim: int
    mean: np.ndarray | None = None
    spread: np.ndarray | None = None
    log_normalizer: float | None = None
    sample: Callable[[Key, int], Array] | None = None

    @property
    def covariance(self) -> np.ndarray | None:
        """The exact covariance matrix."""
        spread = self.spread
        return spread if spread is None or spread.ndim == 2 else np.diag(spread)

    @property
    def variances(self) -> np.ndarray | None:
        """The exact variance of each coordinate."""
        spread = self.spread
        return spread if spread is None or spread.ndim == 1 else np.diag(spread)


def as_position(position: Any, dim: int) -> Vector:
    """Check a position, which would otherwise broadcast into a different density."""
    x = as_floats(jnp.asarray(position))
    if x.shape != (dim,):
        raise ValueError(f"position must have shape ({dim},) for this target; got {x.shape}")
    return x


def as_constant(name: str, value: Any, ndim: int) -> np.ndarray:
    """A target's parameter, in float64, with scalars read as vectors of length one."""
    array = concrete(value)
    if array is None or array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, and cannot be traced; got {value!r}")
    array = np.atleast_1d(array).astype(float)
    if array.ndim != ndim or array.size == 0:
        kind = "vector" if ndim == 1 else "matrix"
        raise ValueError(f"{name} must be a non-empty {kind}; got shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def inner(constant: np.ndarray, x: Vector) -> Array:
    """`constant @ x`, as a sum that XLA fuses; its matrix product is slow on short vectors."""
    return jnp.sum(jnp.asarray(constant, x.dtype) * jnp.broadcast_to(x, constant.shape), axis=-1)


def from_normals(transform: Callable[[Vector], Vector], width: int) -> Callable[[Key, int], Array]:
    """A sampler that sends `width` standard normals through `transform` for each draw."""

    def sample(rng_key: Key, num_draws: int) -> Array:
        check_key(rng_key)
        shape = (check_count("num_draws", num_draws), width)
        return jax.vmap(transform)(jax.random.normal(rng_key, shape))

    return sample
