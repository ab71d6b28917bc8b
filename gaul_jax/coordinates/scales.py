"""Which coordinates are scales, by third derivatives; and probes, which are points far along them.

Warm-up does not go deep into a funnel's neck, and a long run will. A fit needs no equilibrium, so
the gradient at any point informs it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gaul_jax.coordinates.columns import median, spread, standard
from gaul_jax.coordinates.forms import skewed
from gaul_jax.coordinates.hessian import Gradients, Point, Rows
from gaul_jax.coordinates.maps import Levels

# At each of a few points, the coordinates are nudged in random groups, so that few neighbours move
# together. The nudge is in widths.
_POINTS, _GROUPS, _NUDGE = 8, 8, 0.2
HESSIANS, _VARIED = 3, 1.0  # with such a bend, one point may not show every coupling
MOVE = 2
_PUSH = 0.5  # in widths, from the point at which the Hessian is taken
_MAX_BEND = 8.0  # that of a log-sd which is hardly known at all; more is a wall
_LOOSE = 0.3  # the bend of a log-sd that is known to within 15%, which has no neck to speak of
_FIXED = 0.03  # that of one known to within 1.5%, which is as good as a constant
HUBS, _HUB = 16, 0.5  # the most coordinates that are measured on their own, and the least leverage
# Each round trusts the last one's fit and goes further: to this change in a log-precision, or to
# this many sds.
REACHES = ((3, 5), (5, 7.5), (7.5, 11), (10, 15), (13, 21), (16, 30))
PROBES = 24  # in a round: about one for each weight of a member
_DIMS_FOR_MORE_BEND = 1000  # a round costs in proportion, so a large model needs more cause
_WALL_POWER, _LEAST_REACH = 3, 3.0  # a wall steepens beyond what was seen; but go this many sds
_JUST_ACROSS = 0.1  # of a scale's value; mirrored in full, a log-scale could overflow
GRADIENTS = 2 * _POINTS * (2 * _GROUPS + HUBS) + HUBS  # with the hubs' columns and signs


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


def _differences(x: Rows, g: Rows, steps: np.ndarray, gradients_at: Gradients) -> np.ndarray:
    """First and second differences of the gradient, with axes (point, step, dim)."""
    rows = x[:, None] + np.stack([steps, -steps])
    up, down = gradients_at(rows.reshape(-1, x.shape[1])).reshape(rows.shape) - g[:, None]
    return np.nan_to_num([(down - up) / 2, up + down])


def measure(x: Rows, g: Rows, gradients_at: Gradients) -> tuple[Curvature, np.ndarray, list[Point]]:
    """By second differences of the gradient. Also points at which the Hessian shows the scales."""
    rng, dim, sds = np.random.default_rng(0), x.shape[1], spread(x)
    some, nudge = np.arange(_POINTS) * len(x) // _POINTS, _NUDGE / spread(g)
    x, g, groups = x[some], g[some], np.stack([rng.permutation(dim) % _GROUPS for _ in some])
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
    usual = usual[: HESSIANS if bend.max() > _VARIED else 1]
    widths = precision[usual] ** -0.5
    positions = x[usual] - _PUSH * widths * np.sign(g[usual]) * (bend < _LOOSE)
    return Curvature(bend, leverage), median(precision) ** -0.5, [Point(*each, gradients_at) for each in zip(positions, widths)]


def are_raw(x: Rows, scales: np.ndarray, gradients_at: Gradients) -> Int[np.ndarray, " raw"]:
    """Those that keep one sign, and have no density just across zero, are sds and not logs."""
    scales = scales[np.ptp(np.sign(x[:, scales]), axis=0) == 0]
    across = x[[0] * len(scales)]
    across[np.arange(len(scales)), scales] *= -_JUST_ACROSS
    return scales[~np.isfinite(gradients_at(across)).all(axis=1)]


def probes(levels: Levels, x: Rows, curvature: Curvature, turn: int) -> Rows:
    """Some of the points, with loose scales moved far out and the rest where the map puts them."""
    if turn == len(REACHES):
        return x[:0]
    rng, (change, sds) = np.random.default_rng(turn), REACHES[turn]
    plain = levels._replace(shape=0 * levels.shape + [[0], [1], [0], [0]])
    y = plain.inverse(x[rng.permutation(len(x))[:PROBES]])
    # Slow chains spread less than the sd that the fit has found.
    bend, size = curvature.bend / np.minimum(spread(y), 1), x.shape[1] / _DIMS_FOR_MORE_BEND
    is_loose = bend > _LOOSE * (min(size, 2) + 1 / 6), curvature.bend > 2 * _LOOSE + min(size, 1)
    if not len(scales := np.flatnonzero(np.where(curvature.is_hub, *is_loose))):
        return x[:0]
    ends = skewed(np.array([[-2.0], [0], [2]]), levels.shape[:, levels.rank[scales]])[0]
    sides, bend = np.diff(ends, axis=0), bend[scales]
    reach = np.minimum(change / bend, sds * np.minimum(bend / (1.5 * _LOOSE), 1))
    reach = np.maximum(reach * (sides / sides.max(axis=0)) ** _WALL_POWER, _LEAST_REACH)
    # Evenly spread, so that each side has its share.
    shares = rng.permuted(np.tile(np.linspace(-1, 1, len(y))[:, None], len(scales)), axis=0)
    # Among many, only some are moved at once, or no probe would be like any point of a run.
    is_moved = rng.random(shares.shape) < MOVE / len(scales) ** 0.5
    y[:, scales] = np.where(is_moved, shares * np.where(shares < 0, *reach), y[:, scales])
    return plain.forward(y).position
