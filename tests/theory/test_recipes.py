"""The three recipes, the distances, and what the theory refuses."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import integrate, stats

from gaul_jax import theory
from tests.theory.reference import Case, log_uniform, one_step


def radius(s, step_size, gradient_weight, friction):
    transition, _ = one_step("euler", Case(s, gradient_weight, friction), step_size)
    return np.abs(np.linalg.eigvals(transition)).max()


@settings(max_examples=40)
@given(log_uniform(1e-4, 1e4), log_uniform(1.1, 1e6))
def test_the_headline_recipe_contracts_at_the_rate_of_the_theorem(least, kappa):
    recipe = theory.optimal_parameters(least, least * kappa)
    h, a = recipe["step_size"], recipe["gradient_weight"]
    assert a * np.sqrt(least) * (np.sqrt(kappa) - 1) == pytest.approx(2)
    slowest = max(radius(s, **recipe) for s in least * np.geomspace(1, kappa, 9))
    assert slowest <= 1 - h * (a * least + np.sqrt(least)) / 2 < 1 - 1 / (20 * np.sqrt(kappa))


@settings(max_examples=30)
@given(log_uniform(1e-2, 1e2), log_uniform(2.01, 100))
def test_the_other_recipes_are_stable_and_critically_damped(least, gap):
    largest = (np.sqrt(least) + gap) ** 2
    for make, a in [(theory.unit_weight_parameters, 1), (theory.underdamped_parameters, 0)]:
        recipe = make(least, largest)
        assert recipe["gradient_weight"] == a
        assert (recipe["friction"] - a * least) ** 2 == pytest.approx(4 * least)
        assert max(radius(s, **recipe) for s in np.geomspace(least, largest, 9)) < 1


def test_the_underdamped_step_is_half_its_limit():
    recipe = theory.underdamped_parameters(0.5, 40.0)
    assert radius(40.0, **{**recipe, "step_size": 2 * recipe["step_size"]}) == pytest.approx(1)


@pytest.mark.parametrize("s", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("kappa", [1.0, 1 + 1e-12, 1.001])
def test_equal_curvatures_give_overdamped_langevin(s, kappa):
    recipe = theory.optimal_parameters(s, s * kappa)
    overdamped = 1 / (1 - 1 / 8) - 1  # the bias of ULA at hs = 1/4
    assert theory.variance_bias(s, **recipe) == pytest.approx(overdamped, abs=1e-3)
    assert theory.mixing_steps(s, **recipe, initial_variance=0) < 20


@pytest.mark.parametrize(("own", "target"), [(1.1, 1.0), (0.02, 0.5), (9.0, 4.0)])
def test_distances_against_quadrature(own, target):
    x = np.linspace(-40, 40, 80_001)
    log_p, log_q = (stats.norm.logpdf(x, scale=v**0.5) for v in (own, target))
    kl = integrate.trapezoid(np.exp(log_p) * (log_p - log_q), x)
    assert theory.gaussian_kl(own, target) == pytest.approx(kl)
    tv = integrate.trapezoid(np.abs(np.exp(log_p) - np.exp(log_q)), x) / 2
    assert tv <= theory.total_variation_bound(own, target) <= 10 * tv


def test_distances_do_not_depend_on_the_coordinates():
    own, target = np.array([1.1, 2.0, 0.45]), np.array([1.0, 2.2, 0.5])
    change = np.random.default_rng(0).standard_normal((3, 3))
    moved = [change @ np.diag(v) @ change.T for v in (own, target)]
    for distance in (theory.gaussian_kl, theory.total_variation_bound):
        assert distance(*moved) == pytest.approx(distance(own, target))
        assert distance(np.diag(own), target) == pytest.approx(distance(own, target))


def test_an_overflowed_covariance_is_as_far_as_can_be():
    assert theory.gaussian_kl([np.inf, 1.0], [1.0, 1.0]) == np.inf
    assert theory.total_variation_bound(np.inf, 1.0) == 1.5


GOOD = {"gradient_weight": 1.0, "friction": 1.0}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.optimal_parameters(0, 1), "min_curvature must be a finite number > 0"),
        (lambda: theory.optimal_parameters(1, np.inf), "max_curvature must be"),
        (lambda: theory.optimal_parameters(2, 1), "min_curvature must be <= max_curvature"),
        (lambda: theory.unit_weight_parameters(1, 4), "needs sqrt"),
        (lambda: theory.rates([1, np.nan], **GOOD), "curvature must be"),
        (lambda: theory.rates(np.eye(2), **GOOD), "a number or a vector"),
        (lambda: theory.rates([], **GOOD), "curvature must not be empty"),
        (lambda: theory.rates(1, **GOOD, preconditioner=100), "the noise exists only if"),
        (lambda: theory.rates([1, 2], **GOOD, preconditioner=[1] * 3), "one for each curvature"),
        (lambda: theory.covariance_flow(1, -1, **GOOD), "time must be"),
        (lambda: theory.covariance_after(1, 0.1, 2.5, **GOOD), "whole numbers"),
        (lambda: theory.stationary_covariance(1, 0.1), "gradient_weight must be"),
        (lambda: theory.stability_limit(1, **GOOD, scheme="rk4"), "scheme must be 'euler', 'split"),
        (lambda: theory.stability_limit(1, **GOOD, scheme="ula"), "leave them out"),
        (lambda: theory.stability_limit(1, scheme="ula", preconditioner=1), "belongs to"),
        (lambda: theory.mixing_time(1, **GOOD, tolerance=1), "tolerance must be below 1"),
        (lambda: theory.mixing_steps(1, 0.1, **GOOD, towards="mode"), "towards must be"),
        (lambda: theory.gaussian_kl([1, 1], 1), "the dimension of target_covariance"),
        (lambda: theory.gaussian_kl(1, -1), "target_covariance must be"),
        (lambda: jax.jit(theory.optimal_parameters)(1.0, 2.0), "cannot be traced"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
