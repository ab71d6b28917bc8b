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


def superchain(chain: Any, chains: int) -> Any:
    """Many chains start in groups, each from one point, as nested R-hat requires."""
    return chain % SUPERCHAINS if chains >= MIN_NESTED_CHAINS else chain


def _offset(uniform: Vector, attempt: Array) -> Vector:
    """Uniform on (−2, 2) at first. Later tries cycle through nearer, positive and farther."""
    level, kind = attempt // 5, attempt % 5
    nearer = 0.4 ** level.astype(uniform.dtype)
    size = jnp.where(kind == 4, nearer**-0.5, jnp.where(kind == 0, 1, nearer))
    offset = jnp.where(kind == 3, jnp.abs(uniform), uniform) * _RADIUS * size
    return jnp.where(attempt == MAX_TRIES - 1, 0, offset)


def is_usable(state: Any) -> Array:
    return jnp.isfinite(state.logdensity) & jnp.isfinite(state.logdensity_grad).all(axis=-1)


def scatter(
    logdensity_fn: LogDensityFn, ensemble: Ensemble, seed: Seed, centre: Vector
) -> tuple[Any, Array]:
    """Each chain's state, and the gradients that it took to find it."""
    dim, dtype = centre.size, centre.dtype
    slots = jnp.arange(dim + 1)
    logdensity = jax.eval_shape(lambda x: evaluate(logdensity_fn, x)[0], centre)

    def find(chain: Array) -> tuple[Any, Array]:
        owners = jnp.stack([superchain(chain, ensemble.layout.particles), chain])[:, None]

        def attempt(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            tries = carry[1]
            pairs = normal_pairs(seed, 2 * tries + jnp.arange(2)[:, None], owners, slots[None, :])
            uniform = lax.erf(pairs[0].real.astype(dtype) * 0.5**0.5)
            position = centre + _offset(uniform[:dim], tries)
            p, q = pairs[1, :dim].real.astype(dtype), pairs[1, :dim].imag.astype(dtype)
            u = lax.erf(pairs[1, dim].real.astype(dtype) * 0.5**0.5)
            return state(position, p, q, u, *evaluate(logdensity_fn, position)), tries + 1

        def goes_on(carry: tuple[Any, Array]) -> Array:
            return ~is_usable(carry[0]) & (carry[1] < MAX_TRIES)

        nothing = jnp.full((), jnp.nan, logdensity.dtype)
        unusable = state(centre, centre, centre, centre[0], nothing, centre)
        return lax.while_loop(goes_on, attempt, (unusable, jnp.int32(0)))

    def state(position: Vector, p: Vector, q: Vector, u: Array, value: Array, grad: Vector) -> Any:
        if ensemble.metropolis:
            return MetropolisState(position, p, u, value, grad, jnp.array(True))
        return GAULState(position, p, q, value, grad, jnp.array(True))

    def find_block(ids: Array) -> tuple[Any, Array]:
        states, tries = map_chains(find, ids)
        return states, jnp.full_like(tries, tries.max())

    return ensemble.over_blocks(find_block)
