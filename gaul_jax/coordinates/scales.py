"""Which coordinates are scales, by third derivatives."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gaul_jax.coordinates.columns import median, spread, standard
from gaul_jax.coordinates.hessian import Gradients, Point, Rows

# At each of a few points, the coordinates are nudged in groups, so that few neighbours move
# together. The nudge is in widths.
POINTS, _GROUPS, _NUDGE = 7, 7, 0.2
_VARIED = 1.0  # a bend at which one point may not show every coupling
_PUSH = 0.5  # in widths, from the point at which the Hessian is taken
_MAX_BEND = 8.0  # that of a log-sd which is hardly known at all; more is a wall
_LOOSE = 0.3  # the bend of a log-sd that is known to within 15%, which has no neck to speak of
_FIXED = 0.03  # that of one known to within 1.5%, which is as good as a constant
HUBS, _HUB = 16, 0.5  # the most coordinates that are measured on their own, and the least leverage
_JUST_ACROSS = 0.1  # of a scale's value; mirrored in full, a log-scale could overflow
GRADIENTS = 2 * POINTS * (2 * _GROUPS + HUBS) + HUBS  # with those of `are_raw`


class Curvature(NamedTuple):
    """How much one sd of each coordinate changes log-precisions."""

    bend: Float[np.ndarray, " dim"]  # its own: 2 for each unit of a log-sd, and 0 for a normal
    leverage: Float[np.ndarray, " dim"]  # all of them, in sum

    @property
    def hubs(self) -> Int[np.ndarray, " hub"]:
        strongest = np.argsort(-self.leverage)[:HUBS]
        return strongest[self.leverage[strongest] > _HUB]

    @property
    def is_hub(self) -> Bool[np.ndarray, " dim"]:
        return np.isin(np.arange(len(self.bend)), self.hubs)

    @property
    def is_scale(self) -> Bool[np.ndarray, " dim"]:
        return self.bend > np.where(self.is_hub, _FIXED, _LOOSE)


def _groups(dim: int) -> Int[np.ndarray, "point dim"]:
    """Each coordinate's digits are a polynomial, and two of those agree at few points."""
    digits = np.unravel_index(np.arange(dim), [_GROUPS] * (1 + int(math.log(dim, _GROUPS))))
    return np.polyval(digits, np.arange(POINTS)[:, None]) % _GROUPS


def _differences(x: Rows, g: Rows, steps: np.ndarray, gradients_at: Gradients) -> np.ndarray:
    """First and second differences of the gradient, with axes (point, step, dim)."""
    rows = x[:, None] + np.stack([steps, -steps])
    up, down = gradients_at(rows.reshape(-1, x.shape[1])).reshape(rows.shape) - g[:, None]
    return np.nan_to_num([(down - up) / 2, up + down])


def measure(x: Rows, g: Rows, gradients_at: Gradients) -> tuple[Curvature, np.ndarray, list[Point]]:
    """By second differences of the gradient. Also the usual widths, and points for the Hessian."""
    rng, dim, sds = np.random.default_rng(0), x.shape[1], spread(x)
    some, nudge = np.arange(POINTS) * len(x) // POINTS, _NUDGE / spread(g)
    x, g, groups = x[some], g[some], _groups(dim)
    nudges = rng.choice([-1, 1], x.shape) * nudge
    steps = (groups[:, None] == np.arange(_GROUPS)[:, None]) * nudges[:, None]
    second = _differences(x, g, steps, gradients_at)[1]
    felt = np.abs(median(second.sum(axis=1))) * sds / _NUDGE**2

    # A hub drowns out those that move with it, and its many members drown it out.
    chiefs = Curvature(felt, felt).hubs
    alone = (chiefs[:, None] == np.arange(dim)) * nudges[:, None]
    steps[..., chiefs], groups[:, chiefs] = 0, _GROUPS + np.arange(len(chiefs))
    both = _differences(x, g, np.hstack([steps, alone]), gradients_at)
    first, own = np.take_along_axis(both, groups[None, :, None], 2)[:, :, 0]
    own -= median(both[1, :, :_GROUPS].swapaxes(0, 1)) * (groups < _GROUPS)
    # Away from the mode a precision may be near zero, and its logarithm mean nothing.
    precision = np.fmax(first / nudges, (_NUDGE / nudge / 2) ** 2)
    bend = np.minimum(median(np.abs(own) / precision) * sds / nudge**2, _MAX_BEND)
    leverage = np.maximum(felt, bend)

    # A member's coupling to its scale vanishes at its own mean, so each is pushed away from that.
    usual = np.argsort(standard(x) ** 2 @ np.minimum(leverage, 100) ** 2)
    usual = usual if bend.max() > _VARIED else usual[:1]
    widths = precision[usual] ** -0.5
    positions = x[usual] - _PUSH * widths * np.sign(g[usual]) * (bend < _LOOSE)
    points = [Point(*each, gradients_at) for each in zip(positions, widths, strict=True)]
    return Curvature(bend, leverage), median(precision) ** -0.5, points


def are_raw(x: Rows, scales: np.ndarray, gradients_at: Gradients) -> Int[np.ndarray, " raw"]:
    """Those that keep one sign, and have no density just across zero, are sds and not logs."""
    scales = scales[np.ptp(np.sign(x[:, scales]), axis=0) == 0]
    across = x[[0] * len(scales)]
    across[np.arange(len(scales)), scales] *= -_JUST_ACROSS
    return scales[~np.isfinite(gradients_at(across)).all(axis=1)]
