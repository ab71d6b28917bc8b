"""The step size: each chain steers its own during a window, and the chains pool them after it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gaul_jax.adaptation.arrays import select, xp
from gaul_jax.kernels.base import acceptance_rate

# Meeting the edge of the support is cheap to learn from and does not stop as the step shrinks.
_EDGE_SCORE = 0.6
_MAX_LOG_MULTIPLIER = 30.0
_ACCEPTANCE, _HARD_ACCEPTANCE = 0.86, 0.75
_UNADJUSTED_SCORE = 0.7
_ROUGHNESS = 0.012


class Steering(NamedTuple):
    """Robbins–Monro steps toward a mean score of `target`. A zero `gain` freezes the step."""

    target: Any
    gain: Any
    delay: Any  # steps over which the gain halves
    is_searching: Any


def steering(is_searching: Any, is_hard: Any, metropolis: bool) -> Steering:
    acceptance = xp.where(is_hard, _HARD_ACCEPTANCE, _ACCEPTANCE)
    target, gain = (acceptance, 0.25) if metropolis else (_UNADJUSTED_SCORE, 0.12)
    return select(is_searching, Steering(0.6, 0.7, 1e6, True), Steering(target, gain, 8.0, False))


def frozen(dtype: Any) -> Steering:
    zero, one = np.zeros((), dtype), np.ones((), dtype)
    return Steering(zero, zero, one, np.zeros((), bool))


def adjusted_score(energy_error: Array) -> Array:
    return jnp.where(jnp.isposinf(energy_error), _EDGE_SCORE, acceptance_rate(energy_error))


def unadjusted_score(steer: Steering, error: Array, roughness: Array, dim: int) -> Array:
    searching = acceptance_rate(error * 4)
    excess = jnp.maximum((error / 0.6) ** 2, roughness**2 / (_ROUGHNESS * dim**0.5))
    settled = jnp.nan_to_num(1 / (1 + excess), nan=0)
    return jnp.where(steer.is_searching, searching, settled)


def update(steer: Steering, log_multiplier: Array, score: Array, error: Array, age: Array) -> Array:
    gain = steer.gain / (1 + age.astype(score.dtype) / steer.delay)
    # While searching, a step may be wrong by orders of magnitude, and the error says by how many.
    size = jnp.nan_to_num(error, nan=1e4, posinf=1e2)
    overshoot = jnp.clip(jnp.log(jnp.maximum(size, 1) / 10) / 4, 0, 2.5)
    change = gain * (score - steer.target) - jnp.where(steer.is_searching, overshoot, 0)
    return jnp.clip(log_multiplier + change, -_MAX_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER)
