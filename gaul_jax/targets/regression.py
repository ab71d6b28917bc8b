"""The paper's Bayesian logistic regression."""

from typing import Any

import jax
import numpy as np
from jax import Array

from gaul_jax.core.checks import check_positive
from gaul_jax.targets.base import Target, as_constant, as_position, inner


def logistic(features: Any, labels: Any, prior_weight: float = 0.5) -> Target:
    """The posterior of a logistic regression, whose prior has precision αΣ, with Σ = XᵀX/n.

        f(θ) = −yᵀXθ + Σᵢ log(1 + exp(xᵢᵀθ)) + α θᵀΣθ/2

    Its curvatures lie between α λ_min(Σ) and (n/4 + α) λ_max(Σ).

    Args:
        features: X, of shape (n, dim), with independent columns.
        labels: y, n zeros and ones.
        prior_weight: α > 0.

    Examples:
        >>> from gaul_jax import targets
        >>> target = targets.logistic([[1, 1], [1, -1], [-1, 1]], [1, 0, 1])
        >>> print(target.dim, f"{target.logdensity([0.0, 0.0]):.3f}")  # 3 log ½
        2 -2.079
    """
    design, y = as_constant("features", features, 2), as_constant("labels", labels, 1)
    check_positive("prior_weight", prior_weight)
    count, dim = design.shape
    if len(y) != count or not np.isin(y, (0, 1)).all():
        raise ValueError(f"labels must be {count} zeros and ones, one for each row of features")
    if np.linalg.matrix_rank(design) < dim:
        raise ValueError("features must have independent columns, or the posterior is improper")

    # The paper's 50 rows of ±1 are only four different ones.
    rows, repeats = np.unique(design, axis=0, return_counts=True)
    prior_scale = float(prior_weight) / (2 * count)

    def logdensity(position: Any) -> Array:
        theta = as_position(position, dim)
        logits = inner(rows, theta)
        penalty = jax.nn.softplus(logits) + prior_scale * logits**2
        return inner(y @ design, theta) - inner(repeats, penalty)

    return Target(logdensity, dim)
