"""Catch a masked array that a function closes over, and whose mask JAX has dropped.

JAX refuses one as an operand, but `jnp.array` and `jax.scipy.stats` take the values under the mask.
"""

import collections
import gc
import itertools
import types
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from gaul_jax.core.jaxprs import equations

_MAX_OBJECTS = 2000  # nearest first: a few milliseconds, and well past a model's own variables


def check(function: Callable[..., object], traced: ClosedJaxpr) -> None:
    """Refuse a function whose constants hold a masked array's hidden values, but not its mask."""
    inner = (value for each in equations(traced.jaxpr) for value in each.params.values())
    constants = (x for each in (traced, *inner) for x in getattr(each, "consts", ()))
    arrays = [np.asarray(x).ravel() for x in constants if not isinstance(x, jax.Array)]
    for each in itertools.islice(_reachable(function), _MAX_OBJECTS if arrays else 0):
        if type(each) is np.ma.MaskedArray and each.dtype.kind in "biuf" and each.mask.any():
            values, mask = each.data.ravel(), each.mask.ravel()
            alike = [x for x in arrays if x.size == mask.size]
            has_values = any(np.array_equal(x, values.astype(x.dtype)) for x in alike)
            if has_values and not any(np.array_equal(x, m) for x in alike for m in (mask, ~mask)):
                raise ValueError(
                    f"the function reads a NumPy masked array of shape {each.shape}, and JAX has "
                    "dropped its mask. Use its .compressed(), or its .filled(value) with its mask."
                )


def _reachable(root: object) -> Iterator[object]:
    waiting, seen = collections.deque([root]), {id(root)}
    while waiting:
        yield (each := waiting.popleft())
        for other in _held_by(each)[:_MAX_OBJECTS]:
            if id(other) not in seen:
                seen.add(id(other))
                waiting.append(other)


def _held_by(each: object) -> list[object]:
    if type(each) is types.FunctionType:  # of its module's globals, only those that it names
        named = [each.__globals__.get(name) for name in _names(each.__code__)]
        return [*(each.__closure__ or ()), each.__defaults__, each.__kwdefaults__, *named]
    return [] if issubclass(type(each), types.ModuleType | type) else gc.get_referents(each)


def _names(code: types.CodeType) -> list[str]:
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return [*code.co_names, *itertools.chain.from_iterable(map(_names, inner))]
