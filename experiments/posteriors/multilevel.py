"""Everyday multilevel models, three on posteriordb's data and two simulated.

No gradient sampler had a part in their truth, which is that of the shared parameters. The members
are integrated out, and the few parameters left are sampled by importance. The horseshoe has too
many left for that, and has a Gibbs sampler. The shared parameters come first in each vector.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.scipy.stats import cauchy, norm

from experiments.data import posteriordb
from experiments.posteriors.posterior import Posterior, Truth

_PILOT_DRAWS, _ROUNDS, _TRUTH_DRAWS = 2000, 6, 40_000
_NODES = np.linspace(-7, 7, 141)  # of a standard normal member, for the trapezoidal rule


def _posterior(
    logdensity: Callable[[Array], Array],
    dim: int,
    marginal: Callable[[Array], Array],
    guess: list[float],
) -> Posterior:
    """The proposal is a Student's t, for its heavy tails, which each round fits to the last."""
    rng, mean, covariance = np.random.default_rng(0), np.array(guess), np.eye(len(guess)) / 10
    in_batches = jax.jit(lambda points: lax.map(marginal, points, batch_size=100))
    for count in [_PILOT_DRAWS] * _ROUNDS + [_TRUTH_DRAWS]:
        proposal = scipy.stats.multivariate_t(mean, covariance, df=3)
        points = proposal.rvs(count, rng)
        values = np.nan_to_num(in_batches(points), nan=-np.inf, posinf=-np.inf)
        weights = scipy.special.softmax(values - proposal.logpdf(points))
        mean, spread = weights @ points, np.cov(points.T, aweights=weights, ddof=0)
        covariance = spread + covariance / 10  # so that a few heavy weights cannot collapse it
    draws = rng.choice(points, 10 * _TRUTH_DRAWS, p=weights)
    return Posterior(logdensity, dim, Truth.from_draws(draws), lambda x: x[: len(guess)])


def _half_normal(log_sd: Array, scale: float = 1) -> Array:
    """With the Jacobian of the logarithm."""
    return jnp.sum(norm.logpdf(jnp.exp(log_sd), 0, scale) + log_sd)


def _binomial(successes: np.ndarray, trials: np.ndarray | int, logits: Array) -> Array:
    return successes * logits - trials * jax.nn.softplus(logits)


def _integrated(at_nodes: Array) -> Array:
    """The log-likelihood of each member, up to a constant, from its values along the first axis."""
    return logsumexp(at_nodes + norm.logpdf(_NODES)[:, None], axis=0)


def hospitals() -> Posterior:
    """Deaths in twelve hospitals, centred: (mean, log variance, logits)."""
    deaths, operations = (np.asarray(posteriordb("surgical_data")[key]) for key in "rn")

    def prior(x: Array) -> Array:
        return norm.logpdf(x[0], 0, 1000) - 1e-3 * (x[1] + jnp.exp(-x[1]))

    def logdensity(x: Array) -> Array:
        members = norm.logpdf(x[2:], x[0], jnp.exp(x[1] / 2))
        return prior(x) + jnp.sum(members + _binomial(deaths, operations, x[2:]))

    def marginal(x: Array) -> Array:
        logits = x[0] + jnp.exp(x[1] / 2) * _NODES[:, None]
        return prior(x) + _integrated(_binomial(deaths, operations, logits)).sum()

    return _posterior(logdensity, 2 + len(deaths), marginal, [-2, -2])


def exam() -> Posterior:
    """A Rasch model of 1,000 students, non-centred: (log sd, five difficulties, abilities)."""
    data = posteriordb("lsat_data")
    patterns, counts = np.asarray(data["response"]), np.diff(data["culm"], prepend=0)
    answers = np.repeat(patterns, counts, axis=0)

    def prior(x: Array) -> Array:
        return _half_normal(x[0], 100) + norm.logpdf(x[1:6], 0, 100).sum()

    def logdensity(x: Array) -> Array:
        logits = jnp.exp(x[0]) * x[6:, None] - x[1:6]
        return prior(x) + norm.logpdf(x[6:]).sum() + _binomial(answers, 1, logits).sum()

    def marginal(x: Array) -> Array:
        logits = jnp.exp(x[0]) * _NODES[:, None, None] - x[1:6]
        return prior(x) + _integrated(_binomial(patterns, 1, logits).sum(axis=2)) @ counts

    return _posterior(logdensity, 6 + len(answers), marginal, [0, -3, -1, 0, -1, -2])


def radon() -> Posterior:
    """A level and a slope for each county, non-centred: (three log sds, two means, members)."""
    homes = {key: np.asarray(value) for key, value in posteriordb("radon_mn").items()}
    county, floor, y = homes["county_idx"] - 1, homes["floor_measure"], homes["log_radon"]
    count = int(homes["J"])

    def prior(x: Array) -> Array:
        return _half_normal(x[:3]) + norm.logpdf(x[3:5], 0, 10).sum()

    def logdensity(x: Array) -> Array:
        sd, mean, members = jnp.exp(x[1:3, None]), x[3:5, None], x[5:].reshape(2, count)
        level, slope = mean + sd * members
        fit = norm.logpdf(y, level[county] + slope[county] * floor, jnp.exp(x[0]))
        return prior(x) + norm.logpdf(members).sum() + fit.sum()

    design = (county == np.arange(count)[:, None])[:, :, None] * np.c_[np.ones_like(y), floor]
    gram, projected = design.mT @ design, y @ design

    def marginal(x: Array) -> Array:
        """Woodbury's identity, county by county."""
        noise, ratio, mean = jnp.exp(x[0]), jnp.exp(x[1:3] - x[0]), x[3:5]
        (a, b), (_, c) = (np.eye(2) + gram * jnp.outer(ratio, ratio)).transpose(1, 2, 0)
        u, v = (ratio * (projected - gram @ mean)).T
        explained = jnp.sum((c * u**2 - 2 * b * u * v + a * v**2) / (a * c - b**2))
        fit = norm.logpdf(y, mean[0] + mean[1] * floor, noise).sum() + explained / noise**2 / 2
        return prior(x) + fit - jnp.log(a * c - b**2).sum() / 2

    return _posterior(logdensity, 5 + 2 * count, marginal, [0, -1, -1, 1, 0])


def random_walk(count: int = 200) -> Posterior:
    """A level that drifts, seen through noise, centred: (log drift, log noise, levels)."""
    rng, times = np.random.default_rng(1), np.arange(1.0, count + 1)
    y = 0.2 * rng.normal(size=count).cumsum() + rng.normal(size=count)
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times))

    def prior(x: Array) -> Array:
        return norm.logpdf(x[0], -1.5) + _half_normal(x[1], 2)

    def logdensity(x: Array) -> Array:
        walk = norm.logpdf(jnp.diff(x[2:], prepend=0), 0, jnp.exp(x[0]))
        return prior(x) + jnp.sum(walk + norm.logpdf(y, x[2:], jnp.exp(x[1])))

    def marginal(x: Array) -> Array:
        variances = jnp.exp(2 * x[0]) * values + jnp.exp(2 * x[1])
        return prior(x) + norm.logpdf(y @ vectors, 0, jnp.sqrt(variances)).sum()

    return _posterior(logdensity, 2 + count, marginal, [-1, 0])


def horseshoe(rows: int = 100, count: int = 50) -> Posterior:
    """A sparse regression, non-centred: (log noise, log global, log local scales, weights).

    Every scale is half-Cauchy. The truth is of the first two, and of the four weights that matter.
    """
    rng, spans = np.random.default_rng(1), np.r_[1, 0.1, np.ones(count)]
    features = rng.normal(size=(rows, count))
    y = features[:, :4] @ [2, -1.5, 1, 0.5] + rng.normal(size=rows)

    def weights(x: Array) -> Array:
        return jnp.exp(x[1] + x[2 : 2 + count]) * x[-count:]

    def logdensity(x: Array) -> Array:
        prior = jnp.sum(cauchy.logpdf(jnp.exp(x[:-count]), 0, spans) + x[:-count])
        fit = norm.logpdf(y, features @ weights(x), jnp.exp(x[0]))
        return prior + norm.logpdf(x[-count:]).sum() + fit.sum()

    truth = Truth.from_draws(_horseshoe_gibbs(features, y, spans, rng)[:, :6])
    return Posterior(logdensity, 2 + 2 * count, truth, lambda x: jnp.r_[x[:2], weights(x)[:4]])


def _horseshoe_gibbs(
    features: np.ndarray, y: np.ndarray, spans: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(log noise, log global, weights), by Makalic and Schmidt's (2016) inverse-gamma mixtures."""
    (rows, count), gram, draws = features.shape, features.T @ features, []
    variances, shapes = spans**2, np.r_[rows + 1, count + 1, np.full(count, 2)] / 2
    for _ in range(2 * _TRUTH_DRAWS):
        sds = np.sqrt(variances[1] * variances[2:] / variances[0])
        root = np.linalg.cholesky(np.eye(count) + gram * np.outer(sds, sds)), True
        shaken = sds * (y @ features) + variances[0] ** 0.5 * root[0] @ rng.normal(size=count)
        weights = sds * scipy.linalg.cho_solve(root, shaken, check_finite=False)
        rates = rng.exponential(size=len(spans)) / (spans**-2 + 1 / variances)
        gammas = rng.gamma(shapes)
        variances[0] = (rates[0] + np.sum((y - features @ weights) ** 2) / 2) / gammas[0]
        variances[2:] = (rates[2:] + weights**2 / variances[1] / 2) / gammas[2:]
        variances[1] = (rates[1] + np.sum(weights**2 / variances[2:]) / 2) / gammas[1]
        draws.append(np.append(np.log(variances[:2]) / 2, weights))
    return np.array(draws[len(draws) // 100 :])


MULTILEVEL: dict[str, Callable[[], Posterior]] = {
    "hospitals": hospitals,
    "radon": radon,
    "exam": exam,
    "random walk": random_walk,
    "horseshoe": horseshoe,
}
