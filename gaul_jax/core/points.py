"""Evaluations of a log-density, carried between the user's coordinates and straight ones."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gaul_jax.core import cores
from gaul_jax.core.arrays import xp
from gaul_jax.core.types import AnyArray

# Numbers, which stay in cache; and rows, over which a large map's setting up is shared.
_BATCH, _LEAST_ROWS = 2**17, 32


class Image(NamedTuple):
    """What a map's `forward(y)` gives: x, and the two ways between a log-density's gradients in x
    and, with the Jacobian, in y."""

    position: AnyArray
    log_jacobian: AnyArray
    pull: Callable[[AnyArray], AnyArray]  # from x to y
    push: Callable[[AnyArray], AnyArray]


class Points(NamedTuple):
    """Evaluations of a log-density. A kernel's state has the same three fields."""

    position: Any
    logdensity: Any
    logdensity_grad: Any

    @classmethod
    def of(cls, state: Any) -> "Points":
        return cls(state.position, state.logdensity, state.logdensity_grad)

    @property
    def is_usable(self) -> Any:
        return xp.isfinite(self.logdensity) & xp.isfinite(self.logdensity_grad).all(axis=-1)

    @property
    def usable_gradients(self) -> Any:
        """NaN outside the support."""
        return xp.where(self.is_usable[..., None], self.logdensity_grad, xp.nan)


def _in_batches(function: Callable[..., tuple[Any, ...]], *arrays: Any) -> Any:
    """The first array holds positions. In NumPy, batches that stay in cache go to all the cores."""
    x = arrays[0]
    if not isinstance(x, np.ndarray):
        return functools.reduce(lambda inner, _: jax.vmap(inner), x.shape[1:], function)(*arrays)
    size = max(_BATCH // x.shape[-1], _LEAST_ROWS)
    if x.size <= size * x.shape[-1]:
        return function(*arrays)
    rows = [a.reshape(-1, *a.shape[x.ndim - 1 :]) for a in arrays]

    def batch(first: int) -> tuple[Any, ...]:
        return function(*(a[first : first + size] for a in rows))

    parts = zip(*cores.map_threads(batch, range(0, len(rows[0]), size)), strict=True)
    return tuple(np.concatenate(p).reshape(a.shape) for p, a in zip(parts, arrays, strict=True))


def _converted(function: Callable[..., tuple[Any, ...]], points: Any) -> Any:
    found = _in_batches(function, *(getattr(points, name) for name in Points._fields))
    return points._replace(**Points(*found)._asdict())


def straightened(mapping: Any, points: Any) -> Any:
    """From x to y. `points` is `Points` or a flat state. A `mapping` of None is the identity."""

    def convert(x: Any, level: Any, g: Any) -> tuple[Any, ...]:
        image = mapping.forward(y := mapping.inverse(x))
        return y, (level + image.log_jacobian).astype(level.dtype), image.pull(g)

    return points if mapping is None else _converted(convert, points)


def restored(mapping: Any, points: Any) -> Any:
    """From y to x."""

    def convert(y: Any, level: Any, g: Any) -> tuple[Any, ...]:
        x, log_jacobian, _, push = mapping.forward(y)
        return x, (level - log_jacobian).astype(level.dtype), push(g)

    return points if mapping is None else _converted(convert, points)


def positions_of(mapping: Any, y: Any, logdensity: Any) -> tuple[Any, Any]:
    """As `restored`, but sooner, for points with no gradient."""

    def convert(y: Any, level: Any) -> tuple[Any, ...]:
        x, log_jacobian, *_ = mapping.forward(y)
        return x, (level - log_jacobian).astype(level.dtype)

    return (y, logdensity) if mapping is None else _in_batches(convert, y, logdensity)
