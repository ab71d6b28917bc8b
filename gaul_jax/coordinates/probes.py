"""Points far along the scales, for the fit.

Warm-up does not go deep into a funnel's neck, and a long run will. A fit needs no equilibrium, so
the gradient at any point informs it.
"""

import numpy as np

from gaul_jax.coordinates.columns import spread
from gaul_jax.coordinates.fit import Fit
from gaul_jax.coordinates.forms import skewed
from gaul_jax.coordinates.hessian import Rows
from gaul_jax.coordinates.scales import Curvature

# Each round trusts the last one's fit and goes further: to this change in a log-precision, or to
# this many sds.
REACHES = ((3, 5), (5, 7.5), (7.5, 11), (10, 15), (13, 21), (16, 30))
COUNT = 24  # in a round: about one for each weight of a member
# The bend that is worth probes, in a small model and in a large one, where a round is dear.
_LEAST_HUB_BEND, _LEAST_BEND, _LARGE = (0.05, 0.65), (0.6, 1.6), 1000
_FULL_REACH = 0.45  # a bend; a scale that is better known is not taken as many sds
_WALL_POWER, _LEAST_REACH = 3, 3.0  # a wall steepens beyond what was seen; but go this many sds


def choose(fit: Fit, x: Rows, curvature: Curvature, turn: int) -> Rows:
    """Some of the points, with loose scales moved far out and the rest where the map puts them."""
    if turn == len(REACHES):
        return x[:0]
    rng, (change, sds) = np.random.default_rng(turn), REACHES[turn]
    plain = fit.without_skew
    y = plain.inverse(x[rng.permutation(len(x))[:COUNT]])
    # Slow chains spread less than the sd that the fit has found.
    bend, size = curvature.bend / np.minimum(spread(y), 1), x.shape[1] / _LARGE
    is_loose_hub = bend > np.interp(size, (0, 2), _LEAST_HUB_BEND)
    is_loose = curvature.bend > np.interp(size, (0, 1), _LEAST_BEND)
    if not len(scales := np.flatnonzero(np.where(curvature.is_hub, is_loose_hub, is_loose))):
        return x[:0]
    ends = skewed(np.array([[-2.0], [0], [2]]), fit.levels.shape[:, plain.rank[scales]])[0]
    sides, bend = np.diff(ends, axis=0), bend[scales]
    reach = np.minimum(
        change * (spread(y) / curvature.bend)[scales], sds * np.minimum(bend / _FULL_REACH, 1)
    )
    reach = np.maximum(reach * (sides / sides.max(axis=0)) ** _WALL_POWER, _LEAST_REACH)
    # Evenly spread, so that each side has its share.
    shares = rng.permuted(np.tile(np.linspace(-1, 1, len(y))[:, None], len(scales)), axis=0)
    y[:, scales] = shares * np.where(shares < 0, *reach)
    return plain.forward(y).position
