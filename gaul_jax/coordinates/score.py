"""How well a map does, on points that no fit has seen."""

import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix

from gaul_jax.adaptation import metric
from gaul_jax.core.points import Points

_RUN, _FOLDS = 24, 3  # points are held out in runs, since neighbours are alike; one run in three


def diagonal_metric(points: Points) -> LowRankInverseMassMatrix:
    x, g = (a.reshape(-1, a.shape[-1]).std(axis=0) for a in points[::2])
    return metric.first(np.nan_to_num(g / x, nan=1, posinf=1)[None])


def split(points: Points) -> tuple[Points, Points]:
    """Those for a fit, and those that are held out."""
    is_fitted = np.arange(len(points.position)) // _RUN % _FOLDS != 1
    return Points(*(a[is_fitted] for a in points)), Points(*(a[~is_fitted] for a in points))


def misfits(points: Points) -> np.ndarray:
    """For each coordinate, half the variance of x + ∇, which is zero on a whitened Gaussian."""
    fitted, held_out = split(points)
    x, g = (a - a.mean(axis=0) for a in fitted[::2])
    first, used = diagonal_metric(fitted), np.ones(len(x), bool)
    best = metric.estimate(first, *metric.whiten(first, x, g), used, np.array(metric.SEARCHING))
    return np.add(*metric.whiten(best, *held_out[::2])).var(axis=0) / 2


def slowness(points: Points) -> float:
    """About the log of the steps that a draw would take.

    The largest misfit makes a slow direction, and the mean of them a short step.
    """
    misfit = misfits(points)
    return float(np.nan_to_num(np.log1p(misfit.max()) / 2 + np.log1p(misfit.mean()), nan=np.inf))
