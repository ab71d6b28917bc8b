"""What the measures share: their result, and the check of an ensemble."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gaul_jax.core.positions import as_floats, working_dtype


class Reading(NamedTuple):
    """One measurement of an ensemble.

    Attributes:
        kl: The KL divergence from the target. It is inf if any particle has diverged, never NaN.
        diverged: How many particles are not finite.
        outside: How many finite particles lie outside the measure's box, if it has one.
    """

    kl: Array
    diverged: Array
    outside: Array


def as_ensemble(positions: Any, dim: int, min_particles: int) -> tuple[Array, Array]:
    """The positions in working precision, and which particles are finite."""
    shape = getattr(positions, "shape", None)
    if shape is None or len(shape) != 2 or shape[1] != dim or shape[0] < min_particles:
        raise ValueError(
            f"positions must be an array of shape (particles, {dim}), such as states.position, "
            f"with {min_particles} or more particles; got {shape or type(positions).__name__}"
        )
    x = as_floats(positions)
    return x.astype(working_dtype(x)), jnp.isfinite(x).all(axis=1)


def reading(kl: Array, finite: Array, outside: Array | int = 0) -> Reading:
    diverged = jnp.sum(~finite)
    kl = jnp.where((diverged > 0) | jnp.isnan(kl), jnp.inf, kl)
    return Reading(kl, diverged, jnp.asarray(outside, diverged.dtype))
