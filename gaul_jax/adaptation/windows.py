"""How long the windows are, when there have been enough, and the steps in a draw."""

import math
from typing import Any

from jax import Array

from gaul_jax.adaptation.chains import Window
from gaul_jax.adaptation.metric import MAX_DENSE_DIM
from gaul_jax.adaptation.plan import AUTOMATIC, Plan
from gaul_jax.adaptation.review import Review
from gaul_jax.core.arrays import xp
from gaul_jax.core.checks import check_count

MAX_STEPS = 12_000  # without a budget; about what NUTS's warm-up spends on a hard posterior
_MAX_BUDGET = 2**29  # so that the schedule's arithmetic fits in int32
_MAX_WINDOW = MAX_STEPS // 3
_SEARCH_SHARE, _LAST_SHARE = 0.4, 6  # of a budget: 40% may search, and a sixth settles the step
_MAX_SEARCH_WINDOWS = 60  # a start 300 sd away at scales from 10⁻⁶ to 10⁶ takes up to 20
# The least steps in a window, its least points over all chains, and its points for each dimension.
_SEARCH_SIZE, _TRIAL_SIZE = (12, 48, 0.75), (24, 128, 1.5)
_MIN_GROWTH, _MAX_GROWTH = 1.4, 3.0
_MARGIN = 1.3  # a window that falls just short must be followed by a longer one
_POINTS, _MORE_POINTS = 30, 220  # independent, in the last window: on a Gaussian, and at worst more
_UNADJUSTED_POINTS = 1 / 3  # of `_MORE_POINTS`: without Metropolis there are no levels to tune
_WORST_MISFIT = 0.25
_MIN_LAGS = 8  # in each chain, or the lag itself is unknown
# Steps per draw over the lag, for an ESS of a third of the draws; and what a unit of misfit adds,
# as rare tails do not show in a lag. Learned coordinates fit best in the bulk, and hide more.
_THINNING, _HIDING_THINNING = (0.7, 0.7), (1.1, 2.5)
_MARGIN_WORK = 2000  # the most steps times dimensions for that; large models have tighter scales
# Of draws that may be the last one again. A long step is rejected most in the tails, where a chain
# then sticks, and the lag does not show that either.
_REPEATED = 0.1
MAX_THINNING = 256  # so that a hopeless run ends, and warns
_UNTUNED_THINNING = 8
# A window's records: a few for each dimension of a dense metric, in memory linear in dimension.
_RECORDS = ((32, 512), (8192, 1024), (math.inf, 256))
_MIN_RECORDS = 32  # a chain, for the lag


def budget(name: str, steps: int | None) -> int:
    return AUTOMATIC if steps is None else check_count(name, steps, 0, _MAX_BUDGET)


def capacity(chains: int, dim: int) -> int:
    return max(_MIN_RECORDS, next(total for limit, total in _RECORDS if dim <= limit) // chains)


def _total(plan: Plan) -> Array:
    return xp.where(plan.budget == AUTOMATIC, MAX_STEPS, plan.budget)


def is_spent(plan: Plan, share: float = 1) -> Array:
    """Whether this share of the budget has gone, with the plan's window."""
    return plan.window.end >= (_total(plan) if share == 1 else share * _total(plan))


def is_in_reserve(plan: Plan) -> Array:
    """Whether only the last window, which settles the step, is left."""
    return plan.window.end >= _total(plan) - _total(plan) // _LAST_SHARE


def search_is_over(plan: Plan) -> Array:
    is_late = (plan.budget != AUTOMATIC) & is_spent(plan, _SEARCH_SHARE)
    return is_late | (plan.windows >= _MAX_SEARCH_WINDOWS)


def _next(plan: Plan, wanted: Any, chains: int, dim: int) -> Plan:
    """Fit a window into the budget. Its length is zero when that is spent."""
    left, reserve = _total(plan) - plan.window.end, _total(plan) // _LAST_SHARE
    length = xp.where(left - reserve < 2 * wanted, left - reserve, wanted)
    length = xp.where(left <= reserve, left, length).astype(xp.int32)
    stride = xp.maximum(-(-length // capacity(chains, dim)), 1)
    return plan._replace(window=Window(plan.window.end, length, stride))


def _length(size: tuple[int, int, float], chains: int, dim: int) -> int:
    steps, points, per_dim = size
    points = max(points, math.ceil(per_dim * min(dim, MAX_DENSE_DIM)))
    return max(steps, -(-points // max(chains, 2)))


def _sized(plan: Plan, size: tuple[int, int, float], chains: int, dim: int) -> Plan:
    return _next(plan, _length(size, chains, dim), chains, dim)


def first(plan: Plan, chains: int, dim: int) -> Plan:
    return _sized(plan._replace(steps_per_draw=_UNTUNED_THINNING), _SEARCH_SIZE, chains, dim)


def search(plan: Plan, seen: Review) -> Plan:
    return _sized(plan, _SEARCH_SIZE, seen.chains, seen.dim)


def trial(plan: Plan, seen: Review) -> Plan:
    return _sized(plan, _TRIAL_SIZE, seen.chains, seen.dim)


def is_too_short(seen: Review) -> Array:
    return seen.steps < _MIN_LAGS * seen.lag


def needed(seen: Review) -> Array:
    """The integration steps in a window that can be trusted."""
    # Learned coordinates look Gaussian where they were fitted, whatever they do in the tails.
    difficulty = xp.where(seen.is_straightened, 1, xp.minimum(seen.misfit / _WORST_MISFIT, 1))
    more = difficulty * _MORE_POINTS * (1 if seen.ensemble.metropolis else _UNADJUSTED_POINTS)
    return seen.lag * xp.maximum((_POINTS + more) / seen.chains, _MIN_LAGS)


def grow(plan: Plan, seen: Review) -> Plan:
    """Head for the length that is needed."""
    aim = xp.nan_to_num(_MARGIN * needed(seen))
    steps = xp.clip(aim, _MIN_GROWTH * seen.steps, _MAX_GROWTH * seen.steps)
    proposals = xp.minimum(steps, _MAX_WINDOW) // plan.settings.num_integration_steps
    return _next(plan, proposals, seen.chains, seen.dim)


def thin(plan: Plan, seen: Review) -> Plan:
    """Make the draws far enough apart to be worth keeping."""
    plain, hiding = (
        seen.lag * (least + more * seen.misfit) for least, more in (_THINNING, _HIDING_THINNING)
    )
    steps = plain + seen.is_straightened * xp.minimum(hiding - plain, _MARGIN_WORK / seen.dim)
    proposals = xp.ceil(xp.fmin(steps, MAX_THINNING) / plan.settings.num_integration_steps)
    sticks = seen.ensemble.metropolis & (1 - seen.rates.acceptance > _REPEATED)
    plan = plan._replace(window=Window(plan.window.end, 0, 1))
    return plan._replace(steps_per_draw=xp.maximum(proposals, 1 + sticks).astype(xp.int32))
