"""As the step shrinks, each kernel approaches its SDE at the expected order."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.linalg import expm

from tests.kernels.family import build, gaussian, linearise, quartic, quartic_force

FRICTION = 1.3
PATHS, FINE_STEPS = 200, 8192


def order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@functools.partial(jax.jit, static_argnums=0)
def transition_and_noise(name, s, h, a):
    return linearise(build(name, gaussian(s), h, a, FRICTION), 1)


@pytest.mark.parametrize(
    ("name", "a", "expected"),
    [
        ("gaul", 0.7, 1),
        ("gaul", 0.0, 2),
        ("gaul_euler", 0.7, 1),
        ("gaul_euler", 0.0, 1),
        ("ula", 1.0, 1),
    ],
)
def test_order_of_the_mean_and_covariance_at_time_one(x64, name, a, expected):
    s = 3.0
    drift = np.array([[s]] if name == "ula" else [[a * s, -1], [s, FRICTION]])
    n = len(drift)
    start = np.array([2.0, -1.0, 0.0]), np.diag([0.1, 0.5, 1.0])  # of (x, p, q)
    flow, stationary = expm(-drift), np.diag([1 / s, 1])[:n, :n]
    true_mean = flow @ start[0][:n]
    true_covariance = stationary + flow @ (start[1][:n, :n] - stationary) @ flow.T

    steps, errors = [64, 128, 256, 512], []
    for count in steps:
        transition, noise = map(np.asarray, transition_and_noise(name, s, 1 / count, a))
        size = len(transition)
        mean, covariance = start[0][:size], start[1][:size, :size]
        for _ in range(count):
            mean = transition @ mean
            covariance = transition @ covariance @ transition.T + noise @ noise.T
        errors.append(
            np.abs(mean[:n] - true_mean).max() + np.abs(covariance[:n, :n] - true_covariance).max()
        )
    assert order(steps, errors) == pytest.approx(expected, abs=0.1)


@functools.cache
def brownian_increments():
    """Those that drive x, and those that drive p."""
    return np.random.default_rng(0).normal(size=(2, FINE_STEPS, PATHS, 2)) / np.sqrt(FINE_STEPS)


@functools.cache
def solve_sde(a, has_momentum):
    """x at time one from x = p = 1, on a grid far finer than any under test."""
    x, p, dt = np.ones((PATHS, 2)), np.ones((PATHS, 2)), 1 / FINE_STEPS
    for dx, dp in zip(*brownian_increments(), strict=True):
        force = quartic_force(x)
        x = x + dt * (a * force + has_momentum * p) + np.sqrt(2 * a) * dx
        p = p + dt * (force - FRICTION * p) + np.sqrt(2 * FRICTION) * dp
    return x


@functools.partial(jax.jit, static_argnums=0)
def follow(name, a, count, noise):
    """Take `count` steps to time one. `noise` is padded, so that one program serves each count."""
    options = {"jitter": 0.0} if name == "gaul_metropolis" else {}
    algorithm = build(name, quartic, 1 / count, a, FRICTION, **options)
    keys = jax.random.split(jax.random.key(0), PATHS)
    states = jax.vmap(algorithm.init)(jnp.ones((PATHS, 2)), keys)
    if name != "ula":
        states = states._replace(momentum=jnp.ones((PATHS, 2)))

    def step(i, states):
        return jax.vmap(algorithm.step.move)(states, tuple(noise[:, i]))[0]

    return lax.fori_loop(0, count, step, states).position


# `gaul` holds half of each increment of x back for a step, which costs half an order on a path.
@pytest.mark.parametrize(
    ("name", "a", "expected"),
    [
        ("gaul", 0.7, 0.5),
        ("gaul", 0.0, 1),
        ("gaul_metropolis", 0.7, 1),
        ("gaul_metropolis", 0.0, 1),
        ("gaul_euler", 0.7, 1),
        ("gaul_euler", 0.0, 1),
        ("ula", 1.0, 1),
    ],
)
def test_order_along_a_brownian_path_on_a_skewed_target(name, a, expected):
    truth = solve_sde(a, name != "ula")
    steps, errors = [32, 64, 128, 256, 512], []
    for count in steps:
        for_x, for_p = brownian_increments().reshape(2, count, -1, PATHS, 2).sum(2) * np.sqrt(count)
        noise = {"ula": [for_x], "gaul_euler": [for_x, for_p]}.get(name, [for_p, for_x])
        padding = [(0, 0), (0, steps[-1] - count), (0, 0), (0, name == "gaul_metropolis")]
        x = follow(name, a, count, np.pad(noise, np.array(padding, int)))
        # The median, since a rejection throws a rare Metropolis path right off.
        errors.append(np.median(np.abs(x - truth)))
    assert order(steps, errors) == pytest.approx(expected, abs=0.2)
    assert errors[-1] < 0.03
