"""What GAUL does on a Gaussian target, exactly, and the settings that follow from it.

A Gaussian whose precision has the eigenvalues s splits into one small problem for each s. So a
`curvature` here is one eigenvalue or a vector of them, and a covariance is that of (x, p) along
the eigenvector. Results are NumPy float64, whatever JAX's precision; arguments cannot be traced.
"""

from gaul_jax.theory.continuous import covariance_flow, rates
from gaul_jax.theory.curvature import curvature_range
from gaul_jax.theory.discrete import (
    covariance_after,
    stability_limit,
    stationary_covariance,
    variance_bias,
)
from gaul_jax.theory.distances import gaussian_kl, total_variation_bound
from gaul_jax.theory.mixing import mixing_steps, mixing_time
from gaul_jax.theory.recipes import (
    optimal_friction,
    optimal_parameters,
    underdamped_parameters,
    unit_weight_parameters,
)

__all__ = [
    "covariance_after",
    "covariance_flow",
    "curvature_range",
    "gaussian_kl",
    "mixing_steps",
    "mixing_time",
    "optimal_friction",
    "optimal_parameters",
    "rates",
    "stability_limit",
    "stationary_covariance",
    "total_variation_bound",
    "underdamped_parameters",
    "unit_weight_parameters",
    "variance_bias",
]
