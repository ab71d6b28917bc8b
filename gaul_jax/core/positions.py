"""Positions are pytrees; the schemes work on one flat vector."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaul_jax.core import tracing
from gaul_jax.core.checks import check_unmasked
from gaul_jax.core.types import LogDensityFn, PyTree, Vector

# Forward mode takes a pass for each coordinate, all at once: here 8 MB for each vector of a chain.
_MAX_FORWARD_DIM = 1000
_ROUNDINGS = 16  # what another order of summing may change a log-density by


def as_floats(position: PyTree) -> PyTree:
    """Make every leaf a floating array. Floating leaves keep their dtype."""

    def convert(path: Any, leaf: Any) -> Array:
        check_unmasked(f"position{jax.tree_util.keystr(path)}", leaf)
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
    """The log-density and its gradient: in reverse mode, or in forward mode where JAX has none."""
    if isinstance(logdensity_fn, _WithGradient):  # which spares JAX the tracing of a derivative
        return logdensity_fn.value_and_grad(position)

    def logdensity(x: PyTree) -> Array:
        with tracing.afresh():
            return scalar_logdensity(logdensity_fn(x))

    try:
        return jax.value_and_grad(logdensity)(position)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
    return _evaluate_forward(logdensity, jax.tree.map(jnp.asarray, position))


def _evaluate_forward(logdensity: LogDensityFn, position: PyTree) -> tuple[Array, PyTree]:
    if size(position) > _MAX_FORWARD_DIM:
        raise ValueError(
            "logdensity_fn has a while_loop, or a fori_loop of traced length, which JAX can "
            "differentiate in forward mode alone. That takes a pass for each coordinate, which is "
            f"too dear for {size(position):,}; the limit is {_MAX_FORWARD_DIM:,}. Give the loop a "
            "fixed length, with lax.scan, or give it a jax.custom_vjp."
        )

    def twice(x: Vector) -> tuple[Array, Array]:
        value = logdensity(unflatten(x, position))
        return value, value

    gradient, value = jax.jacfwd(twice, has_aux=True)(flatten(position))
    return value, unflatten(gradient, position)


@dataclasses.dataclass(frozen=True, eq=False)
class _WithGradient:
    value_and_grad: Callable[[PyTree], tuple[Array, PyTree]]

    def __call__(self, position: PyTree) -> Array:
        @jax.custom_jvp
        def logdensity(position: PyTree) -> Array:
            return self.value_and_grad(position)[0]

        @logdensity.defjvp
        def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
            value, gradient = self.value_and_grad(*primals)
            return value, jnp.sum(flatten(gradient) * flatten(tangents[0])).astype(value.dtype)

        return logdensity(position)


def with_gradient(value_and_grad: Callable[[PyTree], tuple[Array, PyTree]]) -> LogDensityFn:
    """A log-density whose gradient is given, and not derived. Both have the position's dtypes."""
    return _WithGradient(value_and_grad)


def agree(logdensity: Any, other: Any) -> Any:
    """Whether two evaluations at one point differ by no more than rounding."""
    eps = float(jnp.finfo(other.dtype).eps)
    return abs(logdensity - other) <= eps**0.5 + _ROUNDINGS * eps * abs(other)
