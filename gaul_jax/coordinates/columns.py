"""Robust statistics of positions and gradients, with a column for each coordinate."""

import numpy as np

_FLOOR = 0.1  # under a squared standard value, whose logarithm would otherwise be mostly noise
_QUARTILES = 1.349  # of a standard normal, apart
_TAMED = 2.0  # sds, at which a value levels off, so that a funnel's extremes do not rule


def median(values: np.ndarray) -> np.ndarray:
    """By a sort, which NumPy vectorises; `np.median` takes five times as long."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def spread(values: np.ndarray) -> np.ndarray:
    """An sd that a funnel's rare extremes do not inflate."""
    ordered = np.sort(values, axis=0)
    low, high = ordered[len(values) // 4], ordered[3 * len(values) // 4]
    return np.where(high > low, (high - low) / _QUARTILES, 1)


def standard(values: np.ndarray) -> np.ndarray:
    return (values - median(values)) / spread(values)


def unit(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=0)
    return np.nan_to_num(centred / np.linalg.norm(centred, axis=0))


def pull(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """What others add to each gradient. A column's squares sum to their share of its variance."""
    x, g = (unit(np.tanh(standard(a) / _TAMED)) for a in (x, g))
    return g - x * np.sum(x * g, axis=0)


def stiffness(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Twice the log of each coordinate's precision at each point, but for noise and a constant."""
    return np.log((standard(g) ** 2 + _FLOOR) / (standard(x) ** 2 + _FLOOR))


def without(columns: np.ndarray, causes: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(causes)[0]
    return columns - basis @ (basis.T @ columns)
