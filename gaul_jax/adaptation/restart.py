"""Chains that are caught far below the others start again from the best one."""

from typing import Any

import jax
from jax import Array
from jaxtyping import Bool, Float

from gaul_jax.adaptation.arrays import xp


def copy_best(state: Any, merit: Float[Array, " chain"], replaced: Bool[Array, " chain"]) -> Any:
    """Move the `replaced` chains to the chain of highest merit. Each keeps its own momentum."""
    number = xp.arange(len(merit))
    # Reductions, since argmax would gather every chain onto each device.
    is_best = number == xp.min(xp.where(merit < xp.max(merit), len(merit), number))

    def copy(leaf: Array) -> Array:
        shape = (-1,) + (1,) * (leaf.ndim - 1)
        best = xp.sum(xp.where(is_best.reshape(shape), leaf, 0), axis=0, keepdims=True)
        return xp.where(replaced.reshape(shape), best, leaf)

    moved = {name: getattr(state, name) for name in ("position", "logdensity", "logdensity_grad")}
    return state._replace(**jax.tree.map(copy, moved))


def find_stranded(first: Array, last: Array, dim: int) -> Bool[Array, " chain"]:
    """Chains that are orders of magnitude below the best and not catching up, as on an exponential
    wall. They would spoil the pooled metric. The arguments are log-densities around a window."""
    best = xp.max(last)
    return (best - last > 10 * xp.abs(best) + 1000 * dim) & (best - last > (best - first) / 1000)


def find_negligible(
    level: Float[Array, " chain"],
    x: Float[Array, "chain record dim"],
    g: Float[Array, "chain record dim"],
) -> tuple[Array, Array]:
    """Each chain's log mass, and whether its mode is negligible beside the best.

    The mass is the mean log-density plus the log volume that the chain's own whitened positions
    and gradients imply. A low, wide mode therefore stays, and shows in R-hat.
    """
    x_var, g_var = xp.sum(x**2, axis=1), xp.sum(g**2, axis=1)
    log_ratio = xp.clip(xp.log(x_var) - xp.log(g_var), -40, 40)
    volume = xp.sum(xp.where((x_var > 0) & (g_var > 0), log_ratio, 0), axis=1) / 4
    mass = level + volume
    margin = 10 + 3 * x.shape[2] ** 0.5
    best_level = xp.max(xp.where(mass == xp.max(mass), level, -xp.inf))
    return mass, (mass < xp.max(mass) - margin) & (level < best_level - margin)
