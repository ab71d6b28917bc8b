"""The one cache of compiled programs."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

_KEPT = 48  # a model has three or four, of a few MB each

Built = TypeVar("Built")


@functools.lru_cache(maxsize=_KEPT)
def _kept(build: Callable[..., object], *static: Hashable) -> object:
    return build(*static)


def kept(build: Callable[..., Built], *static: Hashable) -> Built:
    """`build(*static)`, or what an equal call gave lately.

    What is built holds `jit`s, whose own caches tell apart the shapes and JAX's settings.
    """
    return cast(Built, _kept(build, *static))


def clear() -> None:
    _kept.cache_clear()
