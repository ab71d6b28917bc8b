"""`target_ess` decides how long a run is, and nothing else."""

import jax
import numpy as np
import pytest

import gaul_jax as gj
from tests.sampling.common import NORMAL_ARGS, normal, quiet, sample_normal


def least_ess(result):
    return min(min(row["ess_bulk"], row["ess_tail"]) for row in result.summary().values())


@pytest.mark.parametrize("target", [400, 8000])
def test_it_stops_soon_after_the_target_with_the_draws_of_a_plain_run(target, tmp_path):
    result = sample_normal(target_ess=target, checkpoint=tmp_path / "run.npz")
    assert result.warnings == []
    assert target <= least_ess(result) < 3 * target
    plain = sample_normal(num_draws=result.draws.shape[1])
    np.testing.assert_array_equal(result.draws, plain.draws)
    np.testing.assert_array_equal(gj.load(tmp_path / "run.npz").draws, plain.draws)


@quiet
def test_num_draws_is_the_most_that_it_takes():
    result = sample_normal(target_ess=100_000, num_draws=500)
    assert result.draws.shape[1] == 500
    assert len(result.warnings) == 1
    assert "limit of 500 draws a chain, short of target_ess=100000" in result.warnings[0]


@quiet
def test_chains_that_never_agree_end_in_a_warning():
    def two_modes(x):
        return normal(abs(x), 20.0)

    starts = np.array([-20.0, -20, 20, 20])
    result = gj.sample(jax.random.key(0), two_modes, starts, start="per_chain", target_ess=400)
    assert result.draws.shape == (4, 4000)
    assert "R-hat" in result.warnings[0]
    assert "short of target_ess=400" in result.warnings[-1]


def test_resume_counts_the_draws_that_it_has():
    first = sample_normal()
    same = gj.resume(first, normal, target_ess=400, args=NORMAL_ARGS)
    np.testing.assert_array_equal(same.draws, first.draws)
    longer = gj.resume(first, normal, target_ess=6000, args=NORMAL_ARGS)
    assert same.warnings == longer.warnings == []
    assert least_ess(first) < 6000 <= least_ess(longer)


@pytest.mark.parametrize("target", [0, -1, np.inf, np.nan, "400", True])
def test_a_bad_target_is_named(target):
    with pytest.raises((TypeError, ValueError), match="target_ess must be"):
        sample_normal(target_ess=target)
