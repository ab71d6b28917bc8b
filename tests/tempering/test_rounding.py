"""The evidence where floating point loses a part of the prior, or the likelihood's last digits."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy.stats import gamma, norm, poisson
from scipy import special, stats

import gaul_jax as gj
from gaul_jax.engine import model
from gaul_jax.engine.template import Template
from gaul_jax.interop import numpyro as numpyro_adapter
from gaul_jax.tempering import recasting, rounding
from gaul_jax.tempering.model import Model

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::gaul_jax.SamplingWarning")]

Y, VAGUE = np.array([0.3, 1.1, 0.7, 1.9]), 0.001
COUNTS = np.random.default_rng(0).poisson(20_000, 30)


def assert_evidence(result, truth, largest_error=0.05):
    assert abs(result.log_evidence - truth) < 4 * result.log_evidence_error < 4 * largest_error


def log_gamma_integral(shape, rate):
    return special.gammaln(shape) - shape * np.log(rate)


def precision_evidence():
    after = log_gamma_integral(VAGUE + 2, VAGUE + Y @ Y / 2)
    return after - log_gamma_integral(VAGUE, VAGUE) - 2 * np.log(2 * np.pi)


def logprior(u, y):
    return gamma.logpdf(jnp.exp(u), VAGUE, scale=1 / VAGUE) + u


def loglikelihood(u, y):
    return jnp.where(jnp.isnan(y), 0, norm.logpdf(jnp.nan_to_num(y), 0, jnp.exp(-u / 2))).sum()


def temper(y=Y, **options):
    return gj.temper(jax.random.key(0), logprior, loglikelihood, 0.0, args=(y,), **options)


@pytest.mark.parametrize("is_wide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_prior_that_mostly_underflows(is_wide):
    with jax.enable_x64(is_wide):
        result = temper()
    assert_evidence(result, precision_evidence())
    assert result.warnings == []


@pytest.mark.slow
def test_its_exact_sampler_is_not_blamed():
    result = temper(draw_prior=lambda key: jax.random.loggamma(key, VAGUE) - np.log(VAGUE))
    assert_evidence(result, precision_evidence())


@pytest.mark.slow
def test_a_posterior_that_underflows_is_a_warning():
    assert any("posterior reaches" in text for text in temper(np.nan * Y).warnings)


def precision():
    sd = numpyro.sample("precision", dist.Gamma(VAGUE, VAGUE)) ** -0.5
    numpyro.sample("y", dist.Normal(0, sd), obs=Y)


def share():
    numpyro.sample("y", dist.Binomial(10, numpyro.sample("p", dist.Beta(VAGUE, 1))), obs=4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (precision, precision_evidence()),
        (share, stats.betabinom.logpmf(4, 10, VAGUE, 1)),
    ],
    ids=["underflow", "clipping"],
)
def test_a_vague_prior_in_numpyro(model, truth):
    result = numpyro_adapter.temper(jax.random.key(0), model)
    assert_evidence(result, truth)
    assert result.warnings == []


def test_an_edge_of_the_support_is_not_taken_for_underflow():
    half = model.trace(lambda x: jnp.where(x > 0, norm.logpdf(x), jnp.nan), Template.of(0.0), ())
    draws = np.abs(np.random.default_rng(0).normal(size=(500, 1)))
    assert not rounding.reaches_limit(Model(half, half, None), draws)


def test_large_terms_that_cancel():
    result = gj.temper(
        jax.random.key(0),
        lambda rate: gamma.logpdf(rate, 2, scale=1e4),
        lambda rate: poisson.logpmf(COUNTS, rate).sum(),
        2e4,
    )
    after = log_gamma_integral(2 + COUNTS.sum(), 1e-4 + len(COUNTS))
    truth = after - log_gamma_integral(2, 1e-4) - special.gammaln(COUNTS + 1).sum()
    assert_evidence(result, truth, largest_error=0.5)
    assert any("Rounding leaves an error" in text for text in result.warnings)


def lossy(x):
    return (x + np.float32(1e7)) - np.float32(1e7) * jnp.cos(0 * x)


@pytest.mark.parametrize(
    "function",
    [
        jax.jit(lossy),
        jax.checkpoint(lossy),
        lambda x: jax.nn.relu(lossy(x).astype(jnp.float32)),
        lambda x: lax.scan(lambda c, y: (lossy(c) * y, c), x, jnp.ones(2))[0],
        lambda x: lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, lossy(c[1])), (0, x))[1],
        lambda x: lax.cond(x > 0, lossy, jnp.sin, x),
        lambda x: jnp.zeros(2).at[np.array([1, 1])].add(lossy(x) / 2)[1],
        lambda x: jnp.linalg.solve(jnp.eye(2), jnp.full(2, lossy(x))) @ np.array([1.0, 0]),
        lambda x: jnp.linalg.cholesky(jnp.eye(2) * lossy(x) ** 2)[0, 0],
        lambda x: jnp.fft.rfft(jnp.full(2, lossy(x)))[0].real / 2,
        lambda x: lossy(x) + 0 * jax.random.normal(jax.random.key(0)),
        lambda x: lossy(x) * jax.pure_callback(np.exp, jnp.zeros(()), jnp.zeros(())),
    ],
)
def test_recasting_reaches_into_any_function(function):
    traced, x = model.trace(function, Template.of(0.0), ()), np.full((1, 1), 0.25, np.float32)
    assert recasting.logdensities(traced, x, np.float64) == pytest.approx(0.25)
    assert recasting.logdensities(traced, x, np.float32) != pytest.approx(0.25)
