"""Products and indexing on the last axis, in the way that suits NumPy or XLA."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_PRECISIONS = lax.Precision.DEFAULT, lax.Precision.HIGHEST


def product(subscripts: str, *operands: Array) -> Array:
    """`einsum` in the operands' full precision, whatever default the user has set.

    A CPU always works so. Asked for it, XLA there takes up to ten times as long (JAX 0.12).
    """
    plain, full = (functools.partial(jnp.einsum, subscripts, precision=p) for p in _PRECISIONS)
    return lax.platform_dependent(*operands, cpu=plain, default=full)


def times(vector: Any, matrix: Any) -> Any:
    if isinstance(vector, np.ndarray):  # row by row, or rounding would depend on their number
        return (vector[..., None, :] @ matrix)[..., 0, :]
    return product("...r,rc->...c", vector, matrix)


def times_transposed(vector: Any, matrix: Any) -> Any:
    if isinstance(vector, np.ndarray):
        return times(vector, matrix.T)
    # Fused with its inputs, the product would not be vectorised.
    vector, matrix = lax.optimization_barrier((vector, matrix))
    return product("rc,...c->...r", matrix, vector)


def _at(vector: Array, indices: Array, action: str, *values: Array) -> Array:
    options = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return getattr(vector.at[..., indices], action)(*values, **options)


def take(vector: Any, indices: Any) -> Any:
    if isinstance(vector, np.ndarray):  # indexing would give columns first, which slows later sums
        return np.take(vector, indices, axis=-1)
    return _at(vector, indices, "get")


def put(vector: Any, indices: Any, values: Any) -> Any:
    if not isinstance(vector, np.ndarray):
        return _at(vector, indices, "set", values)
    vector = vector.copy()
    vector[..., indices] = values
    return vector


def add(vector: Array, indices: Array, values: Array) -> Array:
    return _at(vector, indices, "add", values)
