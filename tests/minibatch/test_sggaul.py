"""One step of `sggaul`: its equations, its place among BlackJAX's samplers, and its errors."""

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaul_jax as gj
from tests.minibatch.forms import (
    assert_standard_normal,
    chain,
    each_form,
    each_scheme,
    written_step,
)

DYNAMICS = {"gradient_weight": 0.3, "friction": 1.5}


def pull(x, _):
    return jax.tree.map(jnp.negative, x)


@each_form
@each_scheme
def test_at_zero_temperature_the_steps_are_the_written_equations(form, scheme, x64):
    def gradient(x, _):
        return 1 - x**3

    x = start = np.array([1.5, -0.5])
    p = q = np.zeros(2)
    for _ in range(6):
        x, p, q = written_step(scheme, x, p, q, gradient(x, None), 0, 0, 0.2, 0.3, 1.5)
    named = {"temperature": 0.0, "scheme": scheme, **DYNAMICS}
    ours = chain(form, gradient, jax.random.key(0), start, 6, 0.2, **named)
    np.testing.assert_allclose(ours, x, rtol=1e-12)


def test_a_metric_is_a_change_of_variables(x64):
    factor = jnp.array([[2.0, 0.0], [-1.0, 0.5]])
    gradient = jax.grad(lambda x, _: -jnp.sum(jnp.cosh(x)))

    def whitened(y, _):
        return factor.T @ gradient(factor @ y, None)

    key, y, metric = jax.random.key(0), jnp.array([0.3, -0.4]), factor @ factor.T
    x = chain("sggaul", gradient, key, factor @ y, 5, 0.1, inverse_mass_matrix=metric, **DYNAMICS)
    np.testing.assert_allclose(x, factor @ chain("sggaul", whitened, key, y, 5, 0.1, **DYNAMICS))


def test_it_runs_in_a_loop_written_for_sgnht():
    @jax.jit(static_argnums=0)
    def loop(algorithm):
        def step(state, inputs):
            key, step_size = inputs
            return algorithm.step(key, state, None, step_size, temperature=1.0), None

        init_key, key = jax.random.split(jax.random.key(0))
        inputs = jax.random.split(key, 600), jnp.linspace(0.1, 0.01, 600)
        return jax.lax.scan(step, algorithm.init(jnp.zeros(2000), init_key), inputs)[0].position

    assert_standard_normal(loop(blackjax.sgnht(pull, alpha=1.5)))
    assert_standard_normal(loop(gj.sggaul(pull, **DYNAMICS)))


def test_build_kernel_and_either_kind_of_key_take_the_same_step():
    algorithm, kernel = gj.sggaul(pull, **DYNAMICS), gj.sggaul.build_kernel()
    with jax.debug_key_reuse(True):
        state = gj.sggaul.init([0, 1], jax.random.key(0))
        typed = jax.jit(algorithm.step)(jax.random.key(1), state, None, 0.1)
    old = jax.jit(lambda key: kernel(key, state, pull, None, 0.1, **DYNAMICS))(
        jax.random.PRNGKey(1)
    )
    np.testing.assert_allclose(jax.tree.leaves(typed), jax.tree.leaves(old), rtol=1e-6)


def test_leaves_have_independent_noise():
    start = {"a": jnp.zeros(4000), "b": jnp.zeros(4000)}
    x = chain("sggaul", pull, jax.random.key(0), start, 30, 1.0, **DYNAMICS)
    assert_standard_normal(np.c_[x["a"], x["b"]])


@each_form
@each_scheme
def test_structure_and_dtypes_are_kept(form, scheme, x64, strict):
    network = eqx.filter_eval_shape(eqx.nn.Linear, 2, 3, key=jax.random.key(0))
    leaves = [jax.ShapeDtypeStruct((2,), dtype) for dtype in ("bfloat16", "float32", "float64")]
    start = {"network": network, "rest": (leaves, None, jax.ShapeDtypeStruct((0,), "float32"))}

    def run(start):
        return chain(form, pull, jax.random.key(0), start, 2, 0.1, scheme=scheme, **DYNAMICS)

    assert jax.eval_shape(run, start) == start


@pytest.mark.parametrize(("scheme", "copies"), [("splitting", 3), ("euler", 2)])
def test_the_state_is_at_most_three_copies_of_the_weights(scheme, copies):
    weights = jax.ShapeDtypeStruct((1000, 1000), "float32")
    state = jax.eval_shape(gj.sggaul(pull, scheme=scheme, **DYNAMICS).init, weights)
    assert jax.tree.leaves(state) == [weights] * copies


def test_traced_settings_differentiate_even_at_zero_weight_and_temperature():
    def position(h, a, gamma):
        algorithm = gj.sggaul(pull, gradient_weight=a, friction=gamma, scheme="euler")
        state = algorithm.init(2.0)._replace(momentum=jnp.array(0.5))
        return algorithm.step(jax.random.key(0), state, None, h, 0.0).position

    # x + h(p − ax)
    derivatives = jax.jit(jax.grad(position, (0, 1, 2)))(0.1, 0.0, 1.0)
    np.testing.assert_allclose(derivatives, [0.5, -0.2, 0], rtol=1e-6)


def trace_a_step(gradient=pull, step_size=0.1, temperature=1.0, rng_key=None, **named):
    algorithm = gj.sggaul(gradient, **DYNAMICS | named)
    key = jax.random.key(0) if rng_key is None else rng_key
    jax.eval_shape(
        lambda: algorithm.step(key, algorithm.init(jnp.zeros(3)), None, step_size, temperature)
    )


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("step_size", [0, -1.0, np.nan, np.ones(2)], "must be a finite number > 0"),
        ("friction", [0, -1.0, np.nan, np.inf], "must be a finite number > 0"),
        ("gradient_weight", [-1.0, np.nan], "must be a finite number >= 0"),
        ("temperature", [-1.0, np.nan], "must be a finite number >= 0"),
        ("scheme", ["baoab", None], "must be 'splitting' or 'euler'"),
        ("inverse_mass_matrix", [np.ones(2)], "has size 2; it must match the position's size, 3"),
        ("inverse_mass_matrix", [-np.ones(3), np.ones((3, 3))], "must be .*positive definite"),
    ],
)
def test_a_bad_setting_is_named(name, values, message):
    for value in values:
        with pytest.raises(ValueError, match=f"{name} {message}"):
            trace_a_step(**{name: value})


def test_mistakes_in_the_loop_are_named():
    with pytest.raises(TypeError, match="grad_estimator must be a function"):
        trace_a_step(gradient=np.ones(3))
    with pytest.raises(ValueError, match="grad_estimator must have the parameters' shapes"):
        trace_a_step(gradient=lambda x, _: -x @ x)
    with pytest.raises(TypeError, match="rng_key must be one key"):
        trace_a_step(rng_key=0)
    algorithm, key, x = gj.sggaul(pull, **DYNAMICS), jax.random.key(0), jnp.zeros(3)
    with pytest.raises(TypeError, match="state must come from init"):
        algorithm.step(key, x, None, 0.1)
    with pytest.raises(ValueError, match="state was made for the other scheme"):
        algorithm.step(key, gj.sggaul.init(x, scheme="euler"), None, 0.1)
