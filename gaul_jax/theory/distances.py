"""Distances between two Gaussians with the same mean."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from gaul_jax.core.checks import check_positive_definite
from gaul_jax.theory.arguments import as_array


def kl_terms(ratios: np.ndarray) -> np.ndarray:
    """What each ratio of variances adds to the KL divergence. Zero and inf both give inf."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((ratios > 0) & (ratios < np.inf), (ratios - 1 - np.log(ratios)) / 2, np.inf)


def _variance_ratios(covariance: ArrayLike, target_covariance: ArrayLike) -> np.ndarray:
    """The eigenvalues of R, the covariance times the target's precision."""
    own = np.atleast_1d(as_array("covariance", covariance))
    target = np.atleast_1d(as_array("target_covariance", target_covariance))
    check_positive_definite("target_covariance", target)
    if own.shape not in ((len(target),), (len(target),) * 2):
        raise ValueError(
            f"covariance must have the dimension of target_covariance, {len(target)}; "
            f"got shape {own.shape}"
        )
    if np.isposinf(own).any():  # a chain that has overflowed
        return np.full(len(own), np.inf)
    check_positive_definite("covariance", own)
    if own.ndim == target.ndim == 1:
        return own / target
    return linalg.eigvalsh(*(m if m.ndim == 2 else np.diag(m) for m in (own, target)))


def gaussian_kl(covariance: ArrayLike, target_covariance: ArrayLike) -> float:
    """KL(N(μ, Σ) ‖ N(μ, Σ̃)) = (tr R − log det R − d)/2, with R = Σ̃⁻¹Σ.

    Args:
        covariance: Σ, as one variance, a vector of variances or a matrix. If it holds inf, the
            divergence is inf.
        target_covariance: Σ̃, likewise.

    Examples:
        >>> from gaul_jax import theory
        >>> round(theory.gaussian_kl([2.0, 1.0], [1.0, 1.0]), 4)  # (1 − log 2)/2
        0.1534
    """
    return float(kl_terms(_variance_ratios(covariance, target_covariance)).sum())


def total_variation_bound(covariance: ArrayLike, target_covariance: ArrayLike) -> float:
    """The bound TV(N(μ, Σ), N(μ, Σ̃)) ≤ 1.5 min(1, ‖R − I‖_F), with R = Σ̃^(−½) Σ Σ̃^(−½).

    That is the paper's Σ̃⁻¹Σ when the two commute. Otherwise it gives the smaller bound, and one
    that does not depend on the coordinates. The arguments are those of `gaussian_kl`.

    Examples:
        >>> from gaul_jax import theory
        >>> round(theory.total_variation_bound(1.1, 1.0), 6)
        0.15
    """
    errors = np.abs(_variance_ratios(covariance, target_covariance) - 1)
    return 1.5 * min(1.0, float(np.linalg.norm(np.minimum(errors, 1))))
