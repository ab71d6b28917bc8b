"""Who hangs on whom: Gaussian elimination on the Hessian's graph, a level at a time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from gaul_jax.coordinates import blocks
from gaul_jax.coordinates.maps import PARENTS

# A parent's pull is the shift that one sd of it makes to its child, in the child's widths.
_TIED = 0.03
_FELT = 0.005  # the least pull that makes a parent
_MOST_NEEDED = 1  # in doublings over the usual; a coordinate that is needed more waits
_KEPT = 3 * PARENTS  # couplings of each coordinate, so that the graph stays sparse
BE = 8
NZ, LV, BN = 3, 4, 1
_TINY = 1e-6


class Structure(NamedTuple):
    levels: Int[np.ndarray, " dim"]  # from 0 at the top
    parents: Int[np.ndarray, "parent dim"]  # strongest first; then the coordinate itself


def ranks_in_rows(rows: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Each entry's rank within its row, from 0 for the greatest. The rows are in order."""
    order, ranks = np.lexsort((-worth, rows)), np.empty(len(rows), int)
    ranks[order] = np.arange(len(rows)) - np.searchsorted(rows, rows)
    return ranks


def _level(need: np.ndarray, pulls: sparse.csr_array, to_go: int) -> Bool[np.ndarray, " left"]:
    """Those that the others need least, and of which none pulls on another.

    Weak pulls are overlooked, as far as it takes to finish in `to_go` levels. Needs are rounded, so
    that those which are alike go in the user's order whatever the seed.
    """
    is_needed, quota = need > _TINY, len(need) * (1 - len(need) ** (-1 / to_go))
    rounded = np.round(np.log2(need / np.median(need[is_needed]))) if is_needed.any() else need
    ties, overlooked = sparse.csr_array(pulls.maximum(pulls.T)), _TIED
    while to_go > 1:
        is_member, is_free = np.zeros(len(need), bool), rounded <= _MOST_NEEDED
        one, other = ties.nonzero()
        is_free[one[need[one] > 2 * need[other]]] = False
        for i in np.argsort(rounded, kind="stable"):
            if is_free[i]:
                is_member[i], is_free[ties.indices[ties.indptr[i] : ties.indptr[i + 1]]] = True, False
        if is_member.sum() >= min(int(quota), np.sum(rounded <= _MOST_NEEDED)):
            return is_member
        ties = ties.multiply(ties > (overlooked := 2 * overlooked)).tocsr()
    return np.ones(len(need), bool)


def eliminate(precision: sparse.csr_array, bend: Float[np.ndarray, " dim"], leverage: Float[np.ndarray, " dim"]) -> Structure:
    """`precision` is minus the Hessian, in units of the sds.

    A scale changes its children's widths, which no metric can follow. So by its `leverage` it
    pulls harder, and is needed more.
    """
    dim = len(leverage)
    left, turns = np.arange(dim), np.zeros(dim, int)
    parents = np.tile(left, (PARENTS, 1))
    while len(left):
        entries, size, lever = sparse.csr_array(precision).tocoo(), len(left), leverage[left]
        is_off = entries.row != entries.col
        rows, columns, values = (a[is_off] for a in (entries.row, entries.col, entries.data))

        def matrix(values: np.ndarray, some: np.ndarray) -> sparse.csr_array:
            return sparse.csr_array((values[some], (rows[some], columns[some])), (size, size))

        # Away from the mode a scale's own entry can be anything, but no correlation is above 1.
        own = np.maximum(np.abs(precision.diagonal()), np.minimum(bend[left], 1)) + _TINY
        np.maximum.at(own, rows, np.minimum(values**2 / own[columns], np.abs(values)))
        width = own**-0.5
        correlations = np.abs(values) * width[rows] * width[columns]
        need = np.bincount(rows, correlations, size)
        if size == dim:
            each = need + _TINY
        linear = correlations * np.maximum(1 / width, 1)[columns]
        pull = linear * np.maximum(lever / LV, 1)[columns] + np.minimum(bend[left], 2)[columns] * (correlations / each[left][columns]) ** 2
        ranks = ranks_in_rows(rows, pull)
        noise = np.bincount(rows, (ranks >= PARENTS) * np.minimum(linear, 1) ** 2, size) + BN * np.clip(bend[left] - 0.5, 0, 1) ** 2
        is_felt = pull > _FELT + np.sqrt(noise[rows] / NZ)
        is_parent = (ranks < PARENTS) & is_felt

        need = need * (1 + np.minimum(bend[left], 2)) + BE * np.minimum(bend[left], 2) ** 2
        is_member = _level(need, matrix(pull, is_parent & (pull > _TIED)), blocks.MAX_LEVELS - turns.max())
        is_open = is_member[rows] & ~is_member[columns] & is_felt
        slots = np.full(len(rows), PARENTS)
        slots[is_open] = ranks_in_rows(rows[is_open], pull[is_open])
        is_parent = slots < PARENTS
        parents[slots[is_parent], left[rows[is_parent]]] = left[columns[is_parent]]

        # The members follow their parents, and the rest feel one another through them.
        kept = matrix(values, (ranks < _KEPT) & (pull > _FELT))
        kept = kept + kept.T - kept.T.multiply(kept != 0) + sparse.diags_array(precision.diagonal())
        follow = (matrix(-values / own[rows], is_parent) + sparse.eye_array(size))[:, ~is_member]
        precision, left = follow.T @ kept @ follow, left[~is_member]
        turns[left] += 1
    return Structure(turns.max() - turns, parents)
