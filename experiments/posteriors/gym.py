"""Three models of the Inference Gym (Sountsov, Radul et al.), with its data.

Each uses the gym's default parameterisation, and all but the first its ground truth.
"""

import importlib
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import beta, cauchy, norm

from experiments.posteriors.posterior import Posterior, Truth


def _dataset(name: str) -> ModuleType:
    return importlib.import_module(f"inference_gym.internal.datasets.{name}")


def _truth(name: str, *quantities: str) -> Truth:
    module = importlib.import_module(f"inference_gym.targets.ground_truth.{name}")

    def join(statistic: str) -> np.ndarray:
        parts = [getattr(module, f"IDENTITY_{part.upper()}_{statistic}") for part in quantities]
        return np.concatenate([np.ravel(part) for part in parts])

    return Truth(join("MEAN"), join("STANDARD_DEVIATION"))


def brownian_motion() -> Posterior:
    """30 steps, the middle ten unobserved, with both scales unknown."""
    observed = np.asarray(_dataset("brownian_motion_missing_middle_observations").OBSERVED_LOC)
    seen, observed = np.isfinite(observed), np.nan_to_num(observed).astype(np.float64)

    def constrain(x: Array) -> Array:
        return jnp.concatenate([jax.nn.softplus(x[:2]), x[2:]])

    def logdensity(x: Array) -> Array:
        scales, path = jax.nn.softplus(x[:2]), x[2:]
        prior = norm.logpdf(jnp.log(scales), 0, 2) - jnp.log(scales) + jax.nn.log_sigmoid(x[:2])
        walk = norm.logpdf(jnp.diff(path, prepend=0), 0, scales[0])
        return prior.sum() + jnp.sum(walk + seen * norm.logpdf(observed, path, scales[1]))

    return Posterior(logdensity, 32, _brownian_truth(observed[seen], seen), constrain)


def _brownian_truth(observed: np.ndarray, seen: np.ndarray) -> Truth:
    """By quadrature over the two scales, given which the path is Gaussian.

    The gym's own figures miss these by up to 0.26 sd, and so does every sampler that we ran.
    """
    times = np.arange(1.0, len(seen) + 1)
    walk = np.minimum.outer(times, times)
    values, vectors = np.linalg.eigh(walk[seen][:, seen])
    rotated, cross = vectors.T @ observed, walk[:, seen] @ vectors
    axis = np.linspace(-10, 2, 200)
    log_scales = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    innovation, noise = np.exp(2 * log_scales).T[:, :, None]
    variances = innovation * values + noise
    log_weights = -np.sum(np.log(variances) + rotated**2 / variances, axis=1) / 2
    log_weights -= np.sum(log_scales**2, axis=1) / 8
    weights = np.exp(log_weights - log_weights.max())
    means = np.hstack([np.exp(log_scales), innovation * (rotated / variances) @ cross.T])
    spread = innovation * times - innovation**2 * (1 / variances) @ cross.T**2
    squares = means**2 + np.pad(spread, ((0, 0), (2, 0)))
    mean, square = (np.average(x, axis=0, weights=weights) for x in (means, squares))
    return Truth(mean, np.sqrt(square - mean**2))


def item_response() -> Posterior:
    """30,012 answers of 400 students to 100 questions."""
    data = _dataset("synthetic_item_response_theory")
    answered, correct = np.zeros((2, 400, 100))
    answered[data.STUDENT_IDS, data.QUESTION_IDS] = 1
    correct[data.STUDENT_IDS, data.QUESTION_IDS] = data.CORRECT
    by_student, by_question = correct.sum(axis=1), correct.sum(axis=0)

    def logdensity(x: Array) -> Array:
        ability, difficulty = x[0] + x[1:401], x[401:]
        odds = jnp.exp(ability)[:, None] * jnp.exp(-difficulty)[None, :]
        likelihood = by_student @ ability - by_question @ difficulty
        likelihood -= jnp.sum(answered * jnp.log(1 + odds))
        return norm.logpdf(x[0], 0.75) + norm.logpdf(x[1:]).sum() + likelihood

    truth = _truth(
        "synthetic_item_response_theory",
        *("mean_student_ability", "centered_student_ability", "question_difficulty"),
    )
    return Posterior(logdensity, 501, truth)


def stochastic_volatility() -> Posterior:
    """Ten years of S&P 500 returns, non-centred."""
    returns = np.diff(_dataset("sp500_closing_prices").CLOSING_PRICES)
    squares = (returns - returns.mean()) ** 2

    def constrain(x: Array) -> Array:
        persistence, mean, shock = jnp.tanh(x[0] / 2), x[1], jax.nn.softplus(x[2])

        def forward(previous: Array, innovation: Array) -> tuple[Array, Array]:
            return persistence * previous + innovation, previous

        first = x[3] * jnp.cosh(x[0] / 2)  # over √(1 − persistence²)
        _, path = lax.scan(forward, first, jnp.append(x[4:], 0))
        return jnp.concatenate([jnp.stack([persistence, mean, shock]), mean + shock * path])

    def logdensity(x: Array) -> Array:
        values = constrain(x)
        jacobian = jax.nn.log_sigmoid(jnp.stack([x[0], -x[0], x[2]])).sum()
        prior = beta.logpdf(jax.nn.sigmoid(x[0]), 20, 1.5) + cauchy.logpdf(x[1], 0, 5)
        prior += cauchy.logpdf(values[2], 0, 2) - jnp.sum(x[3:] ** 2) / 2
        return jacobian + prior - jnp.sum(values[3:] + squares * jnp.exp(-values[3:])) / 2

    truth = _truth(
        "stochastic_volatility_sp500",
        *("persistence_of_volatility", "mean_log_volatility", "white_noise_shock_scale"),
        "log_volatility",
    )
    return Posterior(logdensity, 3 + len(squares), truth, constrain)


GYM: dict[str, Callable[[], Posterior]] = {
    "brownian_motion": brownian_motion,
    "item_response": item_response,
    "stochastic_volatility": stochastic_volatility,
}
