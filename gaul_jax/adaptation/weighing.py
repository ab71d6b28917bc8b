"""A chain that is caught far below the others joins them, but only if its mode is negligible.

The shared metric suits the others, so under it the chain can neither climb nor show how wide its
mode is. So the chains are parked, and all warm up from one chain's position, which gives its mode a
step and a metric of its own. Most suspects then climb to the others. If any does not, the best
chain's mode is weighed too.
"""

from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Bool, Float, Int

from gaul_jax.adaptation import metric as fisher
from gaul_jax.adaptation import restart, windows
from gaul_jax.adaptation.plan import SETTLE, TRIAL, Plan
from gaul_jax.adaptation.review import Review
from gaul_jax.core.arrays import select, xp
from gaul_jax.core.points import Points
from gaul_jax.kernels.states import State

# A log ratio of masses; and its error, in sds of the energy. That sd is √dim on a Gaussian, and far
# more in a funnel, whose mouth would otherwise pass for a negligible mode.
_NEGLIGIBLE, _MASS_NOISE = 10.0, 3.0
# Steps in a window. A mode that never settles, as a funnel may not, is judged by one this long.
_LONG = 500
_NOT_DUE, _BEST, _SUSPECT = range(3)  # turns, of which the highest comes first


class Weights(NamedTuple):
    """What is known of each chain's mode."""

    parked: Points
    turn: Int[Array, " chain"]
    least: Float[Array, " chain"]  # bounds on its log mass, up to a constant
    most: Float[Array, " chain"]
    excused: Float[Array, " chain"]  # how far below the best it lay, when it was weighed and stayed
    was_moved: Bool[Array, " chain"]

    @classmethod
    def blank(cls, state: State) -> "Weights":
        zero = xp.zeros_like(state.logdensity)
        turn = xp.zeros_like(zero, xp.int32)
        return cls(Points.of(state), turn, zero, zero, zero, turn > 0)

    @property
    def is_open(self) -> Array:
        return xp.any(self.turn != _NOT_DUE)


def _margin(seen: Review) -> Array:
    return _NEGLIGIBLE + _MASS_NOISE * xp.sqrt(seen.dim * seen.spread)


def _opened(weights: Weights, state: State, plan: Plan, seen: Review) -> Weights:
    """For chains that look both lower and lighter than the best, under the shared metric."""
    mass, margin = seen.level + seen.log_volume, _margin(seen)
    is_best = restart.is_first_best(mass)
    depth = restart.row(seen.level, is_best) - seen.level
    is_suspect = (mass < xp.max(mass) - margin) & (depth > weights.excused + margin)
    # Most chains that are late need only one more window.
    is_telling = (plan.stage == SETTLE) | ((plan.stage == TRIAL) & plan.is_settled)
    is_suspect &= plan.may_restart & is_telling & ~windows.is_in_reserve(plan)
    turn = xp.where(is_suspect, _SUSPECT, _BEST * (is_best & xp.any(is_suspect)))
    unknown = xp.full_like(weights.most, xp.inf)
    return weights._replace(parked=Points.of(state), turn=turn, least=-unknown, most=unknown)


def _weighed(weights: Weights, state: State, plan: Plan, seen: Review) -> tuple[Weights, Array]:
    """With the weight of the mode that the chains are in; and whether that is now known."""
    is_subject = restart.is_first_best(weights.turn)
    parked = restart.where(is_subject, Points.of(state), weights.parked)
    level = restart.row(seen.level, is_subject) + xp.max(state.logdensity)
    mass = level + xp.sum(xp.log(seen.metric.sigma)) + xp.sum(xp.log(seen.metric.lam)) / 2
    doubt = seen.volume_error + _margin(seen) / 2

    # A short stay shows that a mode has some mass. Only a long one shows that it has no more.
    is_long = plan.is_settled | (plan.window.length >= _LONG)
    is_whole = is_long & seen.have_rested
    is_seen = seen.has_arrived(plan) | is_whole
    least, most = xp.where(is_seen, mass - doubt, -xp.inf), xp.where(is_whole, mass + doubt, xp.inf)
    has_climbed = level > restart.row(parked.logdensity, weights.turn == _BEST) - _margin(seen)
    is_enough = xp.where(xp.max(weights.turn) == _BEST, is_seen, has_climbed)
    is_over = is_enough | is_long | windows.is_in_reserve(plan)

    # The suspects that are parked in this mode need no turn of their own.
    offsets = parked.position - seen.centre
    distance = xp.sum(fisher.whiten(seen.metric, offsets, offsets)[0] ** 2, axis=1)
    excess = xp.maximum((distance - seen.dim) / 2, xp.abs(parked.logdensity - level))
    is_here = is_subject | (is_seen & (weights.turn == _SUSPECT) & (excess < _margin(seen) / 2))
    least, most = xp.where(is_here, least, weights.least), xp.where(is_here, most, weights.most)
    turn = xp.where(is_here, _NOT_DUE, weights.turn)
    goes_on = xp.any((turn == _SUSPECT) | xp.isfinite(most)) & ~windows.is_in_reserve(plan)
    weighed = weights._replace(parked=parked, turn=turn * goes_on, least=least, most=most)
    return weighed, is_over


def _closed(weights: Weights) -> Weights:
    is_negligible = weights.most < xp.max(weights.least)
    parked = restart.copy_best(weights.parked, weights.least, is_negligible)
    return weights._replace(
        parked=parked,
        excused=xp.max(parked.logdensity) - parked.logdensity,
        was_moved=weights.was_moved | is_negligible,
    )


def update(
    weights: Weights, state: State, plan: Plan, seen: Review
) -> tuple[Weights, State, Array]:
    """After a window; and whether the chains are now somewhere else, and must search again."""
    weighed, is_over = _weighed(weights, state, plan, seen)
    weighed = select(is_over, select(weighed.is_open, weighed, _closed(weighed)), weights)
    new = select(plan.is_weighing, weighed, _opened(weights, state, plan, seen))
    new = jax.tree.map(lambda leaf, old: leaf.astype(old.dtype), new, weights)

    have_left = xp.where(plan.is_weighing, is_over, new.is_open)
    points = restart.copy_best(new.parked, new.turn, xp.broadcast_to(new.is_open, new.turn.shape))
    return new, state._replace(**select(have_left, points, Points.of(state))._asdict()), have_left
