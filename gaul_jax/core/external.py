"""Functions and log-densities that are computed outside JAX, for use in its programs."""

import contextlib
import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.buffer_callback import Buffer, buffer_callback
from jax.typing import DTypeLike

from gaul_jax.core import host
from gaul_jax.core.positions import with_gradient
from gaul_jax.core.tracing import Reentrant
from gaul_jax.core.types import LogDensityFn, PyTree

_OVERFLOWED = "must not contain infs or NaNs"  # how SciPy refuses what has overflowed on the way


def function(
    compute: Callable[[PyTree], PyTree], like: PyTree, *, is_reentrant: bool = False
) -> Callable[[PyTree], PyTree]:
    """`compute`, which takes and gives NumPy arrays, as a JAX function that has no derivative.

    Its results must have the structure and shapes of `like`, and get its dtypes. Unless it
    `is_reentrant` it is never called twice at once, and may reuse the arrays that it returns.
    """
    lock = contextlib.nullcontext() if is_reentrant else threading.Lock()

    def copied(inputs: PyTree) -> PyTree:
        with lock:
            return jax.tree.map(np.array, compute(inputs))

    def call(inputs: PyTree) -> PyTree:
        if jax.default_backend() != "cpu":
            return host.call(copied, like, inputs)
        leaves, structure = jax.tree.flatten(inputs)
        types, wanted = jax.tree.flatten(jax.eval_shape(lambda tree: tree, like))

        def in_place(_: object, outputs: list[Buffer], *given: Buffer) -> None:
            """A CPU lends its buffers, in a tenth of the time that `pure_callback` takes."""
            position = jax.tree.unflatten(structure, [np.asarray(x).copy() for x in given])
            with lock, np.errstate(all="ignore"):
                found = jax.tree.leaves(compute(position))
                for output, x in zip(outputs, found, strict=True):
                    np.asarray(output)[...] = x

        lent = buffer_callback(Reentrant(in_place), types, vmap_method="sequential")
        return jax.tree.unflatten(wanted, lent(*leaves))

    return call


def logdensity(
    value_and_grad: Callable[[PyTree], tuple[PyTree, PyTree]],
    like: PyTree,
    dtype: DTypeLike,
    *,
    is_reentrant: bool = False,
) -> LogDensityFn:
    """A log-density of that `dtype` over positions `like` this one, from NumPy code.

    The code is called once for a value and its gradient, and only at finite positions. Where
    its arithmetic or linear algebra fails, they are NaN. Any other error ends the program.
    """
    unknown = np.full((), np.nan, dtype), jax.tree.map(lambda x: np.full_like(x, np.nan), like)

    def compute(position: PyTree) -> tuple[PyTree, PyTree]:
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(position)):
            return unknown
        try:
            return value_and_grad(position)
        except (ArithmeticError, np.linalg.LinAlgError):
            return unknown
        except ValueError as error:
            if _OVERFLOWED not in str(error):
                raise
            return unknown

    return with_gradient(function(compute, unknown, is_reentrant=is_reentrant))
