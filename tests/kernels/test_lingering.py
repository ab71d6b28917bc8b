"""Steps that linger in the tails keep the target, and cost the mean of their weight."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from gaul_jax.adaptation import steering
from gaul_jax.adaptation.chains import Chains, Ensemble, Settings, Tally, Window, advance
from gaul_jax.ensemble.loops import Layout
from gaul_jax.kernels import metropolis
from gaul_jax.kernels.lingering import Emphasis
from tests.kernels.test_metropolis import PARTICLES, Skewed, exact_start

pytestmark = pytest.mark.optimised

STEPS = 12
EMPHASIS = Emphasis(*np.float32([[0.5, 0], [0.9, 0.5], [1.0, 0.3]]))
SETTINGS = Settings(0.7, np.ones(2, np.float32), 0.2, 0.6, 0, 3.0, 1, emphasis=EMPHASIS)


def weight(y):
    excess = np.sum(
        EMPHASIS.share * np.expm1(((y - EMPHASIS.centre) * EMPHASIS.sharpness) ** 2), -1
    )
    return 1 + 1 / (1 / excess + 1 / 30)


@jax.jit
def stepped(chains, start, stop):
    ensemble, ids = Ensemble(True, Layout(1, PARTICLES, 1)), jnp.arange(PARTICLES)
    how = jnp.uint32([1, 2]), SETTINGS, steering.FROZEN, Window(0, STEPS, STEPS)
    return advance(Skewed.logdensity, ensemble, chains, ids, *how, start, stop)


@functools.cache
def exact_chains():
    init = jax.jit(jax.vmap(lambda x, key: metropolis.init(x, Skewed.logdensity, key)))
    state = init(exact_start(Skewed), jax.random.split(jax.random.key(0), PARTICLES))
    return Chains.around(state, 1)


def test_the_weight_and_its_gradient():
    y = exact_start(Skewed, 200)
    log_weights, slopes = jax.vmap(EMPHASIS.log_weight)(y)
    np.testing.assert_allclose(np.exp(log_weights), weight(y.astype(float)), rtol=1e-5)
    by_autodiff = jax.vmap(jax.grad(lambda y: EMPHASIS.log_weight(y)[0]))(y)
    np.testing.assert_allclose(slopes, by_autodiff, atol=1e-4)


def test_the_weight_is_bounded_however_far_out():
    log_weight, slope = EMPHASIS.log_weight(jnp.array([1e30, -1e30]))
    assert np.exp(log_weight) == pytest.approx(31)
    np.testing.assert_array_equal(slope, 0)


def test_the_ends_of_steps_keep_the_target():
    state = stepped(exact_chains(), 0, STEPS).state
    assert np.mean(state.position != exact_chains().state.position) > 0.99
    uniforms = Skewed.uniforms(np.asarray(state.position, float)), special.ndtr(state.momentum)
    assert stats.kstest(np.column_stack(uniforms), "uniform").pvalue.min() > 1e-4
    values, gradients = jax.vmap(jax.value_and_grad(Skewed.logdensity))(state.position)
    np.testing.assert_allclose(state.logdensity, values, atol=1e-4)
    np.testing.assert_allclose(state.logdensity_grad, gradients, atol=1e-4)


def test_every_move_is_charged_and_only_the_first_is_reported():
    """By Kac's formula, a step takes the target's mean of w in moves."""
    sums = Tally(*np.asarray(stepped(exact_chains(), 0, STEPS).tallies[:, 0].T / STEPS))
    expected = weight(Skewed.draw(np.random.default_rng(1), 50 * PARTICLES)).mean()
    assert expected > 2
    error = float(sums.gradients.std()) / PARTICLES**0.5
    assert sums.gradients.mean() == pytest.approx(expected, abs=4 * error)
    assert 0.5 < sums.acceptance.mean() < sums.acceptance.max() <= 1


def test_how_a_window_is_cut_up_changes_nothing():
    in_two = stepped(stepped(exact_chains(), 0, 5), 5, STEPS)
    chex.assert_trees_all_equal(in_two, stepped(exact_chains(), 0, STEPS))
