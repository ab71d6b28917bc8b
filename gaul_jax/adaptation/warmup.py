"""The warm-up, as a pure state machine: `begin`, then `advance` and `close_window` until done."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from gaul_jax.adaptation import emphasis, friction, metric, restart, retries, step_size, windows
from gaul_jax.adaptation.chains import Chains, Ensemble, Settings, Window
from gaul_jax.adaptation.plan import AUTOMATIC, DONE, SEARCH, SETTLE, TAILS, TRIAL, Plan
from gaul_jax.adaptation.review import Mixing, Review, review
from gaul_jax.adaptation.start import is_usable
from gaul_jax.core.arrays import select, switch, xp

# Grades of the metric's change: one that a tuned step survives, and one that ends the search.
_STILL, _STEADY = 0.35, 0.7


def _adopt_metric(plan: Plan, seen: Review) -> Plan:
    return plan.with_settings(inverse_mass_matrix=seen.metric)


def _adopt_still_metric(plan: Plan, seen: Review) -> Plan:
    """No window is left to tune the step to a different one."""
    return select(seen.change < _STILL, _adopt_metric(plan, seen), plan)


def _is_at_rest(seen: Review) -> Array:
    return xp.all(seen.is_at_rest) & seen.has_moved


def _after_search(plan: Plan, seen: Review) -> Array:
    has_arrived = _is_at_rest(seen) & (seen.change < _STEADY)
    return xp.where(has_arrived | windows.search_is_over(plan), TRIAL, SEARCH)


def _is_settled(plan: Plan, seen: Review) -> Array:
    is_long = (seen.steps >= windows.needed(seen)) & (plan.stage != SEARCH)
    is_pending = xp.any(restart.negligible(plan, seen)) | retries.are_awaited(plan, seen)
    return is_long & (seen.change < _STILL) & _is_at_rest(seen) & ~is_pending


def _after_tuning(plan: Plan, _: Review) -> Array:
    return xp.where(plan.is_settled & (plan.budget == AUTOMATIC), DONE, SETTLE)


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
            emphasis.on_hubs,
            windows.thin,
        ),
        lambda *_: DONE,
    ),
    # RESHAPED: set from outside, on a window that is to be reviewed in new coordinates.
    Stage((), lambda plan, _: xp.where(plan.has_been_heated, TRIAL, TAILS)),
    # TAILS: one window with heated hubs, to see how new coordinates do where a long run will go.
    Stage(
        (_adopt_metric, step_size.guess, friction.tune, step_size.heat, windows.tails),
        lambda *_: TRIAL,
    ),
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
    state = restart.copy_best(state, usable, ~usable)
    settings = Settings(
        **step_size.first(dim),
        inverse_mass_matrix=metric.first(state.logdensity_grad),
        friction=friction.SEARCH_FRICTION,
        retries=0,
        max_energy_error=retries.first_limit(metropolis, dim),
        num_integration_steps=1,
    )
    stage, nothing = xp.where(budget == 0, DONE, SEARCH), Window(0, 0, 1)
    plan = Plan(
        stage, nothing, settings, step_size.SEARCHING, 0.0, 1, budget, 0, False, may_restart
    )
    return state, typed(windows.first(plan, count, dim), state.position.dtype)


def decide(plan: Plan, seen: Review) -> Plan:
    """Choose the next stage, and let its parts plan its window."""
    plan = plan._replace(lag=seen.lag, windows=plan.windows + 1, is_settled=_is_settled(plan, seen))

    def successor(stage: Stage) -> Array:
        return xp.where(windows.is_spent(plan), DONE, stage.then(plan, seen)).astype(xp.int32)

    def planned(stage: Stage) -> Plan:
        new = functools.reduce(lambda so_far, part: part(so_far, seen), stage.parts, plan)
        return typed(new, plan.settings.step_size.dtype)

    index = switch(plan.stage, [functools.partial(successor, stage) for stage in SCHEDULE])
    new = switch(index, [functools.partial(planned, stage) for stage in SCHEDULE])
    return new._replace(stage=index)


def close_window(chains: Chains, plan: Plan, ensemble: Ensemble) -> tuple[Any, Plan, Mixing]:
    """Turn a finished window into the states and the plan for the next, or for sampling."""
    with jax.default_matmul_precision("highest"):
        seen = review(chains, plan, ensemble)
    state = restart.cool(restart.regroup(chains.state, plan, seen))
    cost = seen.lag * seen.rates.gradients / plan.settings.num_integration_steps
    mixing = Mixing(cost, seen.is_curved, xp.any(restart.negligible(plan, seen)))
    return state, decide(plan, seen), mixing
