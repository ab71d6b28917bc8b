"""The log-density and its gradient at given points."""

import contextlib
import functools
import logging
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from gaul_jax.core import positions
from gaul_jax.core.points import Points
from gaul_jax.core.tracing import Computation
from gaul_jax.core.types import LogDensityFn
from gaul_jax.engine.model import Model, bind
from gaul_jax.engine.programs import Program, fetch, place

# What a program raises when a callback of the model does.
FAILURES = RuntimeError, ValueError
_ROWS, _NUMBERS = 64, 2**16  # in one call at most; a call costs as much as ten cheap gradients


def evaluate(
    logdensity_fn: LogDensityFn,
    rows: Float[Array, "row dim"],
    end: Array | None = None,
    first: Array | int = 0,
) -> Points:
    """At each row, or from `first` to `end`. One at a time, which takes the memory of one."""
    evaluate_one = jax.jit(functools.partial(positions.evaluate, logdensity_fn))  # traced once
    like = jax.eval_shape(evaluate_one, rows[0])[0]

    def one(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each row gives way to its gradient."""
        at: dict[str, Any] = {"index": index, "axis": 0, "allow_negative_indices": False}
        new = evaluate_one(lax.dynamic_index_in_dim(found[1], keepdims=False, **at))
        return jax.tree.map(functools.partial(lax.dynamic_update_index_in_dim, **at), found, new)

    ends = jnp.int32(first), jnp.int32(len(rows) if end is None else end)
    return Points(rows, *lax.fori_loop(*ends, one, (jnp.zeros(len(rows), like.dtype), rows)))


def _program(density: Computation, rows: Array, data: list[Array], count: Array) -> tuple:
    return evaluate(bind(density, data), rows, count)[1:], None


class Evaluator:
    """`evaluate`, from NumPy. Where the model raises an error, as a solver may, it gives NaN.

    Attributes:
        count: The evaluations so far.
        failure: The last error that it passed over.
    """

    def __init__(self, model: Model) -> None:
        dim, self._dtype, self._data = model.template.dim, model.dtype, place(model.data, None)
        self._batch = np.zeros((min(_ROWS, -(-_NUMBERS // dim)), dim), model.template.dtype)
        inputs = self._batch, self._data, np.int32(0)
        self._program = Program(_program, (model.density,), inputs)
        self.count = 0
        self.failure: Exception | None = None

    def __call__(self, rows: Float[np.ndarray, "row dim"]) -> Points:
        rows = np.asarray(rows, self._batch.dtype)
        found = Points(rows, np.empty(len(rows), self._dtype), np.empty_like(rows))
        with silent_callbacks():
            for first in range(0, len(rows), len(self._batch)):
                self._fill(Points(*(each[first : first + len(self._batch)] for each in found)))
        self.count += len(rows)
        return found

    def _fill(self, points: Points) -> None:
        rows, count = np.resize(points.position, self._batch.shape), len(points.position)
        try:
            values, gradients = fetch(self._program(rows, self._data, np.int32(count))[0])
            points.logdensity[:], points.logdensity_grad[:] = values[:count], gradients[:count]
        except FAILURES as error:
            self.failure = error
            points.logdensity[:] = points.logdensity_grad[:] = np.nan
            for index in range(count) if count > 1 else ():
                self._fill(Points(*(each[index : index + 1] for each in points)))


@contextlib.contextmanager
def silent_callbacks() -> Iterator[None]:
    """JAX logs the traceback of each callback that raises."""
    logger, nothing = logging.getLogger("jax._src.callback"), logging.Filter("none")
    logger.addFilter(nothing)
    try:
        yield
    finally:
        logger.removeFilter(nothing)
