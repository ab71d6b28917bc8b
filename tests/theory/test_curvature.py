"""`curvature_range`, against spectra that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gaul_jax import targets, theory

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def quadratic(curvatures):
    return lambda x: -jnp.sum(curvatures * x**2) / 2


def test_a_pytree_with_a_dense_hessian():
    rng = np.random.default_rng(0)
    features, point = rng.standard_normal((60, 12)), rng.standard_normal(12) / 3
    target = targets.logistic(features, rng.random(60) < 0.5)
    chance = 1 / (1 + np.exp(-features @ point))
    hessian = features.T * (chance * (1 - chance) + 0.5 / 60) @ features
    found = theory.curvature_range(
        KEY,
        lambda tree: target.logdensity(jnp.append(tree["w"], tree["b"])),
        {"w": point[:11], "b": point[11]},
    )
    np.testing.assert_allclose(found, np.linalg.eigvalsh(hessian)[[0, -1]], rtol=1e-3)


def test_a_hessian_too_large_to_form():
    curvatures = np.linspace(1, 100, 200_000, dtype=np.float32)  # its matrix would take 160 GB
    found = theory.curvature_range(KEY, quadratic(curvatures), np.zeros_like(curvatures))
    np.testing.assert_allclose(found, [1, 100], rtol=0.01)


def test_a_condition_number_of_a_million(x64):
    found = theory.curvature_range(KEY, quadratic(np.geomspace(1e-3, 1e3, 50)), np.zeros(50))
    np.testing.assert_allclose(found, [1e-3, 1e3], rtol=0.01)


def test_one_curvature_feeds_the_recipe():
    found = theory.curvature_range(KEY, quadratic(4.0), 0.0)
    np.testing.assert_allclose(found, [4, 4], rtol=1e-5)
    assert theory.optimal_parameters(*found)["step_size"] > 0


def test_a_saddle_has_a_negative_curvature_that_the_recipe_refuses():
    found = theory.curvature_range(KEY, targets.mixture([3, 3]).logdensity, np.zeros(2))
    np.testing.assert_allclose(found, [1 - 18, 1], rtol=1e-3)  # 1 − |α|², and 1
    with pytest.raises(ValueError, match="min_curvature"):
        theory.optimal_parameters(*found)


@pytest.mark.parametrize(
    ("curvatures", "warning"),
    [(np.geomspace(1, 1e4, 500), "raise max_products"), (np.array([1e-9, 1]), "lost in rounding")],
)
def test_a_doubtful_estimate_warns(curvatures, warning):
    with pytest.warns(UserWarning, match=warning):
        theory.curvature_range(KEY, quadratic(curvatures), 0 * curvatures, max_products=64)


@pytest.mark.parametrize(
    ("logdensity", "message"),
    [(jnp.log, "not finite at position; choose a point of"), (lambda x: -(x**1.5), "Hessian")],
)
def test_a_singular_point_is_refused(logdensity, message):
    with pytest.raises(ValueError, match=message):
        theory.curvature_range(KEY, logdensity, 0.0)
