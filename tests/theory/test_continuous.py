"""The flow, its rates and the mixing time, against a numerical solution of the ODE."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import integrate, optimize

from gaul_jax import theory
from tests.theory.reference import Case, cases, log_uniform


def solve_flow(case, times, initial_variance):
    s, a, gamma, c = case
    q, precision = np.array([[a * c, -c], [1, gamma]]), np.diag([s, 1])

    def slope(_, flat):
        half = q @ (np.eye(2) - precision @ flat.reshape(2, 2))
        return (half + half.T).ravel()

    start = [initial_variance, 0, 0, 1]
    solution = integrate.solve_ivp(
        slope, (0, times[-1]), start, "LSODA", times, rtol=1e-10, atol=1e-12
    )
    return solution.y.T.reshape(-1, 2, 2)


@settings(max_examples=40)
@given(cases(preconditioned=True), log_uniform(0.01, 100))
def test_flow_solves_the_ode(case, variance):
    times = [0, 0.1, 1, 3]
    flow = theory.covariance_flow(
        case.s, times, **case.settings, preconditioner=case.c, initial_variance=variance
    )
    np.testing.assert_allclose(flow, solve_flow(case, times, variance), rtol=1e-6, atol=1e-7)


def test_flow_has_an_axis_for_times_and_one_for_curvatures():
    s, c, times = [0.5, 2.0, 7.0], [1.5, 1.0, 0.5], [0.3, 2.0]
    flow = theory.covariance_flow(s, times, gradient_weight=0.7, friction=1.3, preconditioner=c)
    for i in range(3):
        np.testing.assert_allclose(
            flow[:, i], solve_flow(Case(s[i], 0.7, 1.3, c[i]), times, 1.0), atol=1e-8
        )


@settings(max_examples=40)
@given(cases(preconditioned=True))
def test_rates_are_the_eigenvalues_of_the_flow(case):
    (a, b), (c, d) = -case.drift
    flow = [[2 * a, 2 * b, 0], [c, a + d, b], [0, 2 * c, 2 * d]]  # of (Σ₁₁, Σ₁₂, Σ₂₂)
    rates = theory.rates(case.s, **case.settings, preconditioner=case.c)
    # Polynomials are compared, since a triple root is ill conditioned.
    np.testing.assert_allclose(np.poly(rates), np.poly(flow), rtol=1e-8)
    assert rates[0].real >= rates.real.max() - 1e-9


@pytest.mark.parametrize(("s", "a"), [(1.0, 0.0), (0.01, 1.0), (4.0, 0.3), (100.0, 1.0)])
def test_no_friction_beats_the_optimal_one(s, a):
    def slowest(gamma):
        return np.linalg.eigvals(-2 * Case(s, a, gamma).drift).real.max()

    best = theory.optimal_friction(s, gradient_weight=a)
    found = optimize.minimize_scalar(slowest, bounds=(0, 10 * best), options={"xatol": 1e-9})
    assert found.x == pytest.approx(best, rel=1e-5)
    rates = theory.rates(s, gradient_weight=a, friction=best)
    np.testing.assert_allclose(rates, -(2 * a * s + 2 * np.sqrt(s)), rtol=1e-6)


def test_the_prefactor_at_the_best_friction_is_t_squared():
    # Scaled up, so that what remains at these times is far above rounding.
    times, start = np.array([10.0, 20.0]), 1e12
    flow = theory.covariance_flow(1.0, times, gradient_weight=0, friction=2, initial_variance=start)
    prefactor = (flow[:, 0, 0] - 1) / (start - 1) * np.exp(2 * times)
    np.testing.assert_allclose(prefactor, (1 + times) ** 2, rtol=1e-6)


@pytest.mark.parametrize(("a", "gamma"), [(0.0, 0.4), (0.5, 1.7), (2.0, 6.0)])
def test_mixing_time_is_the_last_crossing(a, gamma):
    curvatures, times = np.array([0.5, 4.0]), np.linspace(0, 20, 4001)
    ratios = [s * solve_flow(Case(s, a, gamma), times, 1.0)[:, 0, 0] for s in curvatures]
    last_far = times[1.5 * np.linalg.norm(np.array(ratios) - 1, axis=0) > 0.01][-1]
    mixed = theory.mixing_time(curvatures, gradient_weight=a, friction=gamma)
    assert last_far <= mixed <= last_far + times[1] < times[-1]


def test_a_start_at_the_target_has_mixed():
    assert theory.mixing_time(4.0, gradient_weight=1, friction=1, initial_variance=0.25) == 0
