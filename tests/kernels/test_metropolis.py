"""The Metropolis kernel is exact at any step size, with and without delayed rejection."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, special, stats

import gaul_jax as gj

pytestmark = pytest.mark.optimised

PARTICLES = 20_000


# Each target is in two dimensions: a log-density, exact draws, and a map to independent uniforms.
class Skewed:
    """The logarithm of a Gamma(2) variable."""

    step_size = 1.3

    def logdensity(x):
        return jnp.sum(2 * x - jnp.exp(x))

    def draw(rng, count):
        return np.log(rng.gamma(2, size=(count, 2)))

    def uniforms(x):
        return stats.gamma(2).cdf(np.exp(x))


class TwoModes:
    """0.3 N(−1, 0.3²) + 0.7 N(1, 1)."""

    step_size = 0.9

    def logdensity(x):
        return jnp.sum(jnp.logaddexp(-((x + 1) ** 2) / 0.18, np.log(0.7) - (x - 1) ** 2 / 2))

    def draw(rng, count):
        z = rng.normal(size=(count, 2))
        return np.where(rng.random(z.shape) < 0.3, 0.3 * z - 1, z + 1)

    def uniforms(x):
        return 0.3 * special.ndtr((x + 1) / 0.3) + 0.7 * special.ndtr(x - 1)


class Walled:
    """A half-normal that is −inf below zero, and a Gamma(2) that is NaN there."""

    step_size = 0.9

    def logdensity(x):
        return jnp.where(x[0] > 0, -(x[0] ** 2) / 2, -jnp.inf) + jnp.log(x[1]) - x[1]

    def draw(rng, count):
        return np.stack([np.abs(rng.normal(size=count)), rng.gamma(2, size=count)], axis=1)

    def uniforms(x):
        return np.stack([stats.halfnorm.cdf(x[:, 0]), stats.gamma(2).cdf(x[:, 1])], axis=1)


class Funnel:
    """v ~ N(0, 3²) and x ~ N(0, exp v)."""

    step_size = 1.0

    def logdensity(x):
        return -(x[0] ** 2) / 18 - x[0] / 2 - x[1] ** 2 * jnp.exp(-x[0]) / 2

    def draw(rng, count):
        v, z = rng.normal(size=(2, count))
        return np.stack([3 * v, z * np.exp(1.5 * v)], axis=1)

    def uniforms(x):
        return special.ndtr(np.stack([x[:, 0] / 3, x[:, 1] * np.exp(-x[:, 0] / 2)], axis=1))


TARGETS = [Skewed, TwoModes, Walled, Funnel]


def algorithm_for(target_index, step_size, **options):
    def logdensity(x):
        return lax.switch(target_index, [target.logdensity for target in TARGETS], x)

    return gj.gaul_metropolis(logdensity, step_size, gradient_weight=0.2, friction=0.6, **options)


def advance(*args, retries, length=1, curvature=0.0):
    return _advance(*args, curvature, retries, length)


@functools.partial(jax.jit, static_argnames=("retries", "length"))
def _advance(key, start, target_index, step_size, curvature, retries, length):
    """The final states, and the info of one more step. One program serves every target."""
    algorithm = algorithm_for(
        target_index, step_size, retries=retries, num_integration_steps=length, curvature=curvature
    )
    run_key, step_key = jax.random.split(key)
    states, _ = gj.run(run_key, algorithm, start, 30)
    _, info = jax.vmap(algorithm.step)(jax.random.split(step_key, len(start)), states)
    return states, info


def exact_start(target, count=PARTICLES):
    return target.draw(np.random.default_rng(0), count).astype(np.float32)


@pytest.mark.parametrize(("retries", "length"), [(0, 1), (2, 1), (1, 3)])
@pytest.mark.parametrize("target", TARGETS)
def test_large_steps_leave_the_target_unchanged(target, retries, length):
    start, index, step_size = exact_start(target), TARGETS.index(target), target.step_size
    options = {"retries": retries, "length": length}
    states, info = advance(jax.random.key(1), start, index, step_size / length**0.5, **options)

    # Otherwise there would be nothing to get wrong.
    assert 0.2 < info.acceptance_rate.mean() < 0.8
    assert np.mean(states.position != start) > 0.8
    if retries:
        assert np.mean(info.is_accepted & (info.num_gradients > length)) > 0.01
    assert_unchanged(target, states)


def assert_unchanged(target, states):
    uniforms = np.column_stack(
        [
            target.uniforms(np.asarray(states.position, float)),
            special.ndtr(states.momentum),
            (states.slice + 1) / 2,
        ]
    )
    assert stats.kstest(uniforms, "uniform").pvalue.min() > 1e-4
    for scores in (uniforms, np.abs(uniforms - 0.5)):
        correlation = np.corrcoef(scores.T) - np.eye(5)
        assert np.abs(correlation).max() < 4.5 / np.sqrt(PARTICLES)


@pytest.mark.parametrize("curvature", [0.5, 1.0, 2.0, 50.0])
@pytest.mark.parametrize("retries", [0, 2])
@pytest.mark.parametrize("target", [Skewed, Funnel])
def test_any_curvature_keeps_the_target(target, retries, curvature):
    start, how = exact_start(target), {"retries": retries, "length": 1, "curvature": curvature}
    states, _ = advance(jax.random.key(1), start, TARGETS.index(target), 0.9, **how)
    assert np.mean(states.position != start) > 0.8
    assert_unchanged(target, states)


@pytest.mark.parametrize("dim", [1, 30, 100_000])
def test_at_a_gaussians_curvature_there_is_no_energy_error(x64, dim):
    @jax.jit
    def error(precision, curvature):
        settings = {"gradient_weight": 0.05, "friction": 1.0, "curvature": curvature}
        kernel = gj.gaul_metropolis(lambda x: -precision * x @ x / 2, 0.6, **settings)
        state = kernel.init(jax.random.normal(jax.random.key(0), (dim,)), jax.random.key(1))
        return abs(kernel.step(jax.random.key(2), state)[1].energy_error)

    assert max(error(1.0, 1.0), error(4.0, 4.0)) < 1e-13 * dim
    assert min(error(1.0, 0.0), error(4.0, 1.0)) > 1e-4


@pytest.mark.parametrize("retries", [0, 2])
@pytest.mark.parametrize("target", [Skewed, TwoModes])
def test_moments_from_a_point_start_match_quadrature(target, retries):
    x = jnp.zeros((PARTICLES, 2))
    for seed in range(3):
        key, index = jax.random.key(seed), TARGETS.index(target)
        x = advance(key, x, index, target.step_size, retries=retries)[0].position

    grid = np.linspace(-12, 8, 4001)
    density = np.exp(jax.vmap(target.logdensity)(grid[:, None]))
    for power in (1, 2, 3):
        truth = integrate.simpson(grid**power * density) / integrate.simpson(density)
        values = np.asarray(x, float).ravel() ** power
        assert abs(values.mean() - truth) < 4 * stats.sem(values)


@pytest.mark.parametrize("retries", [0, 2])
def test_a_step_of_100_among_nans_leaves_every_state_finite(retries):
    start = exact_start(Walled)
    states, info = advance(jax.random.key(2), start, TARGETS.index(Walled), 100.0, retries=retries)

    chex.assert_tree_all_finite(states)
    assert (states.position > 0).all()
    assert np.isfinite(info.acceptance_rate).all()
    assert info.is_outside.mean() > 0.5
    assert (info.is_divergent & ~info.is_accepted)[info.is_outside].all()


def test_retries_free_the_particles_that_the_neck_of_a_funnel_holds():
    start = exact_start(Funnel)
    in_neck = (start[:, 0] > -6) & (start[:, 0] < -4)
    moved = {}
    for retries in (0, 2):
        _, info = advance(jax.random.key(3), start, TARGETS.index(Funnel), 1.0, retries=retries)
        moved[retries] = info.is_accepted[in_neck].mean()
    assert moved[2] > 3 * moved[0]


@pytest.mark.parametrize("length", [1, 2])
def test_a_step_with_retries_is_its_own_inverse(x64, length):
    # Without friction, jitter or q, a step is a map. Exactness needs it to be reversible.
    options = {"jitter": 0.0, "retries": 3, "num_integration_steps": length}
    algorithm = gj.gaul_metropolis(
        Funnel.logdensity, 1.0, gradient_weight=0.0, friction=1e-30, **options
    )

    def reverse_after_step(state):
        state, info = algorithm.step.move(state, (jnp.zeros(3), jnp.zeros(3)))
        return state._replace(momentum=-state.momentum), info

    start = Funnel.draw(np.random.default_rng(0), 2000)
    keys = jax.random.split(jax.random.key(0), len(start))
    states = jax.jit(jax.vmap(algorithm.init))(start, keys)
    step = jax.jit(jax.vmap(reverse_after_step))
    there, info = step(states)
    back, _ = step(there)

    costs = np.asarray(info.num_gradients[info.is_accepted])
    assert np.histogram(costs / length, [1, 4, 16, 64, 256])[0].all(), (
        "some level was never accepted"
    )
    chex.assert_trees_all_close(back, states, rtol=1e-5, atol=1e-7)


def test_num_gradients_equals_a_count_made_from_outside():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return Funnel.logdensity(x)

    @jax.jit
    def chain(**options):
        algorithm = gj.gaul_metropolis(counted, 1.5, gradient_weight=0.2, friction=0.6, **options)
        state = algorithm.init(jnp.array([-3.0, 0.1]))
        keys = jax.random.split(jax.random.key(0), 60)
        return lax.scan(lambda state, key: algorithm.step(key, state), state, keys)[1]

    for retries, length in (0, 1), (1, 1), (3, 1), (0, 3), (2, 3):
        calls.clear()
        gradients = np.asarray(chain(retries=retries, num_integration_steps=length).num_gradients)
        jax.effects_barrier()
        assert len(calls) == 1 + gradients.sum()
        assert (gradients.max() > length) == (retries > 0)


def test_integration_steps_follow_an_oscillator(x64):
    # With a = 0 and no friction, 100 steps of 0.01 turn (x, p) by one radian.
    options = {"gradient_weight": 0.0, "friction": 1e-30, "jitter": 0.0}
    algorithm = gj.gaul_metropolis(
        lambda x: -(x**2) / 2, 0.01, num_integration_steps=100, **options
    )
    state = algorithm.init(1.0, jax.random.key(0))._replace(momentum=jnp.array(0.0))
    state, info = algorithm.step(jax.random.key(1), state)
    assert info.num_gradients == 100
    np.testing.assert_allclose([state.position, state.momentum], [np.cos(1), -np.sin(1)], 1e-4)
