"""The KL divergence of a histogram from any target of low dimension."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from gaul_jax.core.checks import check_count
from gaul_jax.core.positions import scalar_logdensity
from gaul_jax.core.types import LogDensityFn
from gaul_jax.measures.base import Reading, as_ensemble, reading
from gaul_jax.targets.base import as_constant

_NODES = 4  # of Gauss–Legendre quadrature, along each side of a bin
_MAX_POINTS = 10**7
_MANY = 100  # particles in a bin, from which its expected entropy follows a series


class HistogramKL:
    """KL = Σ p̂ log(p̂/p) over the bins of a box, where p̂ is the share of particles in a bin.

    Call it on positions of shape (particles, dim) to get a `Reading`. An empty bin adds nothing,
    as 0 log 0 = 0. All that lies outside the box is one more bin, so no particle is dropped. The
    target's mass there is taken from a margin, half as wide as the box, on every side.

    Args:
        logdensity_fn: Maps a vector to its log-density up to a constant. NaN is read as no mass.
        low: The box's least corner, a vector of length dim.
        high: Its greatest corner.
        bins: How many along each axis.
        integrate: Whether p is the density's integral over the bin. The default is the paper's
            measure, the density at the bin's centre, which even exact draws miss a little.

    Examples:
        >>> import jax
        >>> from gaul_jax import measures, targets
        >>> target = targets.mixture()
        >>> measure = measures.HistogramKL(target.logdensity, [-5, -5], [5, 5])
        >>> exact = measure(target.sample(jax.random.key(0), 100_000))
        >>> print(f"{exact.kl:.2f} {measure.floor(100_000):.2f}")
        0.01 0.01
    """

    def __init__(
        self,
        logdensity_fn: LogDensityFn,
        low: Any,
        high: Any,
        bins: int = 50,
        *,
        integrate: bool = False,
    ) -> None:
        self._low, self._high = as_constant("low", low, 1), as_constant("high", high, 1)
        if self._low.shape != self._high.shape or (self._low >= self._high).any():
            raise ValueError(f"low must be below high, and of its length; got {low} and {high}")
        self._bins, self._dim = check_count("bins", bins), len(self._low)
        self._margin = (self._bins + 1) // 2
        if (_NODES * (self._bins + 2 * self._margin)) ** self._dim > _MAX_POINTS:
            raise ValueError(
                f"bins={bins} in {self._dim} dimensions needs the density at over "
                f"{_MAX_POINTS:,} points; use fewer bins, or measure a marginal"
            )
        self._logdensities = jax.jit(jax.vmap(lambda x: scalar_logdensity(logdensity_fn(x))))
        self._log_reference = self._log_true_mass if integrate else self._log_masses(nodes=1)

    @functools.cached_property
    def _log_true_mass(self) -> np.ndarray:
        return self._log_masses(_NODES)

    def _log_masses(self, nodes: int) -> np.ndarray:
        """The log-probability of each bin, and last that of the outside."""
        offsets, weights = np.polynomial.legendre.leggauss(nodes)
        cells = np.arange(-self._margin, self._bins + self._margin)
        fractions = (cells[:, None] + (offsets + 1) / 2).ravel() / self._bins
        points = np.stack(np.meshgrid(*[fractions] * self._dim, indexing="ij"), axis=-1)
        points = self._low + (self._high - self._low) * points.reshape(-1, self._dim)
        with jax.core.eval_context():  # so that a measure can be built inside jit
            values = np.asarray(self._logdensities(points), np.float64)
        masses = np.where(np.isnan(values), -np.inf, values)
        if not np.isfinite(masses.max()):
            raise ValueError(
                "logdensity_fn must be finite somewhere between low and high, and nowhere +inf"
            )
        masses = masses.reshape((len(cells), nodes) * self._dim)
        for _ in range(self._dim):  # integrate over the last axis, and bring the next one there
            masses = np.moveaxis(special.logsumexp(masses + np.log(weights), axis=-1), -1, 0)
        in_box = np.pad(np.ones((self._bins,) * self._dim, bool), self._margin)
        masses = np.append(masses[in_box], special.logsumexp(masses[~in_box]))
        return masses - special.logsumexp(masses)

    def __call__(self, positions: Any) -> Reading:
        x, finite = as_ensemble(positions, self._dim, 1)
        low, high = (jnp.asarray(corner[None], x.dtype) for corner in (self._low, self._high))
        in_box = ((x >= low) & (x <= high)).all(axis=1)
        cells = jnp.clip(((x - low) / (high - low) * self._bins).astype(int), 0, self._bins - 1)
        strides = self._bins ** np.arange(self._dim)[None, ::-1]
        size = len(self._log_reference)
        index = jnp.where(in_box, jnp.sum(cells * strides, axis=1), size - 1)
        shares = jnp.bincount(index, length=size).astype(x.dtype) / len(x)
        terms = shares * (jnp.log(shares) - jnp.asarray(self._log_reference, x.dtype))
        return reading(jnp.where(shares > 0, terms, 0).sum(), finite, jnp.sum(finite & ~in_box))

    def floor(self, num_particles: int) -> float:
        """The mean reading of n exact draws, from the binomial law of each bin's count.

        It is about (occupied bins)/(2n), plus the error of the bin centres unless `integrate`.
        """
        n = check_count("num_particles", num_particles)
        # Rarer bins add nothing, and SciPy's binomial overflows on them.
        has_mass = self._log_true_mass > -100
        p = np.exp(self._log_true_mass[has_mass])
        few = n * p < _MANY
        counts = np.arange(1, min(n, 2 * _MANY) + 1)[:, None]
        sparse = stats.binom.pmf(counts, n, p[few]) * special.xlogy(counts / n, counts / n)
        crowded = special.xlogy(p[~few], p[~few]) + (1 - p[~few]) / (2 * n)
        return float(sparse.sum() + crowded.sum() - p @ self._log_reference[has_mass])
