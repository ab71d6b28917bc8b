"""What a review measures, on windows with a known answer."""

import jax
import numpy as np
import pytest

from gaul_jax.adaptation import mixing, warmup
from gaul_jax.adaptation.plan import SEARCH, SETTLE, TRIAL
from gaul_jax.adaptation.review import review
from gaul_jax.adaptation.weighing import Weights
from gaul_jax.core.arrays import plain_arithmetic
from tests.adaptation.windows import CALM, autoregression, covariance, gaussian, window


def spiked(dim, variances):
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, len(variances))))[0]
    return np.eye(dim) + (basis * (np.sqrt(variances) - 1)) @ basis.T


def ratios(metric, factor):
    return np.linalg.eigvals(np.linalg.solve(factor.T @ factor, covariance(metric))).real


def test_a_gaussian_is_whitened_and_seen_as_one():
    factor = spiked(5, [9.0, 0.2]) * np.geomspace(0.1, 10, 5)
    seen = review(*gaussian(factor, stage=SEARCH))
    np.testing.assert_allclose(ratios(seen.metric, factor), 1, atol=0.07)
    assert seen.change > 2
    assert not seen.is_curved
    assert (seen.curvature, seen.residual) == pytest.approx((1, 0), abs=0.05)
    assert seen.is_at_rest.all()
    np.testing.assert_allclose([seen.spread, seen.width], 1, atol=0.15)
    assert review(*gaussian(np.eye(5))).change < 0.1


@pytest.mark.parametrize("dim", [150, 400])
def test_only_the_directions_that_pay_are_kept(dim):
    factor = spiked(dim, [30.0, 0.05, 8.0])
    chains, plan, ensemble = gaussian(factor, stage=SEARCH)
    for _ in range(3):
        metric = review(chains, plan, ensemble).metric
        plan = plan.with_settings(inverse_mass_matrix=metric)
    assert 3 <= np.sum(metric.lam != 1) <= 12
    assert np.abs(np.log(ratios(metric, factor))).max() < np.log(2)


def test_the_least_gaussian_direction_is_widened():
    x = autoregression(2, 256)
    x[..., 0] = np.random.default_rng(1).laplace(size=x.shape[:2])
    gradients = np.stack([-np.sign(x[..., 0]), -x[..., 1]], axis=2)
    seen = review(*window(x, gradients, -np.abs(x[..., 0]) - x[..., 1] ** 2 / 2))
    assert seen.misfit == pytest.approx(1 - 0.5**0.5, abs=0.05)
    by_fisher = np.array([2**0.5, 1])
    widening = np.diag(covariance(seen.metric)) / by_fisher
    assert widening[0] > 1.5
    assert widening[1] == pytest.approx(1, abs=0.1)


def test_a_hard_edge_keeps_the_metric_near_the_positions():
    x = np.random.default_rng(0).uniform(0, 0.01, (4, 256, 1))
    chains, *rest = window(x, -x, -(x[..., 0] ** 2) / 2)
    at_edge = chains._replace(tallies=0 * chains.tallies + CALM._replace(outside=0.3))
    assert review(at_edge, *rest).metric.sigma[0] < 2 * x.std()
    assert review(chains, *rest).metric.sigma[0] > 0.5


@pytest.mark.parametrize(("stuck", "is_held_in"), [(1, False), (3, True)])
def test_one_stuck_chain_is_no_edge(stuck, is_held_in):
    """The others cover a hundredth of the width, as they may in a short window of the search."""
    is_stuck = (np.arange(4) < stuck)[:, None, None]
    x = 0.01 * autoregression(1, 256) * ~is_stuck
    chains, *rest = window(x, -x, -(x[..., 0] ** 2) / 2, stage=SEARCH)
    tallies = np.where(is_stuck, CALM._replace(acceptance=0.0, divergent=1.0), chains.tallies)
    sigma = review(chains._replace(tallies=tallies), *rest).metric.sigma[0]
    assert sigma < 0.02 if is_held_in else sigma == pytest.approx(1, rel=0.05)


def test_chains_that_never_moved_leave_the_metric_alone():
    x = np.ones((4, 32, 3))
    seen = review(*window(x, -x, np.zeros((4, 32))))
    assert not seen.has_moved
    np.testing.assert_allclose(covariance(seen.metric), np.eye(3), atol=1e-6)


@pytest.mark.parametrize("memory", [0.6, 0.9])
def test_the_lag_is_that_of_an_autoregression(memory):
    lag = mixing.decorrelation_lag(autoregression(1, 4000, memory), np.ones(4000, bool))
    assert lag == pytest.approx(np.log(0.35) / np.log(memory), rel=0.15)


def test_the_centre_is_a_gaussians():
    chains, plan, ensemble = gaussian(np.diag([1.0, 5.0]))
    seen = review(chains._replace(positions=chains.positions + 7), plan, ensemble)
    error = 4 / 1024**0.5
    np.testing.assert_allclose((seen.centre - 7) / [1, 5], 0, atol=error)


def test_records_beyond_the_window_are_ignored():
    chains, plan, ensemble = gaussian(spiked(4, [9.0]), memory=0.7)
    plan = plan._replace(window=plan.window._replace(length=np.int32(100)))
    whole, cut = (review(each, plan, ensemble) for each in (chains, chains.first(100)))
    np.testing.assert_allclose(covariance(whole.metric), covariance(cut.metric))
    np.testing.assert_allclose(*([seen.lag, seen.spread, *seen.level] for seen in (whole, cut)))


@pytest.mark.parametrize(("dim", "metropolis"), [(6, True), (260, False)])
def test_numpy_and_jax_close_a_window_alike(x64, dim, metropolis):
    chains, plan, ensemble = gaussian(spiked(dim, [9.0, 0.1]), 64, 0.5, metropolis=metropolis)
    chains = chains._replace(gradients=chains.gradients - 0.1 * chains.positions**2)
    weights = Weights.blank(chains.state)
    compiled = jax.jit(
        warmup.close_window,
        static_argnums=3,
        compiler_options={"xla_backend_optimization_level": 0},
    )

    def comparable(state, _, plan, mixing):  # eigenvectors have no sign of their own
        metric = covariance(jax.device_get(plan.settings.inverse_mass_matrix))
        return jax.tree.leaves((state, plan.with_settings(inverse_mass_matrix=metric), mixing))

    for stage, budget in (SEARCH, -1), (TRIAL, -1), (SETTLE, 164):
        plan = plan._replace(stage=np.array(stage, np.int32), budget=np.array(budget, np.int32))
        by_numpy = comparable(*warmup.close_window(chains, weights, plan, ensemble))
        with plain_arithmetic():
            by_jax = comparable(*compiled(chains, weights, plan, ensemble))
        for ours, theirs in zip(by_numpy, by_jax, strict=True):
            # A low-rank metric's subspace is found in float32.
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=8 * np.finfo("float32").eps)
