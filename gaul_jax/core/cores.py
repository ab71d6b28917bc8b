"""Sharing work among the CPU's cores, in ways that leave the results as they are."""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401 (loads the BLAS that JAX calls, so that it can be limited)
import threadpoolctl

_THREADS_PER_CORE = 2  # so that the system evens out tasks of unequal length
_lock, _last_to_leave = threading.Lock(), contextlib.ExitStack()
_users = 0


def count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_threads(
    function: Callable[[Any], Any], tasks: Sequence[Any], stop: threading.Event | None = None
) -> list[Any]:
    """For functions that release the interpreter lock. `stop` is set on an error or Ctrl-C."""
    if len(tasks) == 1 or count() == 1:
        return list(map(function, tasks))
    function = np.errstate(**np.geterr())(function)  # which a new thread does not inherit
    with concurrent.futures.ThreadPoolExecutor(_THREADS_PER_CORE * count()) as pool:
        try:
            return list(pool.map(function, tasks))
        except BaseException:
            if stop is not None:
                stop.set()
            pool.shutdown(cancel_futures=True)
            raise


@functools.cache
def _libraries() -> list[threadpoolctl.LibController]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: threadpoolctl.LibController, threads: int) -> None:
    """From any thread. threadpoolctl 3.8 ignores all but the first that sets OpenBLAS's limit."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(threads)
    release(force=True)


@functools.cache
def _is_shared(library: threadpoolctl.LibController) -> bool:
    """Whether this thread's limit of one holds in the others. Under OpenMP it does not."""
    seen = []
    other = threading.Thread(target=lambda: seen.append(library.get_num_threads()))
    other.start()
    other.join()
    return seen == [1]


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS rounds by its number of threads, and they spin while they wait for a busy core.

    A limit on the whole process is lifted by the last of several callers; a thread lifts its own.
    """
    global _users
    with contextlib.ExitStack() as own:
        with _lock:
            _users += 1
            own.callback(_leave)
            for library in _libraries():
                if (before := library.get_num_threads()) not in (1, None):
                    _set_threads(library, 1)
                    lifter = _last_to_leave if _is_shared(library) else own
                    lifter.callback(_set_threads, library, before)
        yield


def _leave() -> None:
    global _users
    with _lock:
        _users -= 1
        if _users == 0:
            _last_to_leave.close()
