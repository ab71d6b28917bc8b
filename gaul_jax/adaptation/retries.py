"""Whether to retry unstable steps, and how many levels deep."""

from jax import Array

from gaul_jax.adaptation.arrays import xp
from gaul_jax.adaptation.chains import Settings
from gaul_jax.adaptation.review import Review
from gaul_jax.kernels.retries import MAX_RETRIES

_USELESS = -1  # to the kernel, the same as none
_FIRST_LEVELS = 4
_UNSTABLE = 0.01  # of steps
_CURVED = 0.05  # a misfit beyond which unstable steps may exist, too rare for warm-up to meet
_EDGE = 0.25  # of steps: when more leave the support, that explains the misfit
_CHEAP, _COSTLY = 10, 50  # gradients for an integration step


def _is_curved(seen: Review) -> Array:
    return (seen.misfit > _CURVED) & (seen.rates.outside < _EDGE)


def adjusted_retries(old: Settings, seen: Review, steps: Array, is_batched: bool) -> Array:
    """`steps` is over all chains. Batched chains all pay for a retry, so they need more cause."""
    retries, rates = old.retries, seen.rates
    if is_batched:
        is_needed = rates.unstable > 5 * _UNSTABLE
    else:
        is_needed = (rates.unstable > _UNSTABLE + 3 / steps) | _is_curved(seen)
    first = xp.where(is_needed | (rates.divergent > 0), _FIRST_LEVELS, 0)

    # No shorter step gets over a jump in the density.
    cost = rates.gradients / old.num_integration_steps
    is_useless = (rates.unstable * steps >= 30) & (rates.rescued < rates.unstable / 20)
    is_useless &= cost - 1 > _COSTLY * rates.unstable
    goes_deeper = (rates.rescued > 0) & (cost < _CHEAP)
    change = xp.where(cost > _COSTLY, -1, 2 * goes_deeper)
    later = xp.where(is_useless, _USELESS, xp.clip(retries + change, _FIRST_LEVELS, MAX_RETRIES))
    return xp.where(retries > 0, later, xp.where(retries == 0, first, retries))


def unadjusted_retries(seen: Review, searching: Array, is_allowed: bool) -> Array:
    """None on a Gaussian, where the plain step is exact whatever its energy error."""
    return xp.where(_is_curved(seen) & ~searching & is_allowed, _FIRST_LEVELS, 0)
