"""A skew for each coordinate with one long tail and one steep wall, as a log-scale has."""

import functools
import itertools

import numpy as np

from gaul_jax.coordinates.columns import median, spread
from gaul_jax.core.maps import skewed, unskewed

# Pairs of a skew and a tail. Without a tail, 0.7 makes one side six times the other.
_SHAPES = (
    *((0.3, 0), (0.5, 0), (0.7, 0), (0.2, 0.08), (0.3, 0.2), (0.6, 0.3)),
    *((0.05, 0.08), (0.05, 0.25), (0.05, 0.7), (0.05, 2.0)),
)
# The y of the median; and the sd of y. At −2, the bulk is nearly normal and the tail starts late.
_MEDIANS, _WIDTHS = (-2.0, -1.0, -0.2, 0.6), (0.7, 1.4)
_NODES, _REACH = 501, 5.0  # even in arcsinh x: out to 74 sds, and a divergence is right to 10⁻⁴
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
    y = unskewed(nodes[:, None].repeat(shapes.shape[1], axis=1), shapes)
    return shapes, y, *skewed(y, shapes)[1:]


def _by_node(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(column, node): its product with a function's table is the mean of weights · function(x)."""
    place = np.clip((np.arcsinh(x) / _REACH + 1) / 2 * (_NODES - 1), 0, _NODES - 1)
    below = np.minimum(place.astype(int), _NODES - 2)
    bins, upper = (below + _NODES * np.arange(x.shape[1])).ravel(), (place - below) * weights
    sums = np.bincount(bins, (weights - upper).ravel(), _NODES * x.shape[1])
    return (sums + np.bincount(bins + 1, upper.ravel(), len(sums))).reshape(-1, _NODES) / len(x)


def _divergences(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Fisher's, from each column under each shape to the nearest normal.

    It is 1 + the correlation of y with its gradient, which is slope · g + bend.
    """
    _, y, slope, bend = _grid()
    ones, first, second = (_by_node(x, weights) for weights in (np.ones_like(g), g, g * g))
    y_mean, g_mean = ones @ y, first @ slope + ones @ bend
    g_square = second @ slope**2 + 2 * first @ (slope * bend) + ones @ bend**2
    covariance = first @ (y * slope) + ones @ (y * bend) - y_mean * g_mean
    return 1 + covariance / np.sqrt((ones @ y**2 - y_mean**2) * (g_square - g_mean**2))


def long_side(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The sign of each column's longer tail; or 0 where it has none to speak of."""
    # By Stein's identity this is the skewness, but with no noise on a normal.
    standard, force = ((a - a.mean(axis=0)) / a.std(axis=0) for a in (x, g))
    skewness = np.mean((standard + force) * standard**2, axis=0)
    return np.where(np.abs(skewness) > _LOPSIDED, np.sign(skewness), 0)


def fit(x: np.ndarray, g: np.ndarray, is_scale: np.ndarray) -> np.ndarray:
    """The `shape` of a `Layer`: the best of a grid, which is fine enough beside the metric.

    A scale is expected to be skewed, so there any gain will do.
    """
    centre, unit = median(x), spread(x)
    shape = np.stack([centre, unit, 0 * unit, 0 * unit])
    some = np.flatnonzero(side := long_side(x, g))
    side, centre, unit = side[some], centre[some], unit[some]
    found = _divergences(side * (x[:, some] - centre) / unit, side * g[:, some] * unit)
    found[:, 0] *= np.where(is_scale[some], 1, _GAIN)
    knee, width, skew, tail = _grid()[0][:, np.nan_to_num(found, nan=np.inf).argmin(axis=1)]
    shape[:, some] = centre + side * unit * knee, unit * width, side * skew, tail
    return shape
