"""Chains that are caught far below the others start again from the best one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float


def copy_best(state: Any, merit: Float[Array, " chain"], replaced: Bool[Array, " chain"]) -> Any:
    """Move the `replaced` chains to the chain of highest merit. Each keeps its own momentum."""
    number = jnp.arange(len(merit))
    # Reductions, since argmax would gather every chain onto each device.
    is_best = number == jnp.min(jnp.where(merit < jnp.max(merit), len(merit), number))

    def copy(leaf: Array) -> Array:
        shape = (-1,) + (1,) * (leaf.ndim - 1)
        best = jnp.sum(jnp.where(is_best.reshape(shape), leaf, 0), axis=0, keepdims=True)
        return jnp.where(replaced.reshape(shape), best, leaf)

    moved = {name: getattr(state, name) for name in ("position", "logdensity", "logdensity_grad")}
    return state._replace(**jax.tree.map(copy, moved))


def find_negligible(
    level: Float[Array, " chain"],
    x: Float[Array, "chain record dim"],
    g: Float[Array, "chain record dim"],
) -> tuple[Array, Array]:
    """Each chain's log mass, and whether its mode is negligible beside the best.

    The mass is the mean log-density plus the log volume that the chain's own whitened positions
    and gradients imply. A low, wide mode therefore stays, and shows in R-hat.
    """
    x_var, g_var = jnp.sum(x**2, axis=1), jnp.sum(g**2, axis=1)
    log_ratio = jnp.clip(jnp.log(x_var) - jnp.log(g_var), -40, 40)
    volume = jnp.sum(jnp.where((x_var > 0) & (g_var > 0), log_ratio, 0), axis=1) / 4
    mass = level + volume
    margin = 10 + 3 * x.shape[2] ** 0.5
    best_level = jnp.max(jnp.where(mass == jnp.max(mass), level, -jnp.inf))
    return mass, (mass < jnp.max(mass) - margin) & (level < best_level - margin)
