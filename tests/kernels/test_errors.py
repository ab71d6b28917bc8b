"""A bad argument gets an error that names it, and says what is allowed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc.metrics import LowRankInverseMassMatrix

from tests.kernels.family import WITH_MOMENTUM, build, each_kernel, standard_normal

NOT_POSITIVE = [0, -1.0, np.nan, np.inf, np.float32(-0.5), np.ones(2)]


def trace_a_step(algorithm):
    jax.eval_shape(lambda: algorithm.step(jax.random.key(0), algorithm.init(jnp.zeros(3))))


@each_kernel
def test_step_size(name):
    for value in [*NOT_POSITIVE, jnp.array(0.0)]:
        with pytest.raises(ValueError, match="step_size must be a finite number > 0"):
            build(name, standard_normal, h=value)
    for value in (None, "0.1", 1j, True):
        with pytest.raises(TypeError, match="step_size must be a finite number > 0"):
            build(name, standard_normal, h=value)


@pytest.mark.parametrize("name", WITH_MOMENTUM)
def test_friction_and_gradient_weight(name):
    for value in NOT_POSITIVE:
        with pytest.raises(ValueError, match="friction must be a finite number > 0"):
            build(name, standard_normal, gamma=value)
    for value in NOT_POSITIVE[1:]:
        with pytest.raises(ValueError, match="gradient_weight must be a finite number >= 0"):
            build(name, standard_normal, a=value)


def test_curvature_jitter_and_retries():
    for value in (-0.1, np.inf, np.nan):
        with pytest.raises(ValueError, match="curvature must be a finite number >= 0"):
            build("gaul_metropolis", standard_normal, curvature=value)
    for value in (-0.1, 1, np.nan):
        with pytest.raises(ValueError, match="jitter must be a finite number >= 0 and < 1"):
            build("gaul_metropolis", standard_normal, jitter=value)
    for value in (-1, 9, 1.5, True, None, jnp.array(1.5), np.array([1, 2])):
        with pytest.raises((TypeError, ValueError), match="retries must be an integer from 0 to 8"):
            build("gaul_metropolis", standard_normal, retries=value)


def test_a_known_setting_is_still_checked_under_jit():
    with pytest.raises(ValueError, match="friction"):
        jax.eval_shape(lambda h: build("gaul", standard_normal, h, gamma=-1.0) and None, 0.1)


@each_kernel
@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (np.ones(1), "has size 1; it must match the position's size, 3"),
        (np.eye(4), "has size 4; it must match the position's size, 3"),
        (LowRankInverseMassMatrix(np.ones(2), np.eye(2), np.ones(2)), "has size 2"),
        (1.0, "must be None, a vector, a matrix"),
        ({"a": np.ones(3)}, "must be None, a vector, a matrix"),
        (np.ones((3, 2)), "square matrix"),
        (np.array([1, 0, 1]), "positive definite"),
        (np.array([1, np.nan, 1]), "finite"),
        (np.array([1, 1j, 1]) + 1, "real"),
        (2 - np.eye(3), "positive definite"),
        (np.triu(np.ones((3, 3))), "not symmetric"),
        (LowRankInverseMassMatrix(np.ones(3), np.eye(3, 2), np.ones(1)), "shapes"),
        (LowRankInverseMassMatrix(-np.ones(3), np.eye(3, 1), np.ones(1)), "sigma"),
        (LowRankInverseMassMatrix(np.ones(3), np.eye(3, 1), np.zeros(1)), "lam"),
        (LowRankInverseMassMatrix(np.ones(3), np.ones((3, 1)), np.full(1, 2)), "orthonormal"),
    ],
)
def test_inverse_mass_matrix(name, metric, message):
    with pytest.raises(ValueError, match=f"inverse_mass_matrix.*{message}"):
        trace_a_step(build(name, standard_normal, metric=metric))


@pytest.mark.parametrize("value", [0.0, np.ones(2), np.eye(4), 2 - np.eye(3), np.full(3, np.nan)])
def test_preconditioner(value):
    with pytest.raises(ValueError, match="preconditioner"):
        trace_a_step(build("gaul_euler", standard_normal, preconditioner=value))


@each_kernel
@pytest.mark.parametrize(
    ("logdensity", "message"),
    [
        (lambda x: -(x**2), r"one scalar; it returned shape \(3,\)"),
        (lambda x: x[:1], r"one scalar; it returned shape \(1,\)"),
        (lambda x: (x.sum(), x), r"one scalar; it returned a tuple with shapes \(\(\), \(3,\)\)"),
        (lambda x: None, "one scalar; it returned a NoneType"),
        (lambda x: 1j * x.sum(), "a real scalar"),
    ],
)
def test_a_log_density_that_returns_no_scalar(name, logdensity, message):
    with pytest.raises((TypeError, ValueError), match=f"logdensity_fn must return {message}"):
        trace_a_step(build(name, logdensity))


@each_kernel
def test_a_position_that_holds_no_real_numbers(name):
    init = build(name, standard_normal).init
    for leaf in ("text", np.array([1j]), np.array([True]), np.array(["text"]), jax.random.key(0)):
        with pytest.raises(TypeError, match=r"position\['b'\] must hold real numbers"):
            init({"a": 0.0, "b": leaf})
    for empty in (None, {}, np.zeros(0)):
        with pytest.raises(ValueError, match="position is empty"):
            init(empty)
