"""Sorting, and the normal scores of ranks. NumPy and XLA are each fast by another route."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

Rows = TypeVar("Rows", np.ndarray, Array)
_INSIDE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _mirrored(bits: Array) -> Array:
    """From the bits of floats to integers in the same order, and back.

    On a CPU, XLA sorts a lone array of integers five times as fast as floats, or as pairs.
    """
    return jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits)


def sort(rows: Rows) -> Rows:
    if isinstance(rows, np.ndarray):
        return np.sort(rows)
    keys = _mirrored(rows.view(f"int{8 * rows.dtype.itemsize}"))
    return _mirrored(lax.sort(keys, is_stable=False)).view(rows.dtype)


@functools.lru_cache(maxsize=2)
def _scores(count: int) -> np.ndarray:
    """The normal score of each whole and half rank."""
    return special.ndtri((np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4))


def _by_permutation(rows: np.ndarray) -> np.ndarray:
    count, order = rows.shape[1], np.argsort(rows, axis=1)
    order += count * np.arange(len(rows))[:, None]
    ordered = rows.ravel()[order]
    is_new = np.ones(rows.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(is_new)
    ties = np.diff(firsts, append=rows.size)
    scores = np.empty(rows.size)
    scores[order.ravel()] = np.repeat(_scores(count)[2 * (firsts % count) + ties - 1], ties)
    return scores.reshape(rows.shape)


def _by_bisection(row: Array, ordered: Array) -> Array:
    def halve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        below, width = carry
        further = jnp.minimum(below + width, len(row))
        is_past = ordered.at[further - 1].get(**_INSIDE) < row
        return jnp.where(is_past, further, below), width // 2

    levels = len(row).bit_length()
    none = jnp.zeros(len(row), jnp.int32)
    below = lax.fori_loop(0, levels, halve, (none, jnp.int32(2 ** (levels - 1))))[0]
    ties = none.at[below].add(1, **_INSIDE).at[below].get(**_INSIDE)
    return jnp.asarray(_scores(len(row)), row.dtype).at[2 * below + ties - 1].get(**_INSIDE)


def normal_scores(rows: Rows) -> Rows:
    """Ties, which rejections make, share their mean rank."""
    if isinstance(rows, np.ndarray):
        return _by_permutation(rows)
    return jax.vmap(_by_bisection)(rows, sort(rows))
