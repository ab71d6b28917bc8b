"""Positions are pytrees; the schemes work on one flat vector."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaul_jax.core.types import LogDensityFn, PyTree, Vector


def as_floats(position: PyTree) -> PyTree:
    """Make every leaf a floating array. Floating leaves keep their dtype."""

    def convert(path: Any, leaf: Any) -> Array:
        numeric = isinstance(leaf, int | float | Array) or (
            isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OUSMm"
        )
        if numeric and jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return jnp.asarray(leaf, jnp.result_type(leaf))
        if numeric and jnp.issubdtype(jnp.result_type(leaf), jnp.integer):
            return jnp.asarray(leaf, float)
        kind = getattr(leaf, "dtype", type(leaf).__name__)
        raise TypeError(f"position{jax.tree_util.keystr(path)} must hold real numbers; got {kind}")

    floats = jax.tree.map_with_path(convert, position)
    if size(floats) == 0:
        raise ValueError("the position is empty; it must hold at least one number")
    return floats


def size(position: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(position))


def working_dtype(position: PyTree) -> np.dtype:
    """The dtype that arithmetic is done in: float64 if any leaf is, else float32."""
    wide = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(position))
    return np.dtype(np.float64 if wide else np.float32)


def flatten(position: PyTree) -> Vector:
    """Join the leaves, in the order that `ravel_pytree` and BlackJAX's metrics use."""
    dtype = working_dtype(position)
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(position)])


def unflatten(vector: Any, like: PyTree) -> PyTree:
    """Undo `flatten` on the last axis, giving each leaf the shape and dtype it has in `like`."""
    leaves, structure = jax.tree.flatten(like)
    pieces, start = [], 0
    for leaf in leaves:
        stop = start + math.prod(leaf.shape)
        piece = vector[..., start:stop].reshape((*vector.shape[:-1], *leaf.shape))
        pieces.append(piece.astype(leaf.dtype, copy=False))
        start = stop
    return jax.tree.unflatten(structure, pieces)


def scalar_logdensity(value: Any) -> Array:
    """Check what a log-density returned."""
    if not isinstance(value, int | float | np.ndarray | np.generic | Array):
        shapes = jax.tree.map(np.shape, value)
        raise TypeError(
            f"logdensity_fn must return one scalar; it returned a {type(value).__name__} "
            f"with shapes {shapes}"
        )
    if np.shape(value) != ():
        raise ValueError(
            f"logdensity_fn must return one scalar; it returned shape {np.shape(value)}. "
            "Sum its terms with jnp.sum."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("logdensity_fn must return a real scalar; it returned a complex one")
    return jnp.asarray(value, working_dtype(jnp.asarray(value)))


def evaluate(logdensity_fn: LogDensityFn, position: PyTree) -> tuple[Array, PyTree]:
    """The log-density and its gradient."""
    return jax.value_and_grad(lambda x: scalar_logdensity(logdensity_fn(x)))(position)
