"""`sggaul` and `optim.gaul` behind one interface, and the exact law of their steps."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import solve_discrete_lyapunov

import gaul_jax as gj

each_form = pytest.mark.parametrize("form", ["sggaul", "optax"])
each_scheme = pytest.mark.parametrize("scheme", ["splitting", "euler"])


def chain(form, gradient, key, start, steps, h, *, temperature=1.0, batch=lambda i: None, **named):
    """The position after `steps` steps from rest. `batch` maps a step's number to its minibatch."""
    if form == "sggaul":
        algorithm = gj.sggaul(gradient, **named)

        def step(i, state):
            return algorithm.step(jax.random.fold_in(key, i), state, batch(i), h, temperature)

        return jax.lax.fori_loop(0, steps, step, algorithm.init(start)).position

    sampler = gj.optim.gaul(h, rng_key=key, temperature=temperature, **named)

    def update(i, carry):
        x, state = carry
        updates, state = sampler.update(jax.tree.map(jnp.negative, gradient(x, batch(i))), state)
        return optax.apply_updates(x, updates), state

    return jax.lax.fori_loop(0, steps, update, (start, sampler.init(start)))[0]


def written_step(scheme, x, p, q, g, z1, z2, h, a, gamma):
    """The documented equations in NumPy. g is the gradient of the log-density."""
    delta = np.sqrt(2 * a * h)
    if scheme == "euler":
        x = x + h * (a * g + p) + delta * z1
        return x, p + h * (g - gamma * p) + np.sqrt(2 * gamma * h) * z2, 0 * q
    p, q = p + h * g, q + delta * g
    x = x + h / 2 * p + delta / 2 * q
    p, q = np.exp(-gamma * h) * p + np.sqrt(1 - np.exp(-2 * gamma * h)) * z1, z2
    return x + h / 2 * p + delta / 2 * q, p, q


def stationary_variance(scheme, curvature, h, a, gamma, gradient_variance=0.0):
    """On a Gaussian, a step is linear in the state and in three independent noises."""
    x, p, q, error, z1, z2 = np.eye(6)
    g = -curvature * x + np.sqrt(gradient_variance) * error
    step, noise = np.hsplit(np.array(written_step(scheme, x, p, q, g, z1, z2, h, a, gamma)), 2)
    return solve_discrete_lyapunov(step, noise @ noise.T)[0, 0]


def assert_standard_normal(draws):
    """Means and covariances of independent rows, each to four standard errors."""
    draws = np.asarray(draws, float).reshape(len(draws), -1)
    error, identity = 4 / np.sqrt(len(draws)), np.eye(draws.shape[1])
    np.testing.assert_array_less(np.abs(draws.mean(axis=0)), error)
    np.testing.assert_array_less(np.abs(np.cov(draws.T) - identity), error * np.sqrt(1 + identity))
