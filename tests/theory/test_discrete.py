"""The discrete theory, against SciPy's Lyapunov solver and a step-by-step recursion."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov

from gaul_jax import theory
from tests.theory.reference import Case, arguments, cases, log_uniform, one_step, recursion

each_scheme = pytest.mark.parametrize("scheme", ["euler", "splitting", "ula"])
shares = st.floats(0.02, 0.98)  # of the stability limit


@each_scheme
@settings(max_examples=40)
@given(cases(preconditioned=True), shares)
def test_fixed_point_solves_the_lyapunov_equation(scheme, case, share):
    named = arguments(scheme, case)
    h = share * theory.stability_limit(case.s, **named)
    truth = solve_discrete_lyapunov(*one_step(scheme, case, h))[:2, :2]
    found = theory.stationary_covariance(case.s, h, **named)
    np.testing.assert_allclose(found, truth, rtol=1e-7, atol=1e-8)
    bias = theory.variance_bias(case.s, h, **named)
    assert bias == pytest.approx(case.s * truth[0, 0] - 1, abs=1e-7)
    if scheme == "splitting":
        assert bias == pytest.approx(0, abs=1e-9)


@each_scheme
@settings(max_examples=30)
@given(cases(preconditioned=True), st.floats(0.02, 1.2), log_uniform(0.01, 100))
def test_covariance_after_is_the_recursion(scheme, case, share, variance):
    named, counts = arguments(scheme, case), [0, 1, 2, 7, 37]
    h = share * theory.stability_limit(case.s, **named)
    found = theory.covariance_after(case.s, h, counts, **named, initial_variance=variance)
    truth = recursion(scheme, case, h, 37, variance)[counts]
    np.testing.assert_allclose(found, truth, rtol=1e-7, atol=1e-8)


@each_scheme
@settings(max_examples=30)
@given(cases(preconditioned=True), log_uniform(1, 100))
def test_the_stability_limit_is_where_the_spectral_radius_reaches_one(scheme, case, kappa):
    curvatures = [case.s, case.s * kappa]
    limit = theory.stability_limit(curvatures, **arguments(scheme, case))

    def radius(h):
        steps = [one_step(scheme, case._replace(s=s), h)[0] for s in curvatures]
        return np.abs(np.linalg.eigvals(steps)).max()

    assert radius(0.5 * limit) < 1
    assert radius(0.999 * limit) < 1 < radius(1.001 * limit)


@each_scheme
def test_an_unstable_step_has_no_stationary_law(scheme):
    named = arguments(scheme, Case(3.0, 0.7, 1.3))
    limit = theory.stability_limit(3.0, **named)
    for function in (theory.stationary_covariance, theory.variance_bias, theory.mixing_steps):
        for h in (limit, 2 * limit):
            with pytest.raises(ValueError, match=f"stability limit, {limit:.6g}"):
                function(3.0, h, **named)
    assert theory.covariance_after(3.0, 2 * limit, 10**6, **named)[0, 0] == np.inf


@each_scheme
@pytest.mark.parametrize("towards", ["stationary", "target"])
@pytest.mark.parametrize("distance", ["tv", "kl"])
@pytest.mark.parametrize("gamma", [0.3, 2.0])  # oscillating, and damped
def test_mixing_steps_follows_the_last_far_step(scheme, towards, distance, gamma):
    curvatures, h, tolerance = np.array([0.4, 3.0]), 0.03, 0.2 if distance == "tv" else 0.01
    case = Case(1.0, 0.2, gamma)
    paths = [recursion(scheme, case._replace(s=s), h, 1500, 9.0)[:, 0, 0] for s in curvatures]
    variances = np.array(paths).T
    ratios = variances / (variances[-1] if towards == "stationary" else 1 / curvatures)
    if distance == "tv":
        far = 1.5 * np.linalg.norm(ratios - 1, axis=1) > tolerance
    else:
        far = np.sum(ratios - 1 - np.log(ratios), axis=1) / 2 > tolerance
    steps = theory.mixing_steps(
        curvatures,
        h,
        **arguments(scheme, case),
        initial_variance=9.0,
        tolerance=tolerance,
        distance=distance,
        towards=towards,
    )
    assert steps == (np.inf if far[-1] else np.flatnonzero(far)[-1] + 1)


def test_a_bias_beyond_the_tolerance_never_reaches_the_target():
    assert theory.mixing_steps(1.0, 1.0, scheme="ula", towards="target") == np.inf


def test_many_curvatures_mix_like_one_with_a_tighter_tolerance():
    named = {"gradient_weight": 0.5, "friction": 2.0, "distance": "kl"}
    many = theory.mixing_steps(np.full(1500, 3.0), 0.01, **named, tolerance=0.015)
    assert many == theory.mixing_steps(3.0, 0.01, **named, tolerance=1e-5)
