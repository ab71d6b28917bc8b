"""Steps that visit the tails of a few coordinates more often, and keep the target exact.

The kernel moves on the target times a weight w ≥ 1, which grows in those tails. A step ends after a
move with probability 1/w, so the ends of steps have the target's own law. A long and rare visit to
a tail thus becomes many visits, each with a short share of the draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from gaul_jax.core.positions import evaluate, with_gradient
from gaul_jax.core.types import LogDensityFn, Vector
from gaul_jax.kernels.base import Noise

_MOST = 30.0  # added to the weight, which bounds the mean number of moves in a step
_MAX_REACH = 5.0  # the weight is at its most long before, and exp(25) is finite in float32


class Emphasis(NamedTuple):
    """w = 1 + 1/(1/e + 1/30), where e = Σ share·(exp(((y − centre)·sharpness)²) − 1)."""

    centre: Float[Any, " dim"]
    sharpness: Float[Any, " dim"]
    share: Float[Any, " dim"]

    @property
    def is_used(self) -> Any:
        return (self.share > 0).any()

    def log_weight(self, y: Vector) -> tuple[Array, Vector]:
        """And its gradient. Both are exactly 0 where all the shares are."""
        reach = (y - self.centre) * self.sharpness
        is_near = jnp.abs(reach) < _MAX_REACH
        terms = self.share * jnp.exp(jnp.where(is_near, reach, _MAX_REACH) ** 2)
        excess = jnp.sum(terms - self.share)
        damping = _MOST / (_MOST + excess)
        weight = 1 + damping * excess
        slopes = jnp.where(is_near, 2 * reach * self.sharpness * terms, 0)
        return jnp.log(weight), damping**2 / weight * slopes

    def weighted(self, logdensity_fn: LogDensityFn) -> LogDensityFn:
        def value_and_grad(y: Vector) -> tuple[Array, Vector]:
            (value, gradient), (more, slope) = evaluate(logdensity_fn, y), self.log_weight(y)
            return value + more.astype(value.dtype), gradient + slope

        return with_gradient(value_and_grad)


def _shifted(state: Any, log_weight: Array, slope: Vector) -> Any:
    logdensity = state.logdensity + log_weight.astype(state.logdensity.dtype)
    return state._replace(logdensity=logdensity, logdensity_grad=state.logdensity_grad + slope)


def move(
    emphasis: Emphasis, weighted_move: Callable[[Any, Noise], Any], state: Any, noise: Noise
) -> tuple[Any, Any, Array]:
    """The state, the info of `weighted_move`, and whether the step goes on.

    `weighted_move` is `gaul_metropolis` on the `weighted` density. It leaves the last normal of its
    noise unused, and that decides.
    """
    state, info = weighted_move(_shifted(state, *emphasis.log_weight(state.position)), noise)
    log_weight, slope = emphasis.log_weight(state.position)
    uniform = (1 + lax.erf(noise[1][-1] * 0.5**0.5)) / 2
    return _shifted(state, -log_weight, -slope), info, uniform * jnp.exp(log_weight) > 1
