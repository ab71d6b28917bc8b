"""The option `noncentring`."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC

import gaul_jax as gj
from gaul_jax.coordinates import learner
from gaul_jax.core.arrays import on_host
from gaul_jax.core.points import Points
from gaul_jax.interop.numpyro import GAUL
from tests.sampling.common import assert_moments, normal, quiet

pytestmark = pytest.mark.optimised


def funnel(x, centre):
    return normal(x[0], centre) + normal(x[1:] * jax.numpy.exp(-x[0])) - 7 * x[0]


def fit(centre=0.0, sampler=gj.sample, **options):
    return sampler(jax.random.key(0), funnel, np.zeros(8), args=(centre,), **options)


def assert_right(draws, centre):
    assert_moments(draws[..., 0], centre, 1)
    assert_moments(draws[..., 1:] * np.exp(-draws[..., :1]), 0, 1)


@pytest.fixture(scope="module")
def learned():
    return fit().parameters["noncentring"]


@quiet
def test_none_keeps_the_users_coordinates_also_when_resumed(tmp_path):
    whole = fit(noncentring=None)
    assert "noncentring" not in whole.parameters
    assert_right(whole.draws, 0)
    fit(noncentring=None, num_draws=10, checkpoint=tmp_path / "run.npz")
    resumed = gj.resume(gj.load(tmp_path / "run.npz"), funnel, 990, args=(0.0,))
    np.testing.assert_array_equal(resumed.draws, whole.draws)


@pytest.mark.parametrize(("centre", "share"), [(0.5, 0.5), (-4.0, 0.8), (-30.0, 1.01)])
def test_a_refit_is_right_and_shorter_unless_the_posterior_has_moved_far(learned, centre, share):
    result = fit(centre, noncentring=learned)
    assert result.warnings == []
    assert_right(result.draws, centre)
    assert result.warmup_gradients < share * fit(centre).warmup_gradients


def test_a_map_that_does_not_suit_the_model_does_no_harm(learned):
    result = gj.sample(jax.random.key(0), normal, np.zeros(8), noncentring=learned)
    assert result.warnings == []
    assert_moments(result.draws, 0, 1)


def test_an_empty_map_leaves_the_chains_at_their_starts():
    def evaluate(x):
        return Points(x, -np.sum(x**2, axis=1) / 2, -x)

    centres, seed = np.full((4, 3), 50.0), np.zeros(2, np.uint32)
    with on_host():
        empty = learner.first_map("learn", 3, centres.dtype)
        found = learner.find_starts(evaluate, centres, seed, "scatter", empty, is_refit=True)[0]
    np.testing.assert_allclose(found.position, centres, atol=2)


@pytest.mark.slow
def test_sample_pure_begins_from_a_map_too(learned):
    draws, info = fit(sampler=gj.sample_pure, noncentring=learned)
    assert info.is_healthy
    assert_right(np.asarray(draws), 0)
    assert info.warmup_gradients < fit().warmup_gradients / 2


@pytest.mark.slow
def test_the_numpyro_kernel_begins_from_a_map_too(learned):
    def model():
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (8,)))
        numpyro.factor("funnel", funnel(x, 0.0))

    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(GAUL(model, noncentring=learned), num_warmup=1, num_samples=1000, **options)
    mcmc.run(jax.random.key(0))
    assert_right(np.asarray(mcmc.get_samples(group_by_chain=True)["x"]), 0)
    assert mcmc.last_state.plan.window.first_step < fit().warmup_steps / 2


@pytest.mark.parametrize("sampler", [gj.sample, gj.sample_pure])
def test_anything_else_is_refused(learned, sampler):
    for value in "auto", False, np.ones(8):
        with pytest.raises(ValueError, match='noncentring must be "learn", None, or'):
            fit(sampler=sampler, noncentring=value)
    with pytest.raises(ValueError, match=r"noncentring has size 8; .* size, 3"):
        sampler(jax.random.key(0), normal, np.zeros(3), noncentring=learned)
