"""Functions and log-densities that are computed outside JAX, for use in its programs."""

import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import DTypeLike

from gaul_jax.core import host
from gaul_jax.core.positions import with_gradient
from gaul_jax.core.types import LogDensityFn, PyTree

_OVERFLOWED = "must not contain infs or NaNs"  # how SciPy refuses what has overflowed on the way


def function(compute: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """`compute`, which takes and gives NumPy arrays, as a JAX function that has no derivative.

    Its results must have the structure and shapes of `like`, and get its dtypes. It is never
    called twice at once, and may reuse the arrays that it returns.
    """
    lock = threading.Lock()

    def alone(inputs: PyTree) -> PyTree:
        with lock:
            return jax.tree.map(np.array, compute(inputs))

    return lambda inputs: host.call(alone, like, inputs)


def logdensity(
    value_and_grad: Callable[[PyTree], tuple[PyTree, PyTree]], like: PyTree, dtype: DTypeLike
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

    return with_gradient(function(compute, unknown))
