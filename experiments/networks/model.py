"""One hidden layer of ReLU units with Gaussian noise, and the scores of an ensemble of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from gaul_jax.core.positions import unflatten
from gaul_jax.core.types import Key, Vector

HIDDEN_UNITS = 50


class Layers(NamedTuple):
    hidden_weights: Any
    hidden_bias: Any
    output_weights: Any
    output_bias: Any
    log_noise: Any


def _layers(weights: Vector) -> Layers:
    inputs = (weights.size - 2) // HIDDEN_UNITS - 2
    shapes = (inputs, HIDDEN_UNITS), (HIDDEN_UNITS,), (HIDDEN_UNITS,), (), ()
    return unflatten(weights, Layers(*(jax.ShapeDtypeStruct(s, weights.dtype) for s in shapes)))


def initial_weights(rng_key: Key, inputs: int) -> Vector:
    """A draw from the prior, except that the noise starts as large as the response."""
    weights = jax.random.normal(rng_key, ((inputs + 2) * HIDDEN_UNITS + 2,), jnp.float32)
    return weights.at[-1].set(0)


def logprior(weights: Vector) -> Array:
    return -weights @ weights / 2


def predict(weights: Vector, x: Array) -> tuple[Array, Array]:
    """The response's mean and sd. The output is divided by √50, to give it a unit scale."""
    layers = _layers(weights)
    hidden = jax.nn.relu(x @ layers.hidden_weights + layers.hidden_bias)
    mean = hidden @ (layers.output_weights / HIDDEN_UNITS**0.5) + layers.output_bias
    return mean, jnp.exp(layers.log_noise)


def loglikelihood(weights: Vector, row: Array) -> Array:
    return norm.logpdf(row[-1], *predict(weights, row[:-1]))


def unit_loglikelihood(weights: Vector, row: Array) -> Array:
    """Minus half the squared error. It leaves the noise's sd to `with_residual_noise`."""
    return -((row[-1] - predict(weights, row[:-1])[0]) ** 2) / 2


def with_residual_noise(particles: Array, rows: Array) -> Array:
    """Set every particle's noise sd to the ensemble's RMSE on `rows`."""
    return particles.at[:, -1].set(jnp.log(score(particles, rows, 1.0).rmse))


class Scores(NamedTuple):
    """In the response's units. `coverage` is the share of rows in their central 90% interval."""

    rmse: Any
    loglikelihood: Any
    coverage: Any


def score(particles: Array, rows: Array, scale: Any) -> Scores:
    """Judge the equal mixture of the particles' predictive distributions."""
    means, sds = jax.vmap(predict, (0, None))(particles, rows[:, :-1])
    y, sds = rows[None, :, -1], sds[:, None]
    density = jax.nn.logsumexp(norm.logpdf(y, means, sds), axis=0, b=1 / len(particles))
    quantile = norm.cdf(y, means, sds).mean(axis=0)
    return Scores(
        rmse=scale * jnp.sqrt(jnp.mean((means - y).mean(axis=0) ** 2)),
        loglikelihood=density.mean() - jnp.log(scale),
        coverage=jnp.mean(jnp.abs(quantile - 0.5) < 0.45),
    )
