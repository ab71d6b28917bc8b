"""The estimators, the spacing of the rungs and the warnings, on inputs with a known answer."""

import types

import numpy as np
import pytest
from blackjax.mcmc.metrics import LowRankInverseMassMatrix as LowRank
from scipy import signal, stats

from gaul_jax.core import arrays
from gaul_jax.tempering import evidence, schedule, verdict
from gaul_jax.tempering.evidence import Estimate
from gaul_jax.tempering.ladders import Rungs
from gaul_jax.tempering.reference import Gaussian, Mode

METRIC = LowRank(np.array([2.0, 0.5]), np.array([[0.6], [0.8]]), np.array([9.0]))


@pytest.fixture(autouse=True)
def on_host():
    with arrays.on_host():
        yield


def test_the_stepping_stones_error_covers_the_truth_when_draws_are_correlated():
    """The prior is N(0, 1), and the log-likelihood is −50x²."""
    rng, beta, covered = np.random.default_rng(0), np.array([0, 0.03, 0.2, 1]), 0
    for _ in range(200):
        white = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(4, 4, 550)))[..., 50:]
        found = evidence.from_prior(beta, -50 * white**2 / (1 + 100 * beta[:, None, None]))
        covered += abs(found.value + np.log(101) / 2) < 2 * found.error
    assert 180 <= covered <= 198


def test_a_reference_gaussian_has_its_metric_as_covariance():
    gaussian, (sigma, basis, lam) = Gaussian.around(np.array([1.0, -1.0]), METRIC), METRIC
    covariance = np.outer(sigma, sigma) * (np.eye(2) + (lam - 1) * basis @ basis.T)
    x = gaussian.draw(np.random.default_rng(0), 40_000)
    truth = stats.multivariate_normal(gaussian.mean, covariance)
    np.testing.assert_allclose(gaussian.logdensity(x), truth.logpdf(x))
    np.testing.assert_allclose(np.cov(x.T), covariance, rtol=0.04)


def test_respacing_evens_out_the_rejections():
    rng, beta = np.random.default_rng(0), np.append(np.linspace(0, 1, 15) ** 8, 1)
    ladders = schedule.Ladders(Rungs(beta, [METRIC] * 16, np.zeros(16)), np.zeros((4, 16, 1)))
    for _ in range(6):
        beta = ladders.rungs.beta[:-1]
        likelihood = -500 * rng.chisquare(20, (4000, len(beta))) / (1 + 1000 * beta)
        rates = schedule.rejections(beta, likelihood)
        ladders = schedule.respaced(ladders, rates, 128)
    assert np.ptp(rates) < 0.05
    assert 1.7 * rates.sum() <= len(beta) < 1.7 * rates.sum() + 18


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, None),
        ({"round_trips": np.array([2, 3, 2, 1])}, "too few round trips"),
        ({"round_trips": np.array([50, 50, 50, 0])}, "too few round trips"),
        ({"share_errors": np.full(2, 0.1)}, "disagree on the share of the mode where x[1]"),
        ({"hits": np.array([[9, 1], [9, 0], [9, 2], [9, 1]])}, "3 of 4 found"),
        ({"by_ladder": Estimate(-5.0, 0.3), "by_reference": Estimate(-5, 0.2)}, "error of 0.2"),
        ({"by_ladder": Estimate(np.nan, np.inf), "by_reference": Estimate(np.nan, np.inf)}, "inf"),
    ],
)
def test_each_doubt_has_one_warning(change, message):
    modes = [Mode(Gaussian.around(np.array([0.0, x]), METRIC), 0.0, 3.0) for x in (-9, 9)]
    run = types.SimpleNamespace(modes=modes, hits=np.ones((4, 2)))
    record = types.SimpleNamespace(variables=None, name_of="x[{}]".format)
    estimates = Estimate(-5.05, 0.05), Estimate(-5.0, 0.01)
    shares = np.full((4, 2), 0.5), np.full(2, 0.008)
    findings = verdict.Findings(*estimates, np.full(4, 50), *shares, run.hits)._replace(**change)
    found = verdict.judge(run, findings, record)
    assert [message in text for text in found] == [True] * bool(message)


@pytest.mark.parametrize(("arrivals", "unseen"), [(300, 0.01), (300_000, 0.00001)])
def test_two_errors_cover_the_share_that_the_search_may_have_missed(arrivals, unseen):
    exact, hits = Estimate(-5.0, 0.0), np.full((4, 1), arrivals // 4)
    findings = verdict.Findings(exact, exact, np.full(4, 50), np.ones((4, 1)), np.zeros(1), hits)
    assert findings.reported.value == -5
    np.testing.assert_allclose((1 - 2 * findings.reported.error) ** arrivals, 0.05, rtol=0.02)
    np.testing.assert_allclose(2 * findings.reported.error, unseen, rtol=0.01)
