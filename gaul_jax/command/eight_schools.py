"""The command's example, and a pattern for a model file: the eight schools of Rubin (1981).

School j's effect is mu + tau·z[j], where tau = exp(log_tau).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import cauchy, norm

estimates = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
standard_errors = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])

initial_position = {"mu": 0.0, "log_tau": 0.0, "z": np.zeros(8)}


def logdensity(position: dict[str, Array]) -> Array:
    mu, log_tau, z = position["mu"], position["log_tau"], position["z"]
    tau = jnp.exp(log_tau)
    prior = norm.logpdf(mu, 0, 5) + cauchy.logpdf(tau, 0, 5) + norm.logpdf(z).sum()
    jacobian = log_tau
    return prior + jacobian + norm.logpdf(estimates, mu + tau * z, standard_errors).sum()
