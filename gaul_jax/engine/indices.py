"""Find the indices out of range in a density, which JAX would clamp without a word.

First only the indices are computed, from the data. One that depends on the position is not judged.
If any is out of range, the density is run with what it reads altered: padding that is masked away
changes nothing, and is no fault.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import partial_eval
from jax.typing import ArrayLike

from gaul_jax.core import arrays, cache
from gaul_jax.core.checks import is_traced
from gaul_jax.core.jaxprs import equations
from gaul_jax.core.tracing import Computation
from gaul_jax.engine import reads

# Points are drawn from these, so that one is likely to be in the support.
_PROBES = (0.1, 0.9), (-0.9, -0.1), (1.1, 3.0)
_NUDGE = 0.01  # where there is no derivative: far above rounding, and within most supports
_UNOPTIMISED = {"xla_backend_optimization_level": 0}  # for a program that runs once a call
_AS_IT_IS, _FLIPPED, _UNFILLED = range(3)


def check(density: Computation, data: Sequence[ArrayLike]) -> None:
    """Refuse a `density(data, x)` that depends on a read out of range, unless data are traced."""
    search = _search(density)
    if search is None or is_traced(data):
        return
    with jax.core.eval_context(), arrays.plain_arithmetic():  # also under the caller's `jit`
        data = [*map(_untied, data)]
        for number, furthest in jax.device_get(search.furthest(data)).items():
            read = search.reads[number]
            axis = np.argmax(stray := furthest > read.limits)
            if stray.any() and search.matters(data, np.arange(len(search.reads)) == number):
                raise IndexError(_complaint(read, int(axis), int(furthest.view(np.int32)[axis])))


def any_stray(density: Computation, data: Sequence[ArrayLike]) -> Array | bool:
    """For traced data: whether `check` would refuse them."""
    search = _search(density)
    if search is None:
        return False
    found = [(x > search.reads[n].limits).any() for n, x in search.indices(data).items()]
    if not found:
        return False
    every = np.ones(len(search.reads), bool)
    return arrays.when(jnp.stack(found).any(), lambda _: search.matters(data, every), False)


def _untied(leaf: ArrayLike) -> ArrayLike:
    """`jit` refuses arrays that are tied to different devices."""
    is_tied = isinstance(leaf, jax.Array) and leaf.committed and leaf.is_fully_addressable
    return jax.device_get(leaf) if is_tied else leaf


def _complaint(read: reads.Read, axis: int, index: int) -> str:
    size, last = int(read.sizes[axis]), int(read.limits[axis])
    # JAX has added the size to a negative index. Of a slice, it is the end that is out of range.
    index = index - size if index < 0 else index + size - 1 - last
    return (
        f"index {index} is out of range for an axis of size {size}, in the log-density. JAX would "
        f"quietly read {'NaN' if read.fills else 'another element'}. Indices start at 0, so "
        'subtract 1 from codes that start at 1. To clip on purpose, use jnp.take(..., mode="clip").'
    )


class _Search:
    def __init__(self, density: Computation) -> None:
        whole = density.jaxpr.jaxpr
        self._value = partial_eval.dce_jaxpr(whole, [True, False], instantiate=True)[0]
        self._position = density.jaxpr.in_avals[-1]
        found = {id(e): e for e in equations(self._value) if reads.is_unguarded(e)}
        self.reads = [reads.Read(*each) for each in enumerate(found.values())]
        self._watcher = reads.Watcher(dict(zip(found, self.reads, strict=True)))
        self._furthest = jax.jit(self.indices, compiler_options=_UNOPTIMISED)
        self.matters = jax.jit(self._matters)

    def furthest(self, data: Sequence[ArrayLike]) -> reads.Furthest:
        return self._furthest(data) if self._furthest.eval_shape(data) else {}

    def indices(self, data: Sequence[ArrayLike]) -> reads.Furthest:
        return self._watcher.run(self._value, [*map(jnp.asarray, data), None])[1]

    def _altered(
        self, data: list[Array], chosen: Array, x: Array, how: Array, nudge: Array
    ) -> Array:
        def alter(read: reads.Read, values: Array, are_stray: Array) -> Array:
            are_stray &= chosen[read.number]
            if read.fills:
                return jnp.where(are_stray & (how == _UNFILLED), 0.5, values)
            if jnp.issubdtype(values.dtype, jnp.inexact):
                return jnp.where(are_stray, values + nudge.astype(values.dtype), values)
            if jnp.issubdtype(values.dtype, jax.dtypes.extended):
                return values
            return values ^ (are_stray & (how == _FLIPPED)).astype(values.dtype)

        (value,), _ = self._watcher._replace(alter=alter).run(self._value, [*data, x])
        return jnp.asarray(jnp.nan if value is None else value)

    def _matters(self, data: list[Array], chosen: Array) -> Array:
        """Whether the density depends on what the `chosen` reads find out of range.

        A derivative shows one row in a million, which the rounding of a sum would hide.
        """
        zero = jnp.zeros((), self._position.dtype)

        def at(x: Array, how: Array) -> tuple[Array, Array]:
            density = functools.partial(self._altered, data, chosen, x, how)
            try:
                return jax.jvp(density, (zero,), (zero + 1,))
            except (ValueError, NotImplementedError):  # as from a callback
                before, after = lax.map(density, zero + np.array([0, _NUDGE], zero.dtype))
                return before, after - before

        def shows(x: Array) -> Array:
            hows = np.array([_AS_IT_IS, _FLIPPED, _UNFILLED])
            (value, flipped, unfilled), slopes = lax.map(functools.partial(at, x), hows)
            is_filled = jnp.isnan(value) & ~jnp.isnan(unfilled)
            return (abs(slopes[_AS_IT_IS]) > 0) | (abs(flipped - value) > 0) | is_filled

        rng = np.random.default_rng(0)
        points = [np.sort(rng.uniform(*box, self._position.shape)) for box in _PROBES]
        return lax.map(shows, np.array(points, zero.dtype)).any()


def _search(density: Computation) -> _Search | None:
    unguarded = tuple(map(reads.is_unguarded, equations(density.jaxpr.jaxpr)))
    return cache.kept(_built, density, unguarded) if any(unguarded) else None


def _built(density: Computation, unguarded: tuple[bool, ...]) -> _Search:
    """Equal computations can differ in which of their reads are guarded."""
    return _Search(density)
