"""Within a window, each chain steers its own step by a score that it gives every step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gaul_jax.kernels.base import acceptance_rate

# The edge of the support does not go away as the step shrinks, so it must not score zero.
_EDGE_SCORE = 0.6
_MAX_LOG_MULTIPLIER = 30.0  # keeps the step finite in float32, on a flat density
# Without Metropolis, a step scores ½ at either limit. Both keep the bias under 0.05 sd.
_ENERGY_ERROR = 0.6  # over √dim
_ROUGHNESS = 0.012  # the squared error of the trapezoid rule for f, over √dim
_SEARCH_STRICTNESS = 4.0  # on the energy error over √dim, which is small even for a wild step
# In the search a step can be wrong by orders of magnitude. The error goes as its fourth power.
_ERROR_POWER = 4
# Without this cut, five runs of six on an sd of 10⁻⁹ failed in float32.
_LARGE_ERROR, _MAX_CUT = 10.0, 2.5  # the step falls by at most exp(2.5) at once
_NAN_ERROR, _EDGE_ERROR = 1e4, 1e2  # what these count as: a deep cut, and a slight one


class Steering(NamedTuple):
    """Robbins–Monro steps toward a mean score of `target`. A zero `gain` freezes the step."""

    target: Any
    gain: Any
    delay: Any  # steps over which the gain halves
    is_searching: Any


FROZEN = Steering(target=0.0, gain=0.0, delay=1.0, is_searching=False)


def adjusted_score(energy_error: Array) -> Array:
    return jnp.where(jnp.isposinf(energy_error), _EDGE_SCORE, acceptance_rate(energy_error))


def unadjusted_score(steer: Steering, error: Array, roughness: Array, dim: int) -> Array:
    excess = jnp.maximum((error / _ENERGY_ERROR) ** 2, roughness**2 / (_ROUGHNESS * dim**0.5))
    settled = jnp.nan_to_num(1 / (1 + excess), nan=0)
    return jnp.where(steer.is_searching, acceptance_rate(error * _SEARCH_STRICTNESS), settled)


def update(steer: Steering, log_multiplier: Array, score: Array, error: Array, age: Array) -> Array:
    gain = steer.gain / (1 + age.astype(score.dtype) / steer.delay)
    size = jnp.nan_to_num(error, nan=_NAN_ERROR, posinf=_EDGE_ERROR)
    cut = jnp.minimum(jnp.log(jnp.maximum(size / _LARGE_ERROR, 1)) / _ERROR_POWER, _MAX_CUT)
    change = gain * (score - steer.target) - jnp.where(steer.is_searching, cut, 0)
    return jnp.clip(log_multiplier + change, -_MAX_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER)
