"""Partners that a hub multiplies: non-centred effects, and latent predictors."""

import functools

import numpy as np
import pytest
from gaul_jax.coordinates.roles import Roles

from gaul_jax.coordinates import probes
from tests.coordinates.test_learning import fit, local_gradients


def products(x, hubs, gradients_at, pairs=20):
    """The hubs come first, then twenty partners, and then their members."""
    partners = hubs + np.arange(pairs)
    roles = Roles(np.array([0]), np.arange(hubs), partners + 20, partners)
    return probes.products(x, roles, np.zeros(hubs, bool), np.zeros(hubs), gradients_at)


def non_centred_gradients(x, power=1.0):
    """Twenty log-sds are a standard normal times exp(power · x₀), and each has a member."""
    factor, raw = np.exp(power * x[:, :1]), x[:, 1:21]
    g = local_gradients(np.hstack([factor * raw, x[:, 21:]]))
    by_local = factor * (g[:, :20] + factor * raw)
    by_hub = power * np.sum(by_local * raw, axis=1) - x[:, 0] / 0.2**2
    return np.column_stack([by_hub, by_local - raw, g[:, 20:]])


def non_centred(power=1.0, hub=None):
    x = np.random.default_rng(0).normal(size=(400, 41))
    x[:, 0] = 0.2 * x[:, 0] if hub is None else hub
    x[:, 21:] *= np.exp(np.exp(power * x[:, :1]) * x[:, 1:21])
    return x


@pytest.mark.parametrize("power", [1.0, -0.5, 0.0], ids=["sd", "precision", "centred"])
def test_the_power_of_the_scale_that_multiplies_the_partners_is_found(power):
    gradients, x = functools.partial(non_centred_gradients, power=power), non_centred(power)
    np.testing.assert_allclose(products(x, 1, gradients), [[power], [0]], atol=1e-3)


def test_members_stay_straight_where_the_scale_of_non_centred_partners_vanishes():
    mapping = fit(non_centred(), non_centred_gradients)
    usual, far = (mapping.inverse(non_centred(hub=hub))[:, 21:] for hub in (0.0, -5.0))
    np.testing.assert_allclose(far, usual, atol=0.1)


def latent_gradients(x, level=0.0, origin=0.0):
    """A log-sd, an intercept and a slope; predictors around `level`; and a member for each."""
    predictors = x[:, 3:23] - origin
    z = (x[:, 23:] - x[:, 1:2] - (0.5 + x[:, 2:3]) * predictors) / np.exp(x[:, :1])
    pull = z / np.exp(x[:, :1])
    shared = np.stack([z**2 - 1, pull, pull * predictors], axis=1).sum(axis=2) - x[:, :3]
    return np.hstack([shared, (0.5 + x[:, 2:3]) * pull + level - x[:, 3:23], -pull])


def latent(level=0.0, origin=0.0, log_sd=None):
    """The slope is 0.5 + x₂, so it takes both signs."""
    x = np.random.default_rng(0).normal(size=(400, 43))
    x[:, 0] = x[:, 0] if log_sd is None else log_sd
    x[:, 3:23] += level
    x[:, 23:] = x[:, 1:2] + (0.5 + x[:, 2:3]) * (x[:, 3:23] - origin) + np.exp(x[:, :1]) * x[:, 23:]
    return x


@pytest.mark.parametrize(("level", "origin"), [(0, 0), (100, 0), (3, 3)])
def test_a_slope_multiplies_its_predictors_and_an_intercept_does_not(level, origin):
    gradients = functools.partial(latent_gradients, level=level, origin=origin)
    found = products(latent(level, origin), 3, gradients)
    np.testing.assert_allclose(found, [[0, 0, 0], [0, 0, 2]], atol=1e-4)


def test_a_lone_pair_bears_out_no_product():
    with np.errstate(all="ignore"):
        assert not products(latent(), 3, latent_gradients, pairs=1).any()


def test_members_on_a_latent_predictor_are_straight_deep_in_the_neck():
    mapping = fit(latent(), latent_gradients)
    usual, deep = (mapping.inverse(latent(log_sd=log_sd))[:, 23:] for log_sd in (None, -6.0))
    np.testing.assert_allclose(deep, usual, atol=0.3)
