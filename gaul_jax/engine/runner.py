"""Sharing work among cores or devices, in short stretches that let Ctrl-C through."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
from jax.sharding import Mesh

from gaul_jax.core import arrays, cores
from gaul_jax.ensemble import devices

_SECONDS = 0.25  # for a stretch: far more than a call costs, and less than a person will wait
_MAX_GROWTH = 16  # from one stretch to the next, since a short one says little of the speed
_AGREED = 128  # processes that must make the same calls cannot go by their clocks

Share = TypeVar("Share")
Outcome = TypeVar("Outcome")


class Runner:
    """How the work is cut up changes no result.

    Attributes:
        is_local: Whether the work stays on this process's CPU, where threads use every core.
        mesh: The devices to spread it over otherwise. None is the default device alone.
        stretch: The work in the next call.
    """

    def __init__(self, mesh: Mesh | None, shares: int, *, is_joint: bool = True) -> None:
        """`is_joint` says that several processes, if there are any, make each call together."""
        self._is_timed = not is_joint or jax.process_count() == 1
        self.is_local = mesh is None and jax.process_count() == 1 and devices.platform() == "cpu"
        self.mesh = None if self.is_local else devices.choose_mesh(mesh, shares)
        self.stretch = 1 if self._is_timed else _AGREED
        self._stop, self._is_wide = threading.Event(), jax.enable_x64.value

    def each(self, function: Callable[[Share], Outcome], shares: Sequence[Share]) -> list[Outcome]:
        """All at once, in threads. An error or Ctrl-C ends the others' `stretches`."""

        def call(share: Share) -> Outcome:
            with arrays.on_host(), jax.enable_x64(self._is_wide):  # threads do not inherit them
                return function(share)

        try:
            return cores.map_threads(call, shares, self._stop)
        finally:
            self._stop = threading.Event()

    def stretches(self, length: int, cost: int = 1) -> Iterator[tuple[int, int]]:
        """Ranges that cover `length` units of that `cost`, sized by how long the last one took."""
        done, stop = 0, self._stop
        while done < length:
            if stop.is_set():
                raise KeyboardInterrupt
            count, began = min(max(self.stretch // cost, 1), length - done), time.perf_counter()
            yield done, (done := done + count)
            if self._is_timed:
                affordable = int(count * cost * _SECONDS / (time.perf_counter() - began))
                self.stretch = max(1, min(affordable, _MAX_GROWTH * max(self.stretch, cost)))


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """The programs are compiled, and lay out their arrays, whatever the caller has set."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    no_mesh = jax.set_mesh(None) if has_mesh else contextlib.nullcontext()
    with no_mesh, jax.disable_jit(False), cores.single_threaded_blas():
        yield
