"""Starting points: scattered around the user's position, where density and gradient are finite."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gaul_jax.adaptation.chains import Ensemble, map_chains
from gaul_jax.core.noise import Seed, normal_pairs
from gaul_jax.core.positions import evaluate
from gaul_jax.core.types import LogDensityFn, Vector
from gaul_jax.kernels.metropolis import MetropolisState
from gaul_jax.kernels.splitting import GAULState

MAX_TRIES = 100
SUPERCHAINS = 16
MIN_NESTED_CHAINS = 4 * SUPERCHAINS
_RADIUS = 2.0
_DROP = 1000.0  # in log-density, for each dimension


def superchain(chain: Any, chains: int) -> Any:
    """Many chains start in groups, each from one point, as nested R-hat requires."""
    return chain % SUPERCHAINS if chains >= MIN_NESTED_CHAINS else chain


def _offset(uniform: Vector, attempt: Array, is_inside: Array) -> Vector:
    """None for the first and last tries, and uniform on (−2, 2) for the second.

    Later tries come nearer to a centre that is inside the support. Around one that is not, they
    cycle through nearer, positive and farther.
    """
    level, kind = (attempt - 1) // 5, (attempt - 1) % 5
    nearer = 0.4 ** level.astype(uniform.dtype)
    size = jnp.where(kind == 4, nearer**-0.5, jnp.where(kind == 0, 1, nearer))
    size = jnp.where(is_inside, 0.6 ** (attempt - 1).astype(uniform.dtype), size)
    offset = jnp.where(kind == 3, jnp.abs(uniform), uniform) * _RADIUS * size
    return jnp.where((attempt == 0) | (attempt == MAX_TRIES - 1), 0, offset)


def is_usable(state: Any) -> Array:
    return jnp.isfinite(state.logdensity) & jnp.isfinite(state.logdensity_grad).all(axis=-1)


def scatter(
    logdensity_fn: LogDensityFn, ensemble: Ensemble, seed: Seed, centre: Vector
) -> tuple[Any, Array]:
    """Each chain's state, and the gradients that it took to find it.

    A point far below the centre is passed over, since coming down an exponential wall is slow.
    """
    dim, dtype = centre.size, centre.dtype
    slots = jnp.arange(dim + 1)
    logdensity = jax.eval_shape(lambda x: evaluate(logdensity_fn, x)[0], centre)

    def find(chain: Array) -> tuple[Any, Array]:
        owners = jnp.stack([superchain(chain, ensemble.layout.particles), chain])[:, None]

        def attempt(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            _, tries, floor = carry
            pairs = normal_pairs(seed, 2 * tries + jnp.arange(2)[:, None], owners, slots[None, :])
            uniform = lax.erf(pairs.real.astype(dtype) * 0.5**0.5)
            position = centre + _offset(uniform[0, :dim], tries, floor > -jnp.inf)
            p, q = pairs[1, :dim].real.astype(dtype), pairs[1, :dim].imag.astype(dtype)
            found = state(position, p, q, uniform[1, dim], *evaluate(logdensity_fn, position))
            lowest = found.logdensity - 10 * jnp.abs(found.logdensity) - _DROP * dim
            return found, tries + 1, jnp.where((tries == 0) & is_usable(found), lowest, floor)

        def goes_on(carry: tuple[Any, Array, Array]) -> Array:
            found, tries, floor = carry
            is_good = is_usable(found) & (found.logdensity >= floor) & (tries > 1)
            return ~is_good & (tries < MAX_TRIES)

        nothing = jnp.full((), -jnp.inf, logdensity.dtype)
        unusable = state(centre, centre, centre, centre[0], nothing, centre)
        return lax.while_loop(goes_on, attempt, (unusable, jnp.int32(0), nothing))[:2]

    def state(position: Vector, p: Vector, q: Vector, u: Array, value: Array, grad: Vector) -> Any:
        if ensemble.metropolis:
            return MetropolisState(position, p, u, value, grad, jnp.array(True))
        return GAULState(position, p, q, value, grad, jnp.array(True))

    def find_block(ids: Array) -> tuple[Any, Array]:
        states, tries = map_chains(find, ids)
        return states, jnp.full_like(tries, tries.max())

    return ensemble.over_blocks(find_block)
