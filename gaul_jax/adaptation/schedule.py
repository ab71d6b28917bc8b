"""How long the windows are."""

import math
from typing import Any

from jax import Array

from gaul_jax.adaptation.arrays import xp
from gaul_jax.adaptation.chains import Window
from gaul_jax.adaptation.metric import MAX_DENSE_DIM
from gaul_jax.core.checks import check_count

AUTOMATIC = -1  # as a budget: stop when the estimates have settled
MAX_STEPS = 12_000
MAX_SEARCH_WINDOWS = 60
_MAX_WINDOW = 4096
_SEARCH_WINDOW = 12
_FIRST_WINDOW = 32


def budget(name: str, steps: int | None) -> int:
    return AUTOMATIC if steps is None else check_count(name, steps, minimum=0, maximum=2**29)


def records_per_window(chains: int, dim: int) -> int:
    """Enough points for the metric, in memory that is linear in chains and dimension."""
    total = 512 if dim <= 32 else 1024 if dim <= 8192 else 256
    return max(32, total // chains)


def search_length(chains: int, dim: int) -> int:
    points = max(4 * _SEARCH_WINDOW, min(dim, MAX_DENSE_DIM) * 0.75)
    return max(_SEARCH_WINDOW, math.ceil(points / max(chains, 2)))


def first_length(chains: int, dim: int) -> int:
    points = max(4 * _FIRST_WINDOW, min(dim, MAX_DENSE_DIM) * 1.5)
    return max(_FIRST_WINDOW * 3 // 4, math.ceil(points / chains))


def longer(length: Array, needed: Array, is_moving: Array) -> Array:
    """Head for the length that is `needed`, but slowly while the metric is far from settled."""
    aim = xp.clip(xp.nan_to_num(1.3 * needed), 0, _MAX_WINDOW).astype(length.dtype)
    grown = xp.clip(aim, length * 7 // 5, length * 3)
    return xp.minimum(xp.where(is_moving, length * 7 // 5, grown), _MAX_WINDOW)


def search_is_over(windows: Array, step: Array, budget: Array) -> Array:
    return (windows >= MAX_SEARCH_WINDOWS) | ((budget != AUTOMATIC) & (step >= budget * 2 // 5))


def _total(budget: Array) -> Array:
    return xp.where(budget == AUTOMATIC, MAX_STEPS, budget)


def is_spent(step: Array, budget: Array) -> Array:
    return step >= _total(budget)


def next_window(step: Any, wanted: Any, budget: Array, records: int) -> Window:
    """Fit a window into the budget, whose last sixth is kept to settle the step size.

    Its length is zero when the budget is spent.
    """
    total = _total(budget)
    left, reserve = total - step, total // 6
    length = xp.where(left - reserve < 2 * wanted, left - reserve, wanted)
    length = xp.maximum(xp.where(left <= reserve, left, length), 0)
    return Window(step, length, xp.maximum(-(-length // records), 1))
