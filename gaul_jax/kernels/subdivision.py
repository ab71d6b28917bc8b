"""Retries without a Metropolis test: a step with a large energy error is taken again in parts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class _Try(NamedTuple):
    state: Any
    error: Array  # so far
    substeps: Array


class _Search(NamedTuple):
    last: _Try
    level: Array  # of the next try
    first_error: Array
    num_gradients: Array


def subdivide(
    substep: Callable[[Any, Array, Array], tuple[Any, Array]],
    start: Any,
    retries: Array,
    max_error: Array,
) -> tuple[Any, Array, Array, Array]:
    """Cover one step in 1, 4, 16, … parts, until the energy stays within `max_error` of its start.

    `substep(state, fraction, is_first)` gives the next state and its energy error. The result is
    the last try's state, the errors of the first and last tries, and the gradients spent.
    """

    def is_calm(attempt: _Try) -> Array:
        return jnp.abs(attempt.error) <= max_error

    def retry(search: _Search) -> _Search:
        length = jnp.left_shift(jnp.int32(1), 2 * search.level)

        def extend(attempt: _Try) -> _Try:
            fraction = 1 / length.astype(max_error.dtype)
            state, error = substep(attempt.state, fraction, attempt.substeps == 0)
            return _Try(state, attempt.error + error, attempt.substeps + 1)

        last = lax.while_loop(lambda t: is_calm(t) & (t.substeps < length), extend, fresh)
        first_error = jnp.where(search.level == 0, last.error, search.first_error)
        return _Search(last, search.level + 1, first_error, search.num_gradients + last.substeps)

    def goes_on(search: _Search) -> Array:
        # Shorter steps would only meet the edge of the support again.
        at_edge = (search.level > 1) & ~jnp.isfinite(search.last.error)
        return (search.level == 0) | (~is_calm(search.last) & ~at_edge & (search.level <= retries))

    zero = jnp.int32(0)
    fresh = _Try(start, jnp.zeros_like(max_error), zero)
    search = lax.while_loop(goes_on, retry, _Search(fresh, zero, fresh.error, zero))
    # A try that was given up part-way must not pass for a step, even if its energy fell.
    error = jnp.where(search.level > 1, jnp.abs(search.last.error), search.last.error)
    return search.last.state, search.first_error, error, search.num_gradients
