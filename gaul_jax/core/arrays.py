"""`xp` is `jax.numpy`; inside `on_host()` it is NumPy.

Closing a window takes hundreds of small operations. For a small model they run in milliseconds but
take seconds to compile, so `sample` runs the same code in NumPy.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gaul_jax.core.noise import threefry
from gaul_jax.core.types import PyTree

_DIGITS = 24  # binary, that float32 holds exactly
_library: contextvars.ContextVar[Any] = contextvars.ContextVar("library", default=jnp)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(_library.get(), name)


xp: Any = _Namespace()


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    token = _library.set(np)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _library.reset(token)


@contextlib.contextmanager
def plain_arithmetic() -> Iterator[None]:
    """For tracing: `xp` is JAX, with its default rules of promotion whatever the user has set."""
    token = _library.set(jnp)
    try:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            yield
    finally:
        _library.reset(token)


def while_loop(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    if _library.get() is jnp:
        return jax.lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def switch(index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
    return jax.lax.switch(index, branches) if _library.get() is jnp else branches[index]()


def when(condition: Any, change: Callable[[Any], Any], carry: Any) -> Any:
    """A loop of one turn or none. Under `vmap` a `cond` would run even if no member needs it."""
    return while_loop(lambda c: c[0], lambda c: (False, change(c[1])), (condition, carry))[1]


def repeat(times: int, body: Callable[[Any], Any], carry: Any) -> Any:
    return while_loop(lambda c: c[0] < times, lambda c: (c[0] + 1, body(c[1])), (0, carry))[1]


def uniform(seed: Any, counter: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """On [−1, 1). Each library has its own stream."""
    if _library.get() is jnp:  # where `jax.random` would take seconds longer to compile
        places = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        words = threefry(seed[0], seed[1], jnp.uint32(counter), places)[0]
        return 2 * (words >> (32 - _DIGITS)).astype(dtype) / 2**_DIGITS - 1
    return 2 * np.random.default_rng([*seed, counter]).random(shape, dtype) - 1


def select(condition: Any, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)
