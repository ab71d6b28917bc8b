"""Whether to retry unstable steps, how many levels deep, and above which energy error."""

from jax import Array

from gaul_jax.adaptation.plan import Plan
from gaul_jax.adaptation.review import Review
from gaul_jax.core.arrays import xp
from gaul_jax.kernels.retries import MAX_RETRIES

_USELESS = -1  # to the kernel, the same as none
FIRST_LEVELS, _MORE_LEVELS = 4, 2  # steps 256 times as short reach all but the deepest necks
_UNSTABLE_IN_BATCH = 0.05  # of steps; batched chains all pay for a retry, so they need more cause
_CHEAP, _COSTLY = 10, 50  # gradients for an integration step
_FAIR_TRIAL, _MIN_RESCUED = 30, 0.05  # unstable steps, and the share that retries must save
_RETRY_ERROR, _HARD_RETRY_ERROR = 6.0, 2.0  # a slow or a rough target loses more by a rejection
# Without Metropolis: the least limit on the energy error, and its ratio to the typical error.
# A retry biases the draws less than an undone step does, so it is called on sooner.
_UNDO_LIMIT, _RETRY_LIMIT = (4.0, 10.0), (1.5, 5.0)
_SEARCH_ERROR = 10.0  # plus √dim, as the error of a stable step grows


def first_limit(metropolis: bool, dim: int) -> float:
    return _RETRY_ERROR if metropolis else _SEARCH_ERROR + dim**0.5


def _are_failing(plan: Plan, seen: Review) -> Array:
    """At great cost, as at a jump in the density, which no shorter step gets over."""
    extra = seen.rates.gradients / plan.settings.num_integration_steps - 1
    unstable = seen.rates.unstable
    return (seen.rates.rescued < _MIN_RESCUED * unstable) & (extra > _COSTLY * unstable)


def _had_a_fair_trial(plan: Plan, seen: Review) -> Array:
    return seen.rates.unstable * seen.chains * plan.window.length >= _FAIR_TRIAL


def _adjusted_levels(plan: Plan, seen: Review) -> Array:
    retries, rates = plan.settings.retries, seen.rates
    # On a curved target unstable steps may exist, too rare for warm-up to meet.
    is_needed = rates.unstable > _UNSTABLE_IN_BATCH if seen.ensemble.is_batched else seen.is_curved
    first = xp.where(is_needed | (rates.divergent > 0), FIRST_LEVELS, 0)

    cost = rates.gradients / plan.settings.num_integration_steps
    is_useless = _are_failing(plan, seen) & _had_a_fair_trial(plan, seen)
    goes_deeper = (rates.rescued > 0) & (cost < _CHEAP)
    change = xp.where(cost > _COSTLY, -1, _MORE_LEVELS * goes_deeper)
    later = xp.where(is_useless, _USELESS, xp.clip(retries + change, FIRST_LEVELS, MAX_RETRIES))
    return xp.where(retries > 0, later, xp.where(retries == 0, first, retries))


def tune(plan: Plan, seen: Review) -> Plan:
    if seen.ensemble.metropolis:
        limit = xp.where(seen.is_hard | seen.is_rough, _HARD_RETRY_ERROR, _RETRY_ERROR)
        return plan.with_settings(retries=_adjusted_levels(plan, seen), max_energy_error=limit)
    # On a Gaussian the plain step is exact. Where nobody judges the draws, divergences are all
    # that tells the user of a funnel, and retries would hide them.
    is_on = seen.is_curved & (seen.ensemble.is_judged and not seen.ensemble.is_batched)
    least, ratio = xp.where(is_on, xp.array(_RETRY_LIMIT), xp.array(_UNDO_LIMIT))
    limit = xp.maximum(least, ratio * seen.rates.error)
    return plan.with_settings(retries=is_on * FIRST_LEVELS, max_energy_error=limit)


def finish(plan: Plan, _: Review) -> Plan:
    return plan.with_settings(retries=xp.maximum(plan.settings.retries, 0))


def are_awaited(plan: Plan, seen: Review) -> Array:
    """Steps diverged, and it is not yet known whether retries can save them."""
    is_untried = (plan.settings.retries == 0) & (seen.rates.divergent > 0)
    is_doubtful = _are_failing(plan, seen) & ~_had_a_fair_trial(plan, seen)
    return seen.ensemble.metropolis & (is_untried | is_doubtful)
