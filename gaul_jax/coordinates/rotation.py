"""Axes for a block that is too densely coupled for a few parents, as a spline is.

Its precision is a sum of two matrices, of which a scale multiplies one. Axes that make it diagonal
at two values of the scale do so at every value.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from gaul_jax.coordinates.hessian import Hessian, Point
from gaul_jax.coordinates.maps import MAX_ROTATED, PARENTS, Rotation
from gaul_jax.coordinates.structure import ranks_in_rows

# A sum of squared partial correlations, less the few largest. In a tree or a grid it is under 1.
_DENSE, _FEW = 1.0, 2
SCALES, _SHIFT = 3, 0.5  # the most that have a say in the axes; and their shift, in sds
_UNMOVED = 0.01  # a change in an axis's precision that is within the error of a difference


def block(hessian: Hessian, is_scale: np.ndarray) -> Int[np.ndarray, " member"]:
    """Those that are densely coupled. A few of them can be one another's parents."""
    entries, own = hessian.matrix.tocoo(), np.abs(hessian.matrix.diagonal()) + 1e-6
    squares = np.minimum(entries.data**2 / own[entries.row] / own[entries.col], 1)
    squares[ranks_in_rows(entries.row, squares) <= _FEW] = 0
    squares[is_scale[entries.col]] = 0
    coupling = np.bincount(entries.row, squares, len(own)) + hessian.unread / own
    is_dense = (coupling > _DENSE) & ~is_scale
    to_block = np.bincount(entries.row, squares * is_dense[entries.col], len(own))
    members = np.flatnonzero(is_dense | ((to_block > _DENSE / 10) & ~is_scale))
    return members if is_dense.sum() > PARENTS and len(members) <= MAX_ROTATED else members[:0]


def fit(
    matrix: sparse.csr_array, point: Point, members: np.ndarray, shifts: Float[np.ndarray, " dim"]
) -> tuple[Rotation, sparse.csr_array, float]:
    """The rotation; and in its axes, the Hessian and the width. `shifts` are the scales' sds."""
    dim, count, widths = len(shifts), len(members), point.widths
    columns = point.columns(members).astype(float)
    values, vectors = np.linalg.eigh(columns[members] + columns[members].T)
    vectors /= np.sqrt(np.maximum(np.abs(values), 1e-6 * values[-1]) / 2)

    # Each scale in turn chooses among the axes that those before it left alone.
    pulls = np.linalg.norm(columns @ vectors, axis=1) * shifts / widths
    is_free, moved = np.ones(count, bool), {}
    for scale in np.argsort(-pulls)[: min(SCALES, np.count_nonzero(pulls))]:
        shift = _SHIFT * shifts * (np.arange(dim) == scale)
        there = point._replace(position=point.position + shift).columns(members)[members]
        moved[scale], free = (there + there.T) / 2, vectors[:, is_free]
        ratios, turn = np.linalg.eigh(free.T @ moved[scale] @ free)
        vectors[:, is_free], is_free[is_free] = free @ turn, np.abs(ratios - 1) < _UNMOVED

    axes = widths[members, None] * vectors
    size = np.exp(np.linalg.slogdet(axes)[1] / count)
    none = Rotation.none(dim)
    none.axes[:count, :count], none.dual[:count, :count] = (
        axes.T / size,
        np.linalg.inv(axes.T / size),
    )
    others = np.setdiff1d(np.arange(dim), members)
    rotation = none._replace(is_used=np.True_, members=np.append(members, others)[:MAX_ROTATED])

    pick, is_other = sparse.eye_array(dim, format="csr")[members], np.isin(np.arange(dim), others)
    across = (columns @ vectors) * is_other[:, None]
    # An axis that is at its mean shows no coupling to its scale, so that is taken one sd out.
    for scale, there in moved.items():
        changes = np.abs(np.sum(vectors * (there @ vectors), axis=0) - 1)
        least = changes * widths[scale] / (_SHIFT * shifts[scale])
        across[scale] = np.copysign(np.maximum(np.abs(across[scale]), least), across[scale])
    across, keep = sparse.csr_array(across) @ pick, sparse.diags_array(is_other * 1.0)
    matrix = keep @ matrix @ keep + across + across.T + pick.T @ pick
    return rotation, sparse.csr_array(matrix), size
