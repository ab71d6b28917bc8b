"""Simulated hierarchies whose truth is exact, or by quadrature. The scale comes first in each."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import signal, special

from experiments.posteriors.posterior import Posterior, Truth
from gaul_jax import targets

_LOG_SCALES = np.linspace(-14, 3, 3401)
_MANY, _NEARBY = 2000, np.linspace(-0.5, 0.5, 1001)  # members, which put a log-sd within this range


def by_quadrature(grid: np.ndarray, log_density: np.ndarray) -> Truth:
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    low, high = np.interp([0.05, 0.95], (weights.cumsum() - weights / 2) / weights.sum(), grid)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    return Truth(*np.array([[mean], [sd], [high - low]]))


def _scale(x: Array) -> Array:
    return x[:1]


def funnel(dim: int = 10) -> Posterior:
    return Posterior(targets.funnel(dim).logdensity, dim, Truth.normal(np.array([3.0])), _scale)


def groups(count: int = 40, *, centred: bool = True, spread: float = 0.3) -> Posterior:
    """Effects ~ N(mean, sd), each seen through noise of its own size. The sd is half-normal."""
    rng = np.random.default_rng(0)
    noise = rng.uniform(0.5, 2, count)
    y = 1 + spread * rng.normal(size=count) + noise * rng.normal(size=count)

    def logdensity(x: Array) -> Array:
        log_sd, mean, members = x[0], x[1], x[2:]
        sd = jnp.exp(log_sd)
        prior = norm.logpdf(members, mean, sd) if centred else norm.logpdf(members)
        effects = members if centred else mean + sd * members
        return jnp.sum(prior + norm.logpdf(y, effects, noise)) + log_sd - sd**2 / 2

    precision = 1 / (np.exp(2 * _LOG_SCALES)[:, None] + noise**2)
    total = precision.sum(axis=1)
    twice = np.log(precision).sum(axis=1) - np.log(total) - precision @ y**2
    twice += (precision @ y) ** 2 / total + 2 * _LOG_SCALES - np.exp(2 * _LOG_SCALES)
    return Posterior(logdensity, count + 2, by_quadrature(_LOG_SCALES, twice / 2), _scale)


def raw_sd(count: int = 9) -> Posterior:
    """A funnel whose scale is a half-normal sd, with its hard bound at zero."""

    def logdensity(x: Array) -> Array:
        inside = jnp.sum(norm.logpdf(x[1:], 0, x[0])) - x[0] ** 2 / 2
        return jnp.where(x[0] > 0, inside, -jnp.inf)

    grid = np.linspace(0, 6, 6000, endpoint=False) + 0.0005
    return Posterior(logdensity, count + 1, by_quadrature(grid, -(grid**2) / 2), _scale)


def autoregression(count: int = 100, persistence: float = 0.9) -> Posterior:
    """A centred AR(1) state of unknown scale, seen through unit noise."""
    rng = np.random.default_rng(0)
    y = signal.lfilter([0.3], [1, -persistence], rng.normal(size=count)) + rng.normal(size=count)

    def logdensity(x: Array) -> Array:
        log_sd, state = x[0], x[1:]
        shocks = state - persistence * jnp.pad(state[:-1], (1, 0))
        prior = norm.logpdf(log_sd, -1.5) + jnp.sum(norm.logpdf(shocks, 0, jnp.exp(log_sd)))
        return prior + jnp.sum(norm.logpdf(y, state))

    grid = _LOG_SCALES if count < _MANY else np.log(0.3) + _NEARBY
    twice, mean, variance = -((grid + 1.5) ** 2), 0 * grid, 0 * grid
    for seen in y:  # Kalman's filter, at each scale
        mean, variance = persistence * mean, persistence**2 * variance + np.exp(2 * grid)
        twice -= np.log(1 + variance) + (seen - mean) ** 2 / (1 + variance)
        variance /= 1 + variance
        mean += variance * (seen - mean)
    return Posterior(logdensity, count + 1, by_quadrature(grid, twice / 2), _scale)


def nested(count: int = 5000, size: int = 9) -> Posterior:
    """Centred classes, `size` in each school, seen through unit noise. Both log-sds come first."""
    rng, schools = np.random.default_rng(0), count // (size + 1)
    y = 0.5 * rng.normal(size=(schools, 1)) + 1.25**0.5 * rng.normal(size=(schools, size))

    def logdensity(x: Array) -> Array:
        sds, school, each = jnp.exp(x[:2]), x[2 : 2 + schools], x[2 + schools :].reshape(y.shape)
        classes = norm.logpdf(each, school[:, None], sds[1]) + norm.logpdf(y, each)
        return classes.sum() + norm.logpdf(school, 0, sds[0]).sum() + norm.logpdf(x[:2], -1).sum()

    grid = np.log(0.5) + 2 * _NEARBY
    within = np.exp(2 * grid) + 1
    between = np.exp(2 * grid)[:, None] + within / size
    twice = -schools * (np.log(between) + np.mean(y.mean(axis=1) ** 2) / between)
    twice -= schools * ((size - 1) * np.log(within) + size * y.var(axis=1).mean() / within)
    twice -= (grid + 1) ** 2 + (grid[:, None] + 1) ** 2
    each = [by_quadrature(grid, special.logsumexp(twice / 2, axis)) for axis in (1, 0)]
    return Posterior(
        logdensity, 2 + y.size + schools, Truth(*np.array(each)[..., 0].T), lambda x: x[:2]
    )


HIERARCHIES: dict[str, Callable[[], Posterior]] = {
    "funnel_10": funnel,
    "funnel_100": lambda: funnel(100),
    "groups": groups,
    "groups_noncentred": lambda: groups(centred=False),
    "raw_sd": raw_sd,
    "autoregression": autoregression,
}
