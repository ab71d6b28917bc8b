"""Warm-up gives up a mode only if its mass is negligible."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaul_jax as gj
from gaul_jax.adaptation import start
from gaul_jax.core.arrays import xp
from tests.sampling.common import assert_moments, quiet
from tests.sampling.test_hard_targets import messages, two_modes

pytestmark = [quiet, pytest.mark.optimised]


def mixture(x, means, roots, log_masses):
    """Each mode has the precision rootᵀ·root."""
    z = jnp.einsum("kij,kj->ki", roots, x - means)
    return jax.nn.logsumexp(log_masses - jnp.sum(z**2, axis=1) / 2)


def modes(roots, log_masses):
    """At x₀ = 3 and −3, with an sd of 0.1. `roots` are of the other coordinates."""
    dim = len(roots[0]) + 1
    means, whole = np.zeros((2, dim)), np.zeros((2, dim, dim))
    means[:, 0], whole[:, 0, 0], whole[:, 1:, 1:] = (3, -3), 10, roots
    return means, whole, log_masses + np.linalg.slogdet(whole)[1]


def narrow_and_wide(sd, share):
    return modes([np.eye(29) / sd, np.eye(29)], np.log([share, 1 - share]))


def sides(result):
    return set(np.sign(result.draws[:, -1, 0]))


@pytest.fixture
def begin_at(monkeypatch):
    """Sets where the scattered chains begin."""

    def scatter(rows, evaluate, given, _):
        return evaluate(xp.asarray(rows, given.position.dtype)), 1

    return lambda rows: monkeypatch.setattr(start, "scatter", functools.partial(scatter, rows))


@pytest.mark.parametrize(
    ("sd", "share", "seeds"),
    [
        (0.05, 0.9999, range(2)),
        pytest.param(0.05, 0.9999, range(2, 8), marks=pytest.mark.slow),
        pytest.param(0.2, 0.5, range(20), marks=pytest.mark.slow),
    ],
)
def test_no_chain_is_moved_out_of_a_mode_that_matters(sd, share, seeds):
    for seed in seeds:
        args, options = narrow_and_wide(sd, share), {"num_draws": 100}
        result = gj.sample(jax.random.key(seed), mixture, np.zeros(30), args=args, **options)
        assert result.moved_chains == []
        assert 1 in sides(result)  # where the first chain starts
        assert sides(result) == {1} or "several modes" in messages(result)


def random_root(rng, dim):
    sd = np.exp(rng.uniform(-4, 1) + rng.choice([0, 1.0]) * rng.normal(size=dim))
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rng.random() < 0.5 else np.eye(dim)
    return axes / sd[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 8, 25, 60])
def test_modes_of_any_width_and_weight_each_keep_their_chain(dim, begin_at):
    for seed in range(10):
        rng = np.random.default_rng([dim, seed])
        share = rng.choice([0.02, 0.2, 0.5, 0.9])
        args = modes([random_root(rng, dim - 1) for _ in range(2)], np.log([share, 1 - share]))
        own, noise = [0, 1, *rng.integers(2, size=2)], 3 * rng.normal(size=(4, dim, 1))
        begin_at(args[0][own] + np.linalg.solve(args[1][own], noise)[..., 0])
        result = gj.sample(jax.random.key(seed), mixture, np.zeros(dim), args=args, num_draws=100)
        assert (sides(result), result.moved_chains) == ({-1, 1}, [])
        assert "several modes" in messages(result)


def test_a_chain_leaves_a_negligible_mode_and_the_result_says_so(begin_at, tmp_path):
    begin_at([[20.0], [-20], [20], [-20]])
    result = gj.sample(jax.random.key(0), two_modes, 0.0, args=(np.log(1e20),))
    assert result.warnings == []
    assert_moments(result.draws, 20, 1)
    result.save(tmp_path / "run.npz")
    for each in result, gj.load(tmp_path / "run.npz"):
        assert each.moved_chains == [1, 3]
        assert "moved 2 of 4 chains" in repr(each.summary())


def test_a_light_mode_is_left_although_it_is_the_narrower(begin_at):
    args = narrow_and_wide(0.5, 1e-40)
    begin_at(args[0][[0, 1, 1, 0]])
    result = gj.sample(jax.random.key(0), mixture, np.zeros(30), args=args)
    assert (result.moved_chains, result.warnings) == ([0, 3], [])
    assert_moments(result.draws[..., 1:], 0, 1)


@pytest.mark.slow
def test_modes_are_weighed_under_jit_too(begin_at):
    begin_at([[20.0], [-20], [20], [-20]])

    def last(handicap):
        tune = gj.warmup(lambda x: two_modes(x, handicap), num_chains=4).run
        return tune(jax.random.key(0), 0.0)[0].state.position

    found = jax.jit(jax.vmap(last))(np.array([3.0, 60.0]))
    np.testing.assert_array_equal(np.sign(found), [[1, -1, 1, -1], [1, 1, 1, 1]])
