"""Axes for a block that is too densely coupled for a few parents, as a spline is.

Its precision is a sum of two matrices, of which a scale multiplies one. Axes that make it diagonal
at two values of the scale do so at every value.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int
from scipy import sparse

from gaul_jax.coordinates.hessian import Hessian, Point
from gaul_jax.coordinates.maps import MAX_ROTATED, PARENTS, Rotation
from gaul_jax.coordinates.structure import ranks_in_rows

# A sum of squared partial correlations, less the few largest. In a tree or a grid it is under 1.
_DENSE, _FEW = 1.0, 2
_SHIFT = 0.5  # of the scale, in sds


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
    hessian: Hessian, point: Point, members: np.ndarray, shift: Float[np.ndarray, " dim"]
) -> tuple[Rotation, sparse.csr_array, np.ndarray]:
    """The rotation; and in its axes, the Hessian and the widths. `shift` is an sd of a scale."""
    dim, count, widths = len(shift), len(members), point.widths
    columns = point.columns(members).astype(float)
    moved = point._replace(position=point.position + _SHIFT * shift).columns(members).astype(float)
    here, there = ((each[members] + each[members].T) / 2 for each in (columns, moved))
    values, vectors = np.linalg.eigh(here)
    white = vectors / np.sqrt(np.maximum(np.abs(values), 1e-6 * values[-1]))
    vectors = white @ scipy.linalg.eigh(white.T @ there @ white)[1]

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
    across = sparse.csr_array((columns @ vectors) * is_other[:, None]) @ pick
    keep = sparse.diags_array(is_other * 1.0)
    matrix = keep @ hessian.matrix @ keep + across + across.T + pick.T @ pick
    return rotation, sparse.csr_array(matrix), np.where(is_other, widths, size)
