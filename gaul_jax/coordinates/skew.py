"""A skew for each coordinate with one long tail and one steep wall, as a log-scale has."""

import functools
import itertools

import numpy as np

from gaul_jax.coordinates.forms import skewed, unskewed

# Pairs of a skew and a tail. Without a tail, 0.7 makes one side six times the other.
_SHAPES = (
    *((0.3, 0), (0.5, 0), (0.7, 0), (0.2, 0.08), (0.3, 0.2), (0.6, 0.3)),
    *((0.05, 0.08), (0.05, 0.25), (0.05, 0.7), (0.05, 2.0)),
)
# The y of the median; and the sd of y. At −2, the bulk is nearly normal and the tail starts late.
_MEDIANS, _WIDTHS = (-2.0, -1.0, -0.2, 0.6), (0.7, 1.4)
_NODES, _REACH = 501, 5.0  # even in arcsinh x: out to 74 sds, and a divergence is right to 10⁻⁴
_PLAUSIBLE = 25.0  # of |x·∇|: a probe beyond it is up a wall, where no run goes
_GAIN = 0.8  # the share of the divergence that may be left, for a skew to be more than chance
_LOPSIDED = 0.1  # the least skewness that is tried


@functools.cache
def _grid() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The shapes for a standard x, no skew first; and y, dx/dy and its log's slope at each node."""
    pairs, medians, sds = zip(*itertools.product(_SHAPES, _MEDIANS, _WIDTHS), strict=True)
    skews, tails = np.transpose(pairs)
    middles, slopes, _ = skewed(np.array(medians), (0, 1, skews, tails))
    widths = 1 / (slopes * sds)
    shapes = np.column_stack([[0, 1, 0, 0], np.stack([-widths * middles, widths, skews, tails])])
    nodes = np.sinh(np.linspace(-_REACH, _REACH, _NODES))
    y = unskewed(np.tile(nodes, (shapes.shape[1], 1)), shapes[..., None]).T
    return shapes, y, *skewed(y, shapes)[1:]


def _by_node(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(column, node): its product with a function's table is the sum of weights · function(x)."""
    place = np.clip((np.arcsinh(x) / _REACH + 1) / 2 * (_NODES - 1), 0, _NODES - 1)
    below = np.minimum(place.astype(int), _NODES - 2)
    bins, upper = (below + _NODES * np.arange(x.shape[1])).ravel(), (place - below) * weights
    sums = np.bincount(bins, (weights - upper).ravel(), _NODES * x.shape[1])
    return (sums + np.bincount(bins + 1, upper.ravel(), len(sums))).reshape(-1, _NODES)


def _divergences(x: np.ndarray, g: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Fisher's, from each column under each shape to the nearest normal.

    It is 1 + the correlation of y with its gradient, which is slope · g + bend.
    """
    _, y, slope, bend = _grid()
    ones, first, second = (_by_node(x, shares * each) for each in (1, g, g * g))
    y_mean, g_mean = ones @ y, first @ slope + ones @ bend
    g_square = second @ slope**2 + 2 * first @ (slope * bend) + ones @ bend**2
    covariance = first @ (y * slope) + ones @ (y * bend) - y_mean * g_mean
    return 1 + covariance / np.sqrt((ones @ y**2 - y_mean**2) * (g_square - g_mean**2))


def fit(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Each column's shape: the best of a grid, which is fine enough beside the metric.

    The columns are about standard already.
    """
    is_used = np.abs(x * g) < _PLAUSIBLE
    x, g, shares = np.where(is_used, x, 0), np.where(is_used, g, 0), is_used / is_used.sum(axis=0)
    # By Stein's identity this is the skewness, but with no noise on a normal.
    standard, force = ((a - a.mean(axis=0)) / a.std(axis=0) for a in (x, g))
    skewness = np.mean((standard + force) * standard**2, axis=0)
    shape = np.outer([0.0, 1, 0, 0], np.ones(x.shape[1]))
    some = np.flatnonzero(np.abs(skewness) > _LOPSIDED)
    side = np.sign(skewness[some])
    found = _divergences(side * x[:, some], side * g[:, some], shares[:, some])
    found[:, 0] *= _GAIN
    knee, width, skew, tail = _grid()[0][:, np.nan_to_num(found, nan=np.inf).argmin(axis=1)]
    shape[:, some] = side * knee, width, side * skew, tail
    return shape
