"""Each warning says what was seen and on which parameter, and its advice leads to the truth."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gaul_jax as gj
from tests.sampling.common import (
    NORMAL_ARGS,
    assert_mean,
    assert_moments,
    normal,
    quiet,
    sample_normal,
    slanting_funnel,
)

pytestmark = quiet


def sample(logdensity, position, *args, **options):
    return gj.sample(jax.random.key(0), logdensity, position, args=args, **options)


def find(result, pattern):
    """The match in the one warning that has it."""
    found = list(filter(None, (re.search(pattern, text) for text in result.warnings)))
    assert len(found) == 1, result.warnings
    return found[0]


def assert_healthy(result, mean, variance):
    assert result.warnings == []
    assert_moments(result.draws, mean, variance)


@pytest.mark.parametrize("draws", [2, 30])
def test_the_advised_number_of_draws_is_enough(draws):
    result = sample_normal(num_draws=draws)
    more = find(result, r"\(ESS\) of x\[\d\].* about ([\d,]+) more draws with gaul_jax.resume")[1]
    longer = gj.resume(result, normal, int(more.replace(",", "")), args=NORMAL_ARGS)
    assert_healthy(longer, NORMAL_ARGS[0], NORMAL_ARGS[1] ** 2)
    assert longer.draws.shape[1] < 2000


def test_chains_that_differ_a_little_agree_after_more_draws():
    record = sample_normal()._record
    position = record.draws.position.copy()
    position[0, :, 1] += 0.7 * NORMAL_ARGS[1][1]
    lagging = dataclasses.replace(record, draws=record.draws._replace(position=position))
    result = gj.Result(lagging)
    find(result, r"R-hat is 1\.\d+ for x\[1\]: the chains disagree.* more draws")
    assert gj.resume(result, normal, 30_000, args=NORMAL_ARGS).warnings == []


@pytest.mark.slow
def test_chains_in_mirrored_modes_agree_once_the_symmetry_is_removed():
    def mirrored(x, lower):
        return jnp.where(x > lower, normal(jnp.abs(x), 20.0), -jnp.inf)

    result = sample(mirrored, 0.0, -np.inf, num_chains=16)
    find(result, r"R-hat is .* for x: .*several modes.*remove the symmetry")
    assert_healthy(sample(mirrored, 0.0, 0.0, num_chains=16), 20, 1)


@pytest.mark.optimised
def test_an_improper_density_is_mended_by_a_prior():
    result = sample_normal(mean=(0.0, 0, 0), sd=(1, np.inf, 1), num_draws=100)
    find(result, r"may be improper: x\[1\] drifts .* proper prior")
    assert_healthy(sample_normal(mean=(0.0, 0, 0), sd=(1.0, 100, 1)), 0, [1, 1e4, 1])


def test_a_stuck_chain_and_an_unsettled_warm_up_are_mended_by_the_full_one():
    target = {"mean": (0.0, 0, 0), "sd": (1, 1, 1e-6)}
    result = sample_normal(**target, num_warmup=0)
    find(result, r"had not settled after 0 steps.* x\[\d\]\. Leave num_warmup=None")
    find(result, r"Chain \d was stuck for \d+ draws, where x\[\d\] is near .*num_warmup=None")
    assert_healthy(sample_normal(**target, num_warmup=None), 0, [1, 1, 1e-12])


def half_normal(x, outside):
    return jnp.where(x > 0, normal(x), outside)


def test_a_penalty_diverges_and_minus_infinity_does_not():
    find(sample(half_normal, 1.0, -1e10), r"were divergent, typically where x is near .* -inf")
    assert_healthy(sample(half_normal, 1.0, -np.inf), *stats.halfnorm.stats())


@pytest.mark.slow
def test_a_boundary_is_mended_by_metropolis_or_by_a_transform():
    result = sample(half_normal, 1.0, -np.inf, metropolis=False)
    find(result, r"left the support .* where x is near .*metropolis=True, or transform")
    assert_healthy(sample(half_normal, 1.0, -np.inf), *stats.halfnorm.stats())

    def transformed(y):
        return normal(jax.nn.softplus(y)) + jax.nn.log_sigmoid(y)

    result = sample(transformed, 0.0, metropolis=False)
    assert result.warnings == []
    assert abs(np.logaddexp(0, result.draws).mean() - stats.halfnorm.mean()) < 0.1


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("seed", [0, 3])
def test_a_funnel_without_metropolis_warns(seed):
    result = gj.sample(jax.random.key(seed), slanting_funnel, np.zeros(10), metropolis=False)
    assert re.search(r"where x\[\d\] is near .*Use metropolis=True", " ".join(result.warnings))
    assert np.isfinite(result.draws).all()


def rounded(x, mean, sd, constant, offset):
    return constant + normal(x + offset, mean + offset, sd)


@pytest.mark.parametrize(
    ("args", "name"),
    [
        pytest.param((1e6, 0.05, 0.0, 0.0), "x", id="a narrow parameter"),
        pytest.param((0.0, 1.0, -1e8, 0.0), "the log-density", id="a large constant"),
        pytest.param((0.3, 0.1, 0.0, 1e7), "the log-density", id="a cancellation inside"),
    ],
)
def test_float32_is_named_where_too_coarse_and_x64_mends_it(args, name):
    mean, sd, constant, offset = args
    # Two data, so that the gradient is not zero on the highest stair.
    args = mean + np.array([-1, 2]) * max(sd, 1.0), sd, constant, offset
    first = sample(rounded, 0.0, *args).warnings[0]
    assert re.match(f"Rounding in float32 .* on which {name} varies: low precision", first)
    assert 'jax.config.update("jax_enable_x64", True)' in first
    with jax.enable_x64():
        assert_healthy(sample(rounded, 0.0, *args), args[0].mean(), sd**2 / 2)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_plateau_is_not_taken_for_rounding():
    result = sample(lambda x: -(jnp.maximum(jnp.abs(x) - 2, 0) ** 2) / 2, 0.0)
    assert result.warnings == []
    assert_mean(np.abs(result.draws) < 2, 4 / (4 + np.sqrt(2 * np.pi)))
