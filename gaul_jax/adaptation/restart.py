"""Putting chains where another one is, by reductions: argmax would gather them on each device."""

import jax
from jax import Array
from jaxtyping import Bool, Shaped

from gaul_jax.core.arrays import xp
from gaul_jax.core.points import Points
from gaul_jax.kernels.states import State

_MAX_HEAT = 6.0  # of |p|² over its mean, for each √dim: four sds


def is_first_best(merit: Shaped[Array, " chain"]) -> Bool[Array, " chain"]:
    number = xp.arange(len(merit))
    return number == xp.min(xp.where(merit < xp.max(merit), len(merit), number))


def row(values: Shaped[Array, "chain ..."], is_chosen: Bool[Array, " chain"]) -> Array:
    return xp.sum(xp.where(is_chosen, values.T, 0).T, axis=0)


def where(is_new: Bool[Array, " chain"], new: Points, old: Points) -> Points:
    return jax.tree.map(lambda a, b: xp.where(is_new, a.T, b.T).T, new, old)


def copy_best(
    points: Points, merit: Shaped[Array, " chain"], replaced: Bool[Array, " chain"]
) -> Points:
    is_best = is_first_best(merit)
    return where(replaced, jax.tree.map(lambda leaf: row(leaf, is_best)[None], points), points)


def cool(state: State) -> State:
    """Drop the speed that a chain gained in falling toward the bulk."""
    dim = state.momentum.shape[1]
    heat = xp.sum(state.momentum**2, axis=1, keepdims=True) / (dim + _MAX_HEAT * dim**0.5)
    return state._replace(momentum=state.momentum / xp.sqrt(xp.maximum(heat, 1)))
