"""The kernels under jit, vmap, scan and grad, and their use of keys."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from scipy import stats

import gaul_jax as gj
from tests.kernels.family import (
    WITH_MOMENTUM,
    build,
    chain,
    each_kernel,
    each_unadjusted,
    each_variant,
    quartic,
)

START = np.array([0.5, -1.0, 0.2])
METRIC = np.array([[1.0, 0.3, 0.0], [0.3, 0.8, 0.1], [0.0, 0.1, 1.2]])


@each_kernel
def test_traced_settings_under_jit_vmap_and_scan_equal_plain_python(x64, name):
    key = jax.random.key(0)
    settings = [(0.3, 0.4, 1.1, METRIC), (0.1, 0.0, 2.0, 2 * METRIC)]
    batch = [np.array(column) for column in zip(*settings, strict=True)]
    batched = jax.jit(jax.vmap(lambda *s: chain(build(name, quartic, *s), key, START, 3)[0]))(
        *batch
    )

    for i, setting in enumerate(settings):
        algorithm = build(name, quartic, *setting)
        state = algorithm.init(START)
        for step_key in jax.random.split(key, 3):
            state, _ = algorithm.step(step_key, state)
        chex.assert_trees_all_close(jax.tree.map(lambda leaf, i=i: leaf[i], batched), state)


def test_every_other_setting_can_be_traced():
    def position(name, **options):
        algorithm = build(name, quartic, **options)
        return algorithm.step(jax.random.key(0), algorithm.init(START))[0].position

    low_rank = LowRankInverseMassMatrix(np.full(3, 0.7), np.eye(3, 1), np.array([2.0]))
    for name, options in [
        ("gaul_metropolis", {"h": 1.5, "jitter": 0.5, "retries": 2, "metric": low_rank}),
        ("gaul_euler", {"preconditioner": METRIC, "metric": np.diag(METRIC)}),
    ]:
        traced = jax.jit(position, static_argnums=0)(name, **options)
        fixed = jax.jit(lambda name=name, options=options: position(name, **options))()
        chex.assert_trees_all_close(traced, fixed, atol=1e-5)
        assert not np.allclose(traced, START)


@each_unadjusted
def test_grad_matches_finite_differences(x64, name):
    def loss(theta):
        h, a, gamma, variance, shift, start = theta
        algorithm = build(name, lambda x: quartic(x - shift), h, a, gamma, variance * jnp.ones(3))
        return jnp.sum(jnp.sin(chain(algorithm, jax.random.key(0), start * START, 4)[0].position))

    value_and_grad = jax.jit(jax.value_and_grad(loss))
    theta = np.array([0.2, 0.4, 1.1, 0.8, 0.3, 1.0])
    differences = [
        (value_and_grad(theta + d)[0] - value_and_grad(theta - d)[0]) / 2e-6
        for d in 1e-6 * np.eye(6)
    ]
    np.testing.assert_allclose(value_and_grad(theta)[1], differences, rtol=1e-5, atol=1e-8)
    # √(2ah) has no derivative at a = 0, which must not spoil the others.
    chex.assert_tree_all_finite(value_and_grad(theta * [1, 0, 1, 1, 1, 1]))


@pytest.mark.parametrize("retries", [0, 2])
def test_the_metropolis_step_refuses_a_derivative(retries):
    def one_step(shift):
        algorithm = build("gaul_metropolis", lambda x: quartic(x - shift), retries=retries)
        return algorithm.step(jax.random.key(0), algorithm.init(START))[0].position.sum()

    def many(h):
        algorithm = build("gaul_metropolis", quartic, h, retries=retries)
        return gj.run(jax.random.key(0), algorithm, np.zeros((2, 3)), 3)[0].position.sum()

    for derivative in jax.grad(one_step), jax.jacfwd(jax.jit(one_step)), jax.grad(many):
        with pytest.raises(TypeError, match=r"Use gaul_jax\.gaul,"):
            jax.eval_shape(derivative, 0.3)
    jax.eval_shape(jax.grad(lambda h: h * many(jax.lax.stop_gradient(h))), 0.3)


@each_kernel
def test_a_step_takes_one_gradient(name):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return quartic(x)

    jax.jit(lambda key: chain(build(name, counted), key, START, 7))(jax.random.key(0))
    jax.effects_barrier()
    assert len(calls) == 1 + 7


@each_kernel
def test_old_and_typed_keys_give_the_same_step(x64, name):
    algorithm = build(name, quartic)
    old, typed = (
        algorithm.step(make(1), algorithm.init(START, make(0)))
        for make in (jax.random.PRNGKey, jax.random.key)
    )
    chex.assert_trees_all_equal(old, typed)


@each_variant
def test_no_key_is_used_twice(name):
    def use(key):
        algorithm = build(name, quartic)
        keys = jax.random.split(key, 4)
        state, _ = algorithm.step(keys[0], algorithm.init(START, keys[1]))
        states, _ = gj.run(keys[2], algorithm, jnp.zeros((2, 3)), 2)
        return state, chain(algorithm, keys[3], START, 2)[0], states

    with jax.debug_key_reuse(True):
        shapes = jax.eval_shape(jax.jit(lambda key: jax.jit(use)(key)), jax.random.key(0))
        with pytest.raises(jax.errors.KeyReuseError):
            jax.eval_shape(jax.jit(lambda key: (use(key), use(key))), jax.random.key(0))
    assert shapes[2].position.shape == (2, 3)


@pytest.mark.parametrize("name", WITH_MOMENTUM)
def test_momentum_is_drawn_once_by_init_or_else_by_the_first_step(name):
    # The step is too short to change the momentum.
    algorithm = build(name, quartic, h=1e-9, a=0.0, gamma=1e-3)

    @jax.jit
    @jax.vmap
    def momenta(key):
        keys = jax.random.split(key, 3)
        first, _ = algorithm.step(keys[0], algorithm.init(START))
        second, _ = algorithm.step(keys[1], first)
        return algorithm.init(START, keys[2]).momentum, first.momentum, second.momentum

    initial, first, second = momenta(jax.random.split(jax.random.key(0), 2000))
    assert stats.kstest(np.hstack([initial, first]), "norm").pvalue.min() > 1e-4
    chex.assert_trees_all_close(first, second, atol=1e-4)


@each_kernel
def test_build_kernel_takes_the_step_of_the_entry_point(x64, name):
    entry_point, key = getattr(gj, name), jax.random.key(0)
    named = {} if name == "ula" else {"gradient_weight": 0.4, "friction": 1.1}
    state = entry_point.init(START, quartic)
    chex.assert_trees_all_equal(
        entry_point.build_kernel()(key, state, quartic, 0.3, METRIC, **named),
        entry_point(quartic, 0.3, METRIC, **named).step(key, state),
    )


@each_unadjusted
def test_build_kernel_undoes_and_flags_a_divergent_step(x64, name):
    entry_point = getattr(gj, name)
    named = {} if name == "ula" else {"gradient_weight": 0.4, "friction": 1.1}
    start = entry_point.init(START, quartic)
    state, info = entry_point.build_kernel()(jax.random.key(0), start, quartic, 50.0, None, **named)
    assert info.is_divergent
    chex.assert_trees_all_equal(state, start)
