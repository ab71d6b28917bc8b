"""A fork copies JAX's back end without its threads, and would wait for them for ever."""

import os

import jax
from jax._src import xla_bridge  # every public view of the back ends would start them

_COMPILING = "/jax/core/compile/backend_compile_duration"
_is_stranded = False


def check() -> None:
    if _is_stranded:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it. Spawn the "
            'workers, with multiprocessing.get_context("spawn"), or fork before any use of JAX.'
        )


def _on_event(event: str, value: float, **details: str | int) -> None:
    if event == _COMPILING:
        check()


def _after_fork() -> None:
    global _is_stranded
    if xla_bridge._backends:  # read without its lock, which a lost thread may hold
        _is_stranded = True
        # A worker makes its key before it calls us, and compiling that would hang already.
        jax.monitoring.register_scalar_listener(_on_event)


def watch() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)
