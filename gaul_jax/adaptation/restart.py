"""Chains that are caught far below the others start again from the best one."""

from typing import Any

import jax
from jax import Array
from jaxtyping import Bool, Float

from gaul_jax.adaptation import windows
from gaul_jax.adaptation.plan import SEARCH, Plan
from gaul_jax.adaptation.review import Review
from gaul_jax.core.arrays import xp

# A log ratio of masses; and its error, in sds of the energy. That sd is √dim on a Gaussian, and far
# more in a funnel, whose mouth would otherwise pass for a negligible mode.
_NEGLIGIBLE, _MASS_NOISE = 10.0, 3.0
_MAX_HEAT = 6.0  # of |p|² over its mean, for each √dim: four sds


def copy_best(state: Any, merit: Float[Array, " chain"], replaced: Bool[Array, " chain"]) -> Any:
    """Move the `replaced` chains to the chain of highest merit. Each keeps its own momentum."""
    number = xp.arange(len(merit))
    # Reductions, since argmax would gather every chain onto each device.
    is_best = number == xp.min(xp.where(merit < xp.max(merit), len(merit), number))

    def copy(leaf: Array) -> Array:
        shape = (-1,) + (1,) * (leaf.ndim - 1)
        best = xp.sum(xp.where(is_best.reshape(shape), leaf, 0), axis=0, keepdims=True)
        return xp.where(replaced.reshape(shape), best, leaf)

    moved = {name: getattr(state, name) for name in ("position", "logdensity", "logdensity_grad")}
    return state._replace(**jax.tree.map(copy, moved))


def negligible(plan: Plan, seen: Review) -> Bool[Array, " chain"]:
    """In a mode both lower and lighter than the best. A low, wide one stays, and shows in R-hat."""
    mass = seen.level + seen.log_volume
    margin = _NEGLIGIBLE + _MASS_NOISE * xp.sqrt(seen.dim * seen.spread)
    best_level = xp.max(xp.where(mass == xp.max(mass), seen.level, -xp.inf))
    # One that still climbs may be on its way to a better mode, but it spoils every window.
    has_had_time = seen.is_at_rest | windows.has_outlasted_any_search(plan, seen)
    had_its_chance = xp.where(plan.stage == SEARCH, windows.search_is_over(plan), has_had_time)
    is_far_below = (mass < xp.max(mass) - margin) & (seen.level < best_level - margin)
    return is_far_below & had_its_chance & plan.may_restart


def regroup(state: Any, plan: Plan, seen: Review) -> Any:
    return copy_best(state, seen.level + seen.log_volume, negligible(plan, seen))


def cool(state: Any) -> Any:
    """Drop the speed that a chain gained in falling toward the bulk."""
    dim = state.momentum.shape[1]
    heat = xp.sum(state.momentum**2, axis=1, keepdims=True) / (dim + _MAX_HEAT * dim**0.5)
    return state._replace(momentum=state.momentum / xp.sqrt(xp.maximum(heat, 1)))
