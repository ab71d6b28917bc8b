"""The shape of one funnel, by regression on the gradients of its members.

In a normal hierarchy with log-sd z and mean m, −∇ᵢ = (xᵢ − m)·exp(−2z) + terms of the data. The
regression recovers that from any points, in equilibrium or not. The arrays are (point, dim).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MAX_DEPTH = 12.0  # the log of the funnel's precision over the data's, at the median point
_NARROWS = 0.7  # the least change in a member's log-precision, over the points
_POINTS_PER_FEATURE = 3
_PLAIN_GAP, _PLAIN_MISFIT = 0.5, 0.7  # what round figures may cost: in sds, and in log-error


class Members(NamedTuple):
    """The member is the last axis. The four fields in the middle are those of `Noncentring`."""

    coordinates: np.ndarray
    loading: np.ndarray
    apex: np.ndarray
    knee: np.ndarray
    shift: np.ndarray
    misfit: np.ndarray  # of the regression, as a negative log-likelihood

    def where(self, is_kept: np.ndarray) -> "Members":
        return Members(*(array[..., is_kept] for array in self))


class Funnel(NamedTuple):
    scale: int  # the log-precision of each member falls by `slope` times this coordinate
    slope: float
    means: list[int]
    members: Members


def _stiffness(x: np.ndarray, scale: int, slope: float) -> np.ndarray:
    return np.exp(np.clip(-slope * (x[:, scale] - np.median(x[:, scale])), -50, 50))


def _linear_terms(x: np.ndarray, members: np.ndarray, means: list[int]) -> np.ndarray:
    """(member, feature, point): the member itself, a constant, and the means."""
    offsets = (x - x.mean(axis=0)).T
    return np.stack(np.broadcast_arrays(offsets[members], 1.0, *offsets[means]), axis=1)


def _apex(x: np.ndarray, members: np.ndarray, means: list[int], fitted: np.ndarray) -> tuple:
    """The loading and the apex, from the coefficients of the linear terms."""
    centre, ratios = x.mean(axis=0), -fitted[:, 1:].T / fitted[:, 0]
    return ratios[1:], centre[members] + ratios[0] - centre[means] @ ratios[1:]


def _regress(features: np.ndarray, target: np.ndarray, weight: np.ndarray) -> tuple:
    """The coefficients and the misfit, for each member apart."""
    weighted = features * weight[..., None, :]
    gram = weighted @ features.transpose(0, 2, 1)
    gram += (1e-9 * gram + 1e-300) * np.eye(gram.shape[1])
    fitted = np.linalg.solve(gram, weighted @ target[:, :, None])[:, :, 0]
    squares = weight * (target - np.einsum("mf,mfp->mp", fitted, features)) ** 2
    return fitted, np.log(squares.mean(axis=1)) - np.log(weight).mean(axis=-1)


def fit(x: np.ndarray, gradient: np.ndarray, scale: int, slope: float, means: list[int]) -> Funnel:
    members = np.setdiff1d(np.arange(x.shape[1]), [scale, *means])
    stiffness, linear = _stiffness(x, scale, slope), _linear_terms(x, members, means)
    features, weight = np.concatenate([linear * stiffness, linear], axis=1), 1 / (1 + stiffness)
    for _ in range(2):
        fitted, misfit = _regress(features, -gradient[:, members].T, weight)
        of_funnel, of_data = np.split(fitted, 2, axis=1)
        depth = np.log(of_funnel[:, 0] / np.maximum(of_data[:, 0], 0))
        depth = np.clip(np.nan_to_num(depth, nan=-np.inf), -_MAX_DEPTH, _MAX_DEPTH)
        weight = 1 / (1 + np.exp(depth)[:, None] * stiffness)
    knee, shift = depth + slope * np.median(x[:, scale]), np.logaddexp(depth, 0) / 2
    loading, apex = _apex(x, members, means, of_funnel)
    found = Members(members, loading, apex, knee, shift, misfit)
    return Funnel(scale, slope, means, found.where(np.ptp(np.log(weight), axis=1) > _NARROWS))


def sharpened(
    x: np.ndarray, gradient: np.ndarray, funnel: Funnel, others: Sequence[Funnel]
) -> Funnel:
    """Fit the apex again, with the pull of all other coordinates and funnels taken out.

    It must be as sharp as the neck is narrow. A member that owed its place to them loses it.
    """
    scale, slope, means, old = funnel
    if len(old.knee) == 0 or len(x) < _POINTS_PER_FEATURE * (x.shape[1] + 1) * (len(others) + 1):
        return funnel
    stiffness = _stiffness(x, scale, slope)
    weight = 1 / (1 + np.exp(np.median(old.knee) - slope * x[:, scale]))
    root, everything = np.sqrt(weight), np.vstack([(x - x.mean(axis=0)).T, np.ones(len(x))])
    nuisance = [everything, *(everything * _stiffness(x, f.scale, f.slope) for f in others)]
    basis = np.linalg.qr((np.vstack(nuisance) * root).T)[0]

    def own_part(values: np.ndarray) -> np.ndarray:
        return values - (values * root) @ basis @ basis.T / root

    target = own_part(-gradient[:, old.coordinates].T)
    features = own_part(_linear_terms(x, old.coordinates, means) * stiffness)
    fitted, misfit = _regress(features, target, weight)
    loading, apex = _apex(x, old.coordinates, means, fitted)
    # A hierarchy is most often centred on zero or on a mean itself, which no estimate hits exactly.
    plain = loading.round()
    offsets = x[:, old.coordinates] - x[:, means] @ plain
    gap = np.abs(np.mean(x[:, means] @ (loading - plain) + apex, axis=0))
    plain_misfit = _regress(own_part(offsets.T[:, None] * stiffness), target, weight)[1]
    is_plain = (gap < _PLAIN_GAP * offsets.std(axis=0)) & (plain_misfit < misfit + _PLAIN_MISFIT)
    if is_plain.mean() > 0.5:
        loading, apex = np.where(is_plain, plain, loading), np.where(is_plain, 0, apex)
    # The funnel's share of the member's precision, where the member is narrowest.
    size = np.mean(weight * gradient[:, old.coordinates].T ** 2, axis=1) / weight.min()
    is_kept = fitted[:, 0] * stiffness.max() > 0.1 * size
    new = old._replace(loading=loading, apex=apex, misfit=misfit)
    return funnel._replace(members=new.where(is_kept))
