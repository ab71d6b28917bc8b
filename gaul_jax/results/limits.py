"""Refusing a run that cannot fit, before it starts."""

import contextlib
import math
import os
from pathlib import Path

from gaul_jax.adaptation import windows
from gaul_jax.engine.template import Template

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BYTES_OF_STATS = 24  # for each draw
_WORKING_COPIES = 12  # of one window's positions, at the peak of warm-up
_DIAGNOSTIC_BYTES = 128  # for each draw, while one series is judged


def machine_memory() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(template: Template, chains: int, draws: int) -> None:
    position = template.dim * template.dtype.itemsize
    kept = chains * draws * position
    working = chains * windows.capacity(chains, template.dim) * position
    needed = (
        kept + _WORKING_COPIES * working + chains * draws * (_BYTES_OF_STATS + _DIAGNOSTIC_BYTES)
    )
    if needed > (memory := machine_memory()):
        raise MemoryError(
            f"{chains:,} chains × {draws:,} draws × {template.dim:,} numbers take "
            f"{kept / 1e9:,.1f} GB, and {needed / 1e9:,.1f} GB with working memory; this "
            f"machine has {memory / 1e9:,.1f} GB. Take fewer draws or chains, or keep "
            "summaries alone with gaul_jax.run(..., observe=...)."
        )
