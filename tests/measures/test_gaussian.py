"""`GaussianKL`, against its formula in NumPy."""

import jax
import numpy as np
import pytest

from gaul_jax.measures import GaussianKL

COVARIANCE, MEAN = np.array([[2.0, -0.9], [-0.9, 1.0]]), np.array([1.0, -2.0])
POINTS = np.random.default_rng(0).normal(0.5, [1, 3], (200, 2)).astype(np.float32)
measure = jax.jit(GaussianKL(COVARIANCE))


def formula(points, covariance):
    ratio = np.linalg.solve(covariance, np.cov(points.T))
    return (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(ratio)) / 2


def test_the_reading_is_the_formula():
    assert measure(POINTS) == pytest.approx((formula(POINTS, COVARIANCE), 0, 0), rel=1e-5)


def test_a_mean_adds_its_error(strict):
    error = POINTS.mean(0) - MEAN
    truth = formula(POINTS, COVARIANCE) + error @ np.linalg.solve(COVARIANCE, error) / 2
    assert jax.jit(GaussianKL(COVARIANCE, MEAN))(POINTS).kl == pytest.approx(truth, rel=1e-5)


def test_a_small_divergence_keeps_its_digits_in_float32():
    variances = np.geomspace(1e-4, 1e4, 20)
    points = np.random.default_rng(1).normal(0, variances**0.5, (100_000, 20)).astype(np.float32)
    found = jax.jit(GaussianKL(variances))(points).kl
    assert found == pytest.approx(formula(points, np.diag(variances)), rel=2e-3)


@pytest.mark.parametrize("mean", [None, MEAN])
def test_the_floor_is_the_mean_reading_of_exact_draws(mean):
    measure = GaussianKL(COVARIANCE, mean)
    draws = np.random.default_rng(2).multivariate_normal(MEAN, COVARIANCE, (5000, 12))
    readings = np.asarray(jax.jit(jax.vmap(measure))(draws).kl, float)
    assert measure.floor(12) == pytest.approx(readings.mean(), abs=4 * readings.std() / 5000**0.5)


@pytest.mark.parametrize(("value", "count"), [(np.nan, 3), (-np.inf, 3), (1e30, 0)])
def test_diverged_particles_make_the_reading_infinite(value, count):
    points = POINTS.copy()
    points[:3, 0] = value
    assert measure(points) == (np.inf, count, 0)


def test_a_collapsed_ensemble_reads_infinite():
    assert measure(np.zeros_like(POINTS)).kl == np.inf


@pytest.mark.parametrize("positions", [POINTS[:2], POINTS[:, :1], POINTS[0], {"x": POINTS}])
def test_a_wrong_shape_is_refused(positions):
    with pytest.raises(ValueError, match=r"shape \(particles, 2\)"):
        measure(positions)
