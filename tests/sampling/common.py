"""Densities that several test files share, so that they also share compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaul_jax as gj
from experiments.posteriors.posterior import cost_of_1000
from gaul_jax.results import diagnostics

quiet = pytest.mark.filterwarnings("ignore::gaul_jax.SamplingWarning")


def normal(x, mean=0.0, sd=1.0):
    return -jnp.sum(((x - mean) / sd) ** 2) / 2


def sample_normal(seed=0, mean=(1.0, -2.0, 0.0), sd=(1.0, 3.0, 0.2), **options):
    args = np.array(mean), np.array(sd)
    return gj.sample(jax.random.key(seed), normal, np.zeros(3), args=args, **options)


SLANT = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]


def slanting_funnel(x):
    """No coordinate is the scale, so this one cannot be straightened."""
    return gj.targets.funnel(10).logdensity(x @ SLANT)


NORMAL_ARGS = np.array([1.0, -2.0, 0.0]), np.array([1.0, 3.0, 0.2])


def cost(result):
    draws = result._record.draws.position.astype(float)
    return cost_of_1000(draws, result.warmup_gradients, result.sampling_gradients)


def assert_mean(values, truth, sigmas=4.5):
    """`values` is (chain, draw, ...). The tolerance is in Monte Carlo standard errors."""
    series = np.moveaxis(np.asarray(values, float).reshape(*values.shape[:2], -1), 2, 0)
    ess = diagnostics.ess(diagnostics.split(series))
    assert ess.min() > 100
    scores = (series.mean(axis=(1, 2)) - np.ravel(truth)) / series.std(axis=(1, 2)) * np.sqrt(ess)
    assert np.abs(scores).max() < sigmas, scores


def assert_moments(draws, mean, variance, sigmas=4.5):
    assert_mean(draws, mean, sigmas)
    assert_mean((np.asarray(draws, float) - mean) ** 2, variance, sigmas)
