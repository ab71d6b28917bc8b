"""The warm-up, as a pure state machine: `begin`, then `advance` and `close_window` until done.

While searching, short windows act like a quasi-Newton method and carry the chains to the bulk.
While settling, windows grow until one is long enough, for its target, to trust.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax import Array

from gaul_jax.adaptation import restart, schedule, tuning
from gaul_jax.adaptation.arrays import xp
from gaul_jax.adaptation.chains import Chains, Ensemble, Settings, Window
from gaul_jax.adaptation.retries import adjusted_retries, unadjusted_retries
from gaul_jax.adaptation.review import Review, review
from gaul_jax.adaptation.start import is_usable
from gaul_jax.adaptation.step_size import Steering, steering
from gaul_jax.core.noncentring import Noncentring

SEARCH, FIRST_SETTLE, SETTLE, DONE, RESHAPED = range(5)

# Each pair is for a Gaussian, and then what the worst misfit adds.
_POINTS, _MORE_POINTS = 30, 220  # independent ones, in the last window
_THINNING, _MORE_THINNING = 1.2, 0.3  # steps per draw, over the lag
_MAX_TAILS, _MAX_STRAIGHTENED_TAILS, _MAX_THINNING = 2, 2.5, 256
_MEMORY = 0.75  # a window may miss the slow part of a posterior that an earlier one visited
_HARD_LAG = 10  # beyond it, longer steps with more retries are the better bargain


class Plan(NamedTuple):
    """Everything that the chains share."""

    phase: Any
    window: Window
    settings: Settings
    steering: Steering
    lag: Any
    steps_per_draw: Any
    budget: Any
    windows: Any
    is_settled: Any


@contextlib.contextmanager
def plain_arithmetic() -> Iterator[None]:
    """Warm-up is written for JAX's default rules of promotion, whatever the user has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _typed(plan: Plan, dtype: Any) -> Plan:
    """The same dtypes every time, so that nothing compiles twice."""

    def cast(leaf: Any) -> Array:
        leaf = xp.asarray(leaf)
        return leaf.astype({"f": dtype, "i": xp.int32, "b": bool}[leaf.dtype.kind])

    return jax.tree.map(cast, plan)


def begin(state: Any, budget: Array, metropolis: bool) -> tuple[Chains, Plan]:
    """`budget` is the steps per chain, or `schedule.AUTOMATIC`."""
    (count, dim), dtype = state.position.shape, state.position.dtype
    usable = is_usable(state)
    state = restart.copy_best(state, usable, ~usable)
    records = schedule.records_per_window(count, dim)
    plan = Plan(
        phase=xp.where(budget == 0, DONE, SEARCH),
        window=schedule.next_window(0, schedule.search_length(count, dim), budget, records),
        settings=tuning.first_settings(state.logdensity_grad, metropolis),
        steering=steering(True, False, metropolis),
        lag=0.0,
        steps_per_draw=8,
        budget=budget,
        windows=0,
        is_settled=False,
    )
    return Chains.around(state, records), _typed(plan, dtype)


def close_window(
    chains: Chains, plan: Plan, ensemble: Ensemble, is_judged: bool = False
) -> tuple[Chains, Plan]:
    """Turn a finished window into the plan for the next, or for sampling.

    Unadjusted steps are retried only if the draws will be judged. Elsewhere, divergences are all
    that tells the user of a funnel.
    """
    (count, records, dim), dtype = chains.positions.shape, chains.positions.dtype
    old, length, was_searching = plan.settings, plan.window.length, plan.phase == SEARCH
    is_reshaped, is_straightened = plan.phase == RESHAPED, old.noncentring is not None
    with jax.default_matmul_precision("highest"):
        straight = chains.straightened(old.noncentring)
        seen = review(straight, plan.window, old.inverse_mass_matrix, was_searching)
    step, windows = plan.window.first_step + length, plan.windows + 1

    is_at_rest = xp.all(seen.is_at_rest) & seen.has_moved
    has_arrived = is_at_rest & (seen.is_steady | (windows > schedule.MAX_SEARCH_WINDOWS // 3))
    out_of_time = schedule.search_is_over(windows, step, plan.budget)
    is_stranded = seen.is_stranded & (windows > 1)
    goes_back = seen.is_far_off & (length < 400) & ~is_reshaped
    searching = (
        xp.where(was_searching, ~has_arrived | xp.any(is_stranded), goes_back) & ~out_of_time
    )
    replaced = seen.is_negligible & xp.where(was_searching, out_of_time, seen.is_at_rest)
    replaced |= is_stranded

    repeats = old.num_integration_steps
    lag = xp.maximum(seen.lag * repeats, _MEMORY * plan.lag)  # in integration steps
    difficulty = xp.minimum(4 * seen.misfit, 1)
    more_points = _MORE_POINTS if ensemble.metropolis else _MORE_POINTS / 3  # no retries to tune
    if is_straightened:  # what is left of a funnel takes a while to show
        more_points *= xp.clip(seen.spread, 1, _MAX_TAILS)
    needed = lag * xp.maximum((_POINTS + more_points * difficulty) / count, 8)
    is_still = seen.is_still & (is_at_rest | (length > 200)) & ~xp.any(replaced)
    awaits_retries = ensemble.metropolis & (old.retries == 0) & (seen.rates.divergent > 0)
    starts_over = was_searching | is_reshaped
    is_settled = ~starts_over & is_still & (length * repeats >= needed) & ~awaits_retries
    done = schedule.is_spent(step, plan.budget) | ((plan.budget == schedule.AUTOMATIC) & is_settled)

    is_batched = ensemble.layout.block_size > 1
    if ensemble.metropolis:
        retries = adjusted_retries(old, seen, count * length.astype(dtype), is_batched)
        retries = xp.where((plan.phase == SETTLE) | done, retries, old.retries)
    else:
        retries = unadjusted_retries(seen, searching, is_allowed=is_judged and not is_batched)
    retries = xp.where(done, xp.maximum(retries, 0), retries)
    is_hard = (retries > 0) & (seen.rates.rescued > 0) & (lag > _HARD_LAG)
    is_hard &= not (is_batched or is_straightened)
    stage = {"was_searching": starts_over, "searching": searching, "done": done}
    settings = tuning.next_settings(
        chains, old._replace(retries=retries), seen, ensemble.metropolis, **stage, is_hard=is_hard
    )
    first = xp.where(
        searching, schedule.search_length(count, dim), schedule.first_length(count, dim)
    )
    longer = schedule.longer(length * repeats, needed, seen.is_moving)
    wanted = xp.where(starts_over | searching, first, longer // settings.num_integration_steps)
    window = schedule.next_window(step, wanted, plan.budget, records)
    tails = _tails(seen, is_hard & ensemble.metropolis, is_straightened)
    thinning = xp.minimum(tails * lag * (_THINNING + _MORE_THINNING * difficulty), _MAX_THINNING)
    plan = Plan(
        phase=xp.select([done, searching, starts_over], [DONE, SEARCH, FIRST_SETTLE], SETTLE),
        window=window,
        settings=settings,
        steering=steering(searching, is_hard, ensemble.metropolis),
        lag=xp.where((plan.phase == SETTLE) & seen.is_steady & ~seen.is_cold, lag, 0),
        steps_per_draw=xp.maximum(xp.nan_to_num(xp.ceil(thinning / repeats)), 1).astype(xp.int32),
        budget=plan.budget,
        windows=windows,
        is_settled=is_settled,
    )
    merit = xp.where(xp.any(is_stranded), chains.state.logdensity, seen.log_mass)
    state = _cooled(restart.copy_best(chains.state, merit, replaced))
    chains = chains._replace(state=state, log_multiplier=xp.zeros_like(chains.log_multiplier))
    return chains, _typed(plan, dtype)


def reshaped(plan: Plan, noncentring: Noncentring | None) -> Plan:
    """For `close_window`, which then reviews the window in the new coordinates."""
    plan = plan._replace(phase=RESHAPED, settings=plan.settings._replace(noncentring=noncentring))
    return _typed(plan, plan.settings.step_size.dtype)


def _tails(seen: Review, is_hard: Array, is_straightened: bool) -> Array:
    """A funnel's rare visits to its neck take this much longer than the lag shows."""
    if is_straightened:
        return xp.clip(seen.spread**2, 1, _MAX_STRAIGHTENED_TAILS)
    return xp.where(is_hard, xp.clip(seen.spread, 1, _MAX_TAILS), 1)


def _cooled(state: Any) -> Any:
    """Drop the speed that a chain gained in falling toward the bulk."""
    dim = state.momentum.shape[1]
    heat = xp.sum(state.momentum**2, axis=1, keepdims=True) / (dim + 6 * dim**0.5)
    return state._replace(momentum=state.momentum / xp.sqrt(xp.maximum(heat, 1)))
