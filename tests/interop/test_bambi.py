"""Bambi fits on our sampler inside `as_default`. Each truth is by quadrature."""

import numpy as np
import pytest
from scipy import special, stats

from gaul_jax.interop.pymc import as_default, resume
from tests.sampling.common import assert_moments

pm, pd, bambi, arviz = map(pytest.importorskip, ("pymc", "pandas", "bambi", "arviz"))
pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("pytensor_x64")]

X = np.linspace(4, 6, 60)  # far from 0, where centring would show in the intercept


def normal(sd):
    return bambi.Prior("Normal", mu=0, sigma=sd)


def fit(model, **options):
    with as_default(**options):
        trace = model.fit(random_seed=0)
    assert trace["posterior"].attrs["inference_library"] == "gaul_jax"
    return trace


def assert_matches(draws, grid, log_mass):
    mass = np.exp(log_mass - log_mass.max())
    mean = np.average(grid, weights=mass)
    assert_moments(np.asarray(draws), mean, np.average((grid - mean) ** 2, weights=mass))


def test_pm_sample_is_put_back_after_an_error_and_after_nesting():
    theirs = pm.sample
    with pytest.raises(ZeroDivisionError), as_default():
        ours = pm.sample
        with as_default(metropolis=False):
            assert pm.sample not in (ours, theirs)
        assert pm.sample is ours
        raise ZeroDivisionError
    assert pm.sample is theirs


@pytest.mark.slow
def test_a_logistic_regression_has_the_right_intercept_and_predicts():
    y = np.random.default_rng(0).random(60) < special.expit(X - 5)
    priors = {"Intercept": normal(2), "x": normal(2)}
    model = bambi.Model("y ~ x", pd.DataFrame({"x": X, "y": y * 1}), "bernoulli", priors)
    trace = fit(model, target_ess=1000)
    with pytest.raises(ValueError, match="as Bambi does"):
        resume(trace, model=model.backend.model)
    middle, slope = np.meshgrid(np.linspace(-2, 2, 101), np.linspace(-3, 5, 101))
    logits = middle[..., None] + slope[..., None] * (X - 5)
    log_mass = np.sum(y * logits - np.logaddexp(0, logits), axis=2) - (middle**2 + slope**2) / 8
    assert_matches(trace["posterior"]["Intercept"], middle - 5 * slope, log_mass)
    assert trace["posterior"].sizes["draw"] < 1000

    model.predict(trace, kind="response")
    model.compute_log_likelihood(trace)
    assert abs(trace["posterior_predictive"]["y"].mean() - y.mean()) < 0.03
    assert 1 < arviz.loo(trace).p < 3  # two parameters


@pytest.mark.slow
def test_a_mixed_model_has_the_right_sds():
    rng = np.random.default_rng(0)
    y = 1 + 0.5 * rng.normal(size=(12, 1)) + rng.normal(size=(12, 5))
    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(list("abcdefghijkl"), 5)})
    half = bambi.Prior("HalfNormal", sigma=1)
    priors = {"Intercept": normal(100), "1|g": normal(half), "sigma": half}
    posterior = fit(bambi.Model("y ~ (1|g)", data, priors=priors))["posterior"]
    sd, noise = np.meshgrid(np.arange(0.005, 3, 0.01), np.arange(0.4, 2, 0.01))
    between = sd**2 + noise**2 / 5
    twice = 11 * np.log(between) + 12 * y.mean(axis=1).var() / between + sd**2 + noise**2
    twice += 96 * np.log(noise) + 60 * y.var(axis=1).mean() / noise**2
    assert_matches(posterior["1|g_sigma"], sd, -twice / 2)
    assert_matches(posterior["sigma"], noise, -twice / 2)


@pytest.mark.slow
def test_an_ordinal_model_has_the_right_slope():
    x = X - 5
    y = np.digitize(x + np.random.default_rng(0).logistic(size=60), [-0.7, 0.7])
    data = pd.DataFrame({"x": x, "y": pd.Categorical(y, ordered=True)})
    threshold = bambi.Prior(
        "Normal", mu=[-1, 1], sigma=1, transform=pm.distributions.transforms.ordered
    )
    model = bambi.Model("y ~ x", data, "cumulative", {"x": normal(2), "threshold": threshold})
    draws = fit(model)["posterior"]["x"]
    low, high, slope = np.meshgrid(*np.linspace([-2.5, -1, -2], [1, 2.5, 4], 40).T)
    cuts = np.stack([-np.inf + low, low, np.maximum(low, high), np.inf + low], axis=-1)
    below, above = (special.expit(cuts[..., y + i] - slope[..., None] * x) for i in (0, 1))
    prior = stats.norm.logpdf(low, -1) + stats.norm.logpdf(high, 1) - slope**2 / 8
    assert_matches(draws, slope, np.log(above - below + 1e-300).sum(axis=-1) + prior)
