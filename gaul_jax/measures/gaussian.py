"""The KL divergence from a Gaussian target, by the ensemble's moments."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from gaul_jax.core.checks import check_count
from gaul_jax.measures.base import Reading, as_ensemble, reading
from gaul_jax.targets import gaussian


class GaussianKL:
    """KL = (tr R − log det R − d)/2, where R is the sample covariance times the precision.

    Call it on positions of shape (particles, dim), with more particles than dimensions, to get a
    `Reading`. An ensemble that has collapsed onto a subspace reads inf.

    Args:
        covariance: The target's, as one variance, a vector of variances or a matrix.
        mean: The target's. If given, half the squared whitened error of the sample mean is added.
            The paper's measure leaves that out.

    Examples:
        >>> import jax, gaul_jax as gj
        >>> from gaul_jax import measures
        >>> measure = measures.GaussianKL([1.0, 4.0])
        >>> algorithm = gj.ula(lambda x: -x[0] ** 2 / 2 - x[1] ** 2 / 8, 0.1)
        >>> _, history = gj.run(
        ...     jax.random.key(0), algorithm, jax.numpy.zeros((1000, 2)), 100,
        ...     observe=lambda states: measure(states.position), every=10,
        ... )
        >>> history.kl.shape, bool(history.kl[-1] < 0.01 < history.kl[0])
        ((10,), True)
    """

    def __init__(self, covariance: Any, mean: Any = None) -> None:
        target = gaussian(covariance, mean)
        assert target.covariance is not None
        self._dim = target.dim
        self._mean = None if mean is None else target.mean
        self._whiten = np.linalg.inv(np.linalg.cholesky(target.covariance)).T

    def __call__(self, positions: Any) -> Reading:
        x, finite = as_ensemble(positions, self._dim, self._dim + 1)
        whiten, centre = jnp.asarray(self._whiten, x.dtype), x.mean(axis=0, keepdims=True)
        z = jnp.matmul(x - centre, whiten, precision="highest")
        # With R = LLᵀ every term is ≥ 0, so a small divergence keeps its digits in float32.
        root = jnp.linalg.cholesky(jnp.matmul(z.T, z, precision="highest") / (len(z) - 1))
        ratios = jnp.diag(root) ** 2
        kl = (jnp.sum(jnp.tril(root, -1) ** 2) + jnp.sum(ratios - 1 - jnp.log(ratios))) / 2
        if self._mean is not None:
            kl += jnp.sum(((centre[0] - jnp.asarray(self._mean, x.dtype)) @ whiten) ** 2) / 2
        return reading(kl, finite)

    def floor(self, num_particles: int) -> float:
        """The mean reading of n exact draws, from the Wishart law: about d(d + 1)/(4n)."""
        n = check_count("num_particles", num_particles, minimum=self._dim + 1)
        log_ratios = special.digamma((n - 1 - np.arange(self._dim)) / 2) - np.log((n - 1) / 2)
        return float(-log_ratios.sum() / 2 + (0 if self._mean is None else self._dim / (2 * n)))
