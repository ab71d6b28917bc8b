"""`gaul` with retries: a step with a large energy error is taken again in parts."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import gaul_jax as gj

SETTINGS = {"gradient_weight": 0.05, "friction": 1.0}


def narrowing(x):
    """A unit normal above zero, and one a tenth as wide below."""
    return -((x / jnp.where(x > 0, 1, 0.1)) ** 2) / 2


def walk(algorithm, start, steps=60):
    keys = jax.random.split(jax.random.key(0), steps)
    return lax.scan(lambda state, key: algorithm.step(key, state), algorithm.init(start), keys)


def test_retries_bring_the_share_of_a_stiff_region_near_its_truth():
    def share_below_zero(**options):
        algorithm = gj.gaul(narrowing, 0.25, max_energy_error=1.5, **SETTINGS, **options)
        states, _ = gj.run(jax.random.key(0), algorithm, jnp.ones(10_000), 100)
        return np.mean(states.position < 0)

    tolerance = 4.5 * stats.bernoulli(1 / 11).std() / 100
    assert abs(share_below_zero(retries=3) - 1 / 11) < tolerance
    assert abs(share_below_zero() - 1 / 11) > tolerance


def test_a_calm_chain_is_unchanged_by_retries(x64):
    plain, _ = walk(gj.gaul(narrowing, 0.01, **SETTINGS), 1.0)
    state, info = walk(gj.gaul(narrowing, 0.01, max_energy_error=1.0, retries=2, **SETTINGS), 1.0)
    chex.assert_trees_all_close(state, plain)
    assert (info.num_gradients == 1).all()


def test_num_gradients_equals_a_count_made_from_outside():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return narrowing(x)

    _, info = walk(gj.gaul(counted, 0.6, max_energy_error=0.5, retries=2, **SETTINGS), 0.1)
    total = int(info.num_gradients.sum())
    jax.effects_barrier()
    assert len(calls) == 1 + total > 70


def test_a_step_that_no_retry_saves_is_undone():
    algorithm = gj.gaul(narrowing, 100.0, max_energy_error=1.0, retries=1, **SETTINGS)
    state, info = walk(algorithm, -0.5, steps=5)
    assert state.position == -0.5
    assert info.is_divergent.all()


def test_the_edge_of_the_support_ends_the_retries():
    algorithm = gj.gaul(
        lambda x: jnp.where(x > 0, -x, -jnp.inf), 1.0, max_energy_error=1.0, retries=8, **SETTINGS
    )
    state, info = walk(algorithm, 0.1)
    assert state.position > 0
    assert info.is_divergent.any()
    assert info.num_gradients.max() <= 5


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (gj.gaul, {"retries": 2}, "needs a max_energy_error"),
        (gj.gaul, {"retries": 9, "max_energy_error": 1.0}, "retries"),
        (gj.gaul_metropolis, {"num_integration_steps": 0}, "num_integration_steps"),
    ],
)
def test_a_bad_count_is_named(kernel, options, message):
    with pytest.raises(ValueError, match=message):
        kernel(narrowing, 0.1, **SETTINGS, **options)
