"""Who hangs on whom: Gaussian elimination on the Hessian's graph, a level at a time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from gaul_jax.coordinates import blocks
from gaul_jax.coordinates.maps import PARENTS

# A parent's pull is the shift that one sd of it makes to its child, in the child's widths.
_FELT, _TIED = 0.005, 0.03  # the least that makes a parent, and that keeps two out of one level
_SIGNAL = 2  # a pull's square must also be this many times all that no parent can explain
_SCALING = 0.2  # a change of the child's log-precision that makes a parent in any case
_MOST_NEEDED = 1  # in doublings over the usual; a coordinate that is needed more waits
_KEPT = 3 * PARENTS  # couplings of each coordinate, so that the graph stays sparse
_LEVERAGE = 4  # beyond it, a scale pulls harder and is needed more
_SCALE_NEED = 8  # times its squared bend; more than a member's, whose couplings are stronger
_FULL_BEND = 2  # a log-sd's, for an sd of 1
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
                is_member[i] = True
                is_free[ties.indices[ties.indptr[i] : ties.indptr[i + 1]]] = False
        if is_member.sum() >= min(int(quota), np.sum(rounded <= _MOST_NEEDED)):
            return is_member
        ties = ties.multiply(ties > (overlooked := 2 * overlooked)).tocsr()
    return np.ones(len(need), bool)


def _some(entries: sparse.coo_array, values: np.ndarray, is_kept: np.ndarray) -> sparse.csr_array:
    places = entries.row[is_kept], entries.col[is_kept]
    return sparse.csr_array((values[is_kept], places), entries.shape)


def eliminate(
    precision: sparse.csr_array,
    bends: Float[np.ndarray, " dim"],
    leverages: Float[np.ndarray, " dim"],
) -> Structure:
    """`precision` is minus the Hessian, in units of the sds.

    A scale changes its children's widths, which no metric can follow. So by its `Curvature` it
    pulls harder, and is needed more.
    """
    dim = len(bends)
    left, turns = np.arange(dim), np.zeros(dim, int)
    parents = np.tile(left, (PARENTS, 1))
    while size := len(left):
        diagonal, leverage = sparse.diags_array(precision.diagonal()), leverages[left]
        bend = np.minimum(bends[left], _FULL_BEND)
        entries = sparse.csr_array(precision - diagonal).tocoo()
        rows, columns, values = entries.row, entries.col, entries.data

        # Away from the mode a scale's own entry can be anything, but no correlation is above 1.
        own = np.maximum(np.abs(precision.diagonal()), np.minimum(bend, 1)) + _TINY
        np.maximum.at(own, rows, np.minimum(values**2 / own[columns], np.abs(values)))
        correlations = np.abs(values) / np.sqrt(own[rows] * own[columns])
        need = np.bincount(rows, correlations, size)
        if size == dim:
            strongest = np.full(dim, _TINY)
            np.maximum.at(strongest, rows, correlations)
        # A scale's bend comes from those that it is most coupled to.
        scaling = bend[columns] * np.minimum(correlations / strongest[left][columns], 1) ** 4
        linear = correlations * np.maximum(np.sqrt(own), 1)[columns]
        pull = linear * np.maximum(leverage / _LEVERAGE, 1)[columns] + scaling
        ranks = ranks_in_rows(rows, pull)
        noise = np.bincount(rows, (ranks >= PARENTS) * np.minimum(linear, 1) ** 2, size)
        noise = noise + np.clip(bend - 0.5, 0, 1) ** 2  # of a member that is not normal anyway
        is_felt = (pull > _FELT + np.sqrt(_SIGNAL * noise[rows])) | (scaling > _SCALING)

        ties = _some(entries, pull, (ranks < PARENTS) & is_felt & (pull > _TIED))
        need = need * (1 + bend) + _SCALE_NEED * bend**2 + np.maximum(leverage - _LEVERAGE, 0)
        is_member = _level(need, ties, blocks.MAX_LEVELS - turns.max())
        is_open = is_member[rows] & ~is_member[columns] & is_felt
        slots = np.full(len(rows), PARENTS)
        slots[is_open] = ranks_in_rows(rows[is_open], pull[is_open])
        is_parent = slots < PARENTS
        parents[slots[is_parent], left[rows[is_parent]]] = left[columns[is_parent]]

        # The members follow their parents, and the rest feel one another through them.
        kept = _some(entries, values, (ranks < _KEPT) & (pull > _FELT))
        kept = kept + kept.T - kept.T.multiply(kept != 0) + diagonal
        follow = _some(entries, -values / own[rows], is_parent) + sparse.eye_array(size)
        follow = follow[:, ~is_member]
        precision, left = follow.T @ kept @ follow, left[~is_member]
        turns[left] += 1
    return Structure(turns.max() - turns, parents)
