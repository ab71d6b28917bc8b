"""Axes along which coupled members, such as the levels of a random walk, are independent.

Their precision is a sum of two matrices, of which a scale multiplies one. Axes that make it
diagonal at a low and at a high value of the scale do so at every value.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from gaul_jax.coordinates import columns, parents
from gaul_jax.core.maps import Rotation

_MAX_DIM = 512  # a step pays for two dense products, and the fit for 2·dim gradients
_ENDS = (0.1, 0.9)  # quantiles of the scale: far apart, yet in the bulk
_ASYMMETRY = 0.01  # in log-density; above rounding, and below what the mildest scale shows
_COUPLED = 0.05  # under it, the axes would be the user's again; a random walk has up to 0.5
_HUGE = 1e100  # stands for a gradient that was not finite


def no_rotation(dim: int, dtype: DTypeLike = float) -> Rotation | None:
    """It holds the place of one that may be found later."""
    return Rotation(np.array(False), *[np.eye(dim, dtype=dtype)] * 2) if dim <= _MAX_DIM else None


def _quadratic_part(hessians: np.ndarray) -> np.ndarray:
    """The coordinates that are coupled only by products of two.

    Differences of gradients over a long step are symmetric for those, and for no others.
    """
    asymmetry = np.sum((hessians - hessians.transpose(0, 2, 1)) ** 2, axis=0)
    asymmetry, kept = np.nan_to_num(asymmetry, nan=_HUGE, posinf=_HUGE), np.arange(len(asymmetry))
    for _ in range(parents.MAX_HUBS + 1):
        each = asymmetry[np.ix_(kept, kept)].sum(axis=1)
        if each.max() < _ASYMMETRY**2:
            return kept
        kept = np.delete(kept, np.argmax(each))
    return kept[:0]


def _coupling(precision: np.ndarray) -> float:
    """The sum of a coordinate's squared partial correlations, on average."""
    own = np.diag(precision)
    return np.sum(precision**2 / np.outer(own, own)) / len(own) - 1


def fit(
    x: np.ndarray, g: np.ndarray, scale: int, gradients_at: Callable[[np.ndarray], np.ndarray]
) -> Rotation | None:
    """None if no large set of coordinates is coupled, and jointly normal given the rest."""
    dim, step = x.shape[1], columns.spread(x)
    ends = np.argsort(x[:, scale])[(np.array(_ENDS) * len(x)).astype(int)]
    hessians = np.stack([g[end] - gradients_at(x[end] + np.diag(step)) for end in ends]) * step
    members = np.setdiff1d(_quadratic_part(hessians), [scale])
    block = np.ix_(members, members)
    low, high = ((hessian[block] + hessian[block].T) / 2 for hessian in hessians)
    try:
        vectors = step[members, None] * scipy.linalg.eigh(low, low + high)[1]
    except ValueError:  # not finite, or not positive definite
        return None
    if len(members) < 2 or _coupling(low + high) < _COUPLED:
        return None
    axes = np.eye(dim)
    axes[block] = vectors.T / np.exp(np.linalg.slogdet(vectors)[1] / len(members))
    return Rotation(np.True_, axes, np.linalg.inv(axes))
