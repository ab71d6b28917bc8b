"""Whether to retry unstable steps, and how many levels deep."""

import jax.numpy as jnp
from jax import Array

from gaul_jax.adaptation.chains import Tally
from gaul_jax.kernels.retries import MAX_RETRIES

USELESS = -1  # to the kernel, the same as none
_FIRST_LEVELS = 4
_UNSTABLE = 0.01  # of steps
_CHEAP, _COSTLY = 10, 50  # gradients a step


def next_retries(
    retries: Array, rates: Tally, steps: Array, is_curved: Array, is_batched: bool
) -> Array:
    """`steps` is over all chains. Batched chains all pay for a retry, so they need more cause."""
    if is_batched:
        is_needed = (rates.divergent > 0) | (rates.unstable > 5 * _UNSTABLE)
    else:
        is_needed = (rates.divergent > 0) | (rates.unstable > jnp.where(is_curved, 0, _UNSTABLE))
    # No shorter step gets over a jump in the density.
    is_useless = (rates.unstable * steps >= 30) & (rates.rescued < rates.unstable / 10)
    goes_deeper = (rates.rescued > 0) & (rates.gradients < _CHEAP)
    change = jnp.select([rates.gradients > _COSTLY, goes_deeper], [-1, 2], 0)
    deeper = jnp.where(is_useless, USELESS, jnp.clip(retries + change, _FIRST_LEVELS, MAX_RETRIES))
    return jnp.select([retries > 0, (retries == 0) & is_needed], [deeper, _FIRST_LEVELS], retries)
