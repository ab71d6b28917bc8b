"""Ratios of normalising constants, and their Monte Carlo errors."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gaul_jax.results import diagnostics

_ITERATIONS, _TOLERANCE = 60, 1e-7  # with good overlap it takes three or four


class Estimate(NamedTuple):
    value: float
    error: float


def bridge(forward: np.ndarray, backward: np.ndarray) -> tuple[float, np.ndarray]:
    """log(Z₁/Z₀), from log(p₁/p₀) at equally many draws of p₀ and of p₁.

    This is the best bridge of Meng and Wong (1996). It also gives each pair of draws' influence:
    the estimate's error is that of their mean.
    """
    forward, backward = np.asarray(forward, float), np.asarray(backward, float)
    value = _log_mean_exp(forward / 2) - _log_mean_exp(-backward / 2)
    for _ in range(_ITERATIONS):
        up, down = special.expit(forward - value), special.expit(value - backward)
        slope = np.mean(up * (1 - up)) / up.mean() + np.mean(down * (1 - down)) / down.mean()
        gap = np.log(up.mean() / down.mean())
        if not abs(gap) > _TOLERANCE:
            break
        value += gap / max(slope, 1)
    return float(value), (up / up.mean() - down / down.mean()) / slope


def _log_mean_exp(values: np.ndarray) -> float:
    return values.max() + np.log(np.mean(np.exp(values - values.max())))


def error_of_mean(series: np.ndarray) -> np.ndarray:
    """Of each (ladder, draw) series. The ESS counts any disagreement between the ladders."""
    spread = series.std(axis=(1, 2))
    return np.where(spread == 0, 0, spread / np.sqrt(diagnostics.ess(diagnostics.split(series))))


def _estimate(value: float, influence: np.ndarray) -> Estimate:
    error = float(error_of_mean(influence[None])[0])
    return Estimate(float(value), error) if np.isfinite(value + error) else Estimate(np.nan, np.inf)


def from_prior(beta: np.ndarray, likelihood: np.ndarray) -> Estimate:
    """Stepping stones (Xie et al. 2011), each a bridge. `likelihood` is (rung, ladder, scan)."""
    value, influence = 0.0, np.zeros(likelihood.shape[1:])
    for rung, gap in enumerate(np.diff(beta)):
        ratio, part = bridge(*(gap * likelihood[rung : rung + 2].astype(float)))
        value, influence = value + ratio, influence + part
    return _estimate(value, influence)


def from_reference(at_reference: np.ndarray, at_posterior: np.ndarray) -> Estimate:
    """From log(prior × likelihood / reference), as (ladder, scan)."""
    return _estimate(*bridge(at_reference, at_posterior))
