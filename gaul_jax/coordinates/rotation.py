"""Axes along which coupled members, such as the levels of a random walk, are independent.

Their precision is a sum of two matrices, of which a scale multiplies one. Axes that make it
diagonal at a low and at a high value of the scale do so at every value.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from gaul_jax.coordinates import columns, parents
from gaul_jax.coordinates.probes import Gradients
from gaul_jax.core.maps import Rotation

_MAX_DIM = 512  # a step pays for two dense products, and the fit for up to 9·dim gradients
_LEVELS = (0.1, 0.5, 0.9)  # quantiles of the scale: far apart, yet in the bulk
_SCALES = 2  # the members' own and the noise's, either of which may have the most leverage
_FLAW = 0.01  # in log-density; above rounding, and below what the mildest scale shows
_COUPLED = 0.05  # under it, the axes would be the user's again; a random walk has up to 0.5
_TIGHT = 1.0  # the same for approximate axes, which do no better than a partner, who gives up to 1
_TAIL = (0.03, 0.08, 0.15)  # quantiles, at each end of the scale; three even out the data's part
_NUDGE = 0.05  # in widths, over which a likelihood's curvature hardly changes
_HUGE = 1e100  # stands for a gradient that was not finite


def no_rotation(dim: int, dtype: DTypeLike = float) -> Rotation | None:
    """It holds the place of one that may be found later."""
    return Rotation(np.array(False), *[np.eye(dim, dtype=dtype)] * 2) if dim <= _MAX_DIM else None


def _hessians(x: np.ndarray, gradients_at: Gradients, scale: int) -> np.ndarray:
    """In sds, and by steps of one sd, at a point whose scale is set to each of the `_LEVELS`."""
    step, values = columns.spread(x), np.quantile(x[:, scale], _LEVELS)
    points = np.tile(x[np.argmin(np.abs(x[:, scale] - values[1]))], (len(values), 1))
    points[:, scale] = values
    forces = (gradients_at(np.vstack([point, point + np.diag(step)])) for point in points)
    return np.stack([each[0] - each[1:] for each in forces]) * step


def _asymmetry(hessians: np.ndarray) -> np.ndarray:
    """Over a long step, there is none only between coordinates that are jointly normal."""
    return np.sum((hessians - hessians.mT) ** 2, axis=0)


def _third_matrix(hessians: np.ndarray) -> np.ndarray:
    """What the middle one has beyond a sum of the other two, squared.

    An intercept beside non-centred members has some: its coupling to them goes as their scale.
    """
    low, middle, high = hessians.reshape(3, -1)
    rest = columns.without(middle[:, None], np.column_stack([low, high]))
    return rest.reshape(hessians.shape[1:]) ** 2


def _free_of(
    flaw: Callable[[np.ndarray], np.ndarray], hessians: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """All of `kept` but a few hubs, such that their block has no flaw; or else none."""
    for _ in range(min(parents.MAX_HUBS + 1, len(kept))):
        each = flaw(hessians[:, kept][:, :, kept])
        each = np.nan_to_num(each, nan=_HUGE, posinf=_HUGE).sum(axis=1)
        if each.max() < _FLAW**2:
            return kept
        kept = np.delete(kept, np.argmax(each))
    return kept[:0]


def _coupling(precision: np.ndarray) -> float:
    """The sum of a coordinate's squared partial correlations, on average."""
    own = np.diag(precision)
    return np.sum(precision**2 / np.outer(own, own)) / len(own) - 1


def _block(hessians: np.ndarray, members: np.ndarray) -> np.ndarray:
    block = hessians[:, members][:, :, members]
    return (block + block.mT) / 2


def _axes(
    low: np.ndarray, high: np.ndarray, members: np.ndarray, units: np.ndarray
) -> Rotation | None:
    """From two precisions of the `members`, which are in those `units`."""
    try:
        vectors = units[members, None] * scipy.linalg.eigh(low, low + high)[1]
    except ValueError:  # not finite, or not positive definite
        return None
    axes, size = np.eye(len(units)), np.exp(np.linalg.slogdet(vectors)[1] / len(members))
    axes[np.ix_(members, members)] = vectors.T / size
    return Rotation(np.True_, axes, np.linalg.inv(axes))


def _approximate(
    x: np.ndarray, g: np.ndarray, hubs: np.ndarray, gradients_at: Gradients
) -> Rotation | None:
    """For members that are not jointly normal, by their mean Hessians at some of the points."""
    members, step = np.setdiff1d(np.arange(x.shape[1]), hubs), _NUDGE / columns.spread(g)
    nudges, by_chief = np.diag(step)[members], np.argsort(x[:, hubs[0]])

    def precision(order: np.ndarray) -> np.ndarray:
        some = order[(np.array(_TAIL) * len(x)).astype(int)]
        total = np.sum([g[i] - gradients_at(x[i] + nudges) for i in some], axis=0) @ nudges.T
        return total + total.T

    if len(members) < 2 or not _coupling(high := precision(by_chief[::-1])) > _TIGHT:
        return None
    return _axes(precision(by_chief), high, members, step)


def fit(
    x: np.ndarray, g: np.ndarray, leverage: np.ndarray, hubs: np.ndarray, gradients_at: Gradients
) -> Rotation | None:
    """None if no large set of coordinates is coupled. `hubs` are those of a fit in the user's axes.

    Where members are jointly normal given the rest, the scales are those of the rest with most
    `leverage`. A tightly coupled member can have more, and pass for a hub.
    """
    along = functools.cache(functools.partial(_hessians, x, gradients_at))
    order = np.argsort(-leverage)
    members = _free_of(_asymmetry, along(order[0]), np.arange(x.shape[1]))
    if len(members) < 2:
        return _approximate(x, g, hubs, gradients_at)
    scales = order[~np.isin(order, members)][:_SCALES]
    if not (len(scales) and _coupling(_block(along(scales[0]), members).sum(axis=0)) > _COUPLED):
        return None
    for scale in scales:
        exact = _free_of(_third_matrix, along(scale), members)
        members = exact if len(exact) > 1 else members
    low, _, high = _block(along(scales[0]), members)
    return _axes(low, high, members, columns.spread(x))
