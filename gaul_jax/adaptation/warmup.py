"""The warm-up, as a pure state machine: `begin`, then `advance` and `close_window` until done."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from gaul_jax.adaptation import (
    friction,
    metric,
    restart,
    retries,
    step_size,
    weighing,
    windows,
)
from gaul_jax.adaptation.chains import Chains, Ensemble, Settings, Window
from gaul_jax.adaptation.plan import AUTOMATIC, DONE, SEARCH, SETTLE, TRIAL, Plan
from gaul_jax.adaptation.review import Mixing, Review, review
from gaul_jax.adaptation.start import is_usable
from gaul_jax.adaptation.weighing import Weights
from gaul_jax.core.arrays import select, switch, xp
from gaul_jax.core.points import Points

_STILL = 0.35  # a change of the metric that a tuned step survives


def _adopt_metric(plan: Plan, seen: Review) -> Plan:
    return plan.with_settings(inverse_mass_matrix=seen.metric, curvature=seen.curvature)


def _adopt_still_metric(plan: Plan, seen: Review) -> Plan:
    """No window is left to tune the step to a different one."""
    return select(seen.change < _STILL, _adopt_metric(plan, seen), plan)


def _after_search(plan: Plan, seen: Review) -> Array:
    return xp.where(seen.has_arrived(plan) | windows.search_is_over(plan), TRIAL, SEARCH)


def _is_settled(plan: Plan, seen: Review) -> Array:
    is_long = (seen.steps >= windows.needed(seen)) & ~plan.steering.is_searching
    return is_long & (seen.change < _STILL) & seen.have_rested & ~retries.are_awaited(plan, seen)


def _after_tuning(plan: Plan, _: Review) -> Array:
    return xp.where(plan.is_settled & (plan.budget == AUTOMATIC) & ~plan.is_weighing, DONE, SETTLE)


class Stage(NamedTuple):
    parts: tuple[Callable[[Plan, Review], Plan], ...]  # in order, they plan a window of this stage
    then: Callable[[Plan, Review], Any]  # the stage that follows such a window


SCHEDULE = [
    # SEARCH: short, damped windows act like a quasi-Newton method, and carry chains to the bulk.
    Stage((_adopt_metric, step_size.search, friction.damp, windows.search), _after_search),
    # TRIAL: one window of the kernel as it will sample, with a guessed step.
    Stage((_adopt_metric, step_size.guess, friction.tune, windows.trial), _after_tuning),
    # SETTLE: windows grow until one is long enough, for its target, to trust.
    Stage(
        (
            _adopt_metric,
            step_size.pool,
            retries.tune,
            friction.tune,
            friction.lengthen_proposals,
            windows.grow,
        ),
        _after_tuning,
    ),
    # DONE: everything is frozen.
    Stage(
        (
            _adopt_still_metric,
            step_size.pool,
            retries.tune,
            retries.finish,
            friction.tune,
            windows.thin,
        ),
        lambda *_: DONE,
    ),
    # RESHAPED: set from outside, on a window that is to be reviewed in new coordinates.
    Stage((), lambda *_: TRIAL),
]


def typed(tree: Any, dtype: Any) -> Any:
    """The same dtypes every time, so that nothing compiles twice."""

    def cast(leaf: Any) -> Array:
        leaf = xp.asarray(leaf)
        return leaf.astype({"f": dtype, "i": xp.int32, "b": bool}[leaf.dtype.kind])

    return jax.tree.map(cast, tree)


def begin(state: Any, budget: Any, metropolis: bool, may_restart: bool = True) -> tuple[Any, Plan]:
    """The states, all usable if any was, and the first plan. `budget` is steps, or `AUTOMATIC`."""
    (count, dim), usable = state.position.shape, is_usable(state)
    state = state._replace(**restart.copy_best(Points.of(state), usable, ~usable)._asdict())
    settings = Settings(
        **step_size.first(dim),
        inverse_mass_matrix=metric.first(state.logdensity_grad),
        friction=friction.SEARCH_FRICTION,
        retries=0,
        max_energy_error=retries.first_limit(metropolis, dim),
        num_integration_steps=1,
        curvature=0.0,
    )
    stage, nothing = xp.where(budget == 0, DONE, SEARCH), Window(0, 0, 1)
    plan = Plan(
        stage, nothing, settings, step_size.SEARCHING, 0.0, 1, budget, 0, False, may_restart
    )
    return state, typed(windows.first(plan, count, dim), state.position.dtype)


def decide(plan: Plan, seen: Review, have_left: Any = False) -> Plan:
    """Choose the next stage, and let its parts plan its window.

    Chains that `have_left` the place of this window begin a new search.
    """
    count = xp.where(have_left, 0, plan.windows + 1)
    rested = xp.where(have_left | ~seen.have_rested, 0, plan.rested + 1)
    plan = plan._replace(
        lag=seen.lag, windows=count, rested=rested, is_settled=_is_settled(plan, seen)
    )

    def successor(stage: Stage) -> Array:
        search = xp.where(windows.is_in_reserve(plan), TRIAL, SEARCH)
        then = xp.where(have_left, search, stage.then(plan, seen))
        return xp.where(windows.is_spent(plan), DONE, then).astype(xp.int32)

    def planned(stage: Stage) -> Plan:
        new = functools.reduce(lambda so_far, part: part(so_far, seen), stage.parts, plan)
        return typed(new, plan.settings.step_size.dtype)

    index = switch(plan.stage, [functools.partial(successor, stage) for stage in SCHEDULE])
    new = switch(index, [functools.partial(planned, stage) for stage in SCHEDULE])
    return new._replace(stage=index)


def close_window(
    chains: Chains, weights: Weights, plan: Plan, ensemble: Ensemble
) -> tuple[Any, Weights, Plan, Mixing]:
    """Turn a finished window into the states and the plan for the next, or for sampling."""
    with jax.default_matmul_precision("highest"):
        seen = review(chains, plan, ensemble)
        weights, state, have_left = weighing.update(
            weights, chains.state, plan._replace(is_settled=_is_settled(plan, seen)), seen
        )
    then = decide(plan._replace(is_weighing=weights.is_open), seen, have_left)
    return (
        restart.cool(state),
        weights,
        then,
        Mixing(seen.is_curved, windows.is_too_short(seen)),
    )
