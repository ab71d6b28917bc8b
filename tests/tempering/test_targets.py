"""Shares and evidence against closed forms and quadrature; and the same draws on any devices."""

import jax
import numpy as np
import pytest

import gaul_jax as gj
from experiments.tempering import problems
from tests.processes import run_script

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


@pytest.mark.parametrize("name", ["unlike_modes", "regression"])
def test_the_shares_and_the_evidence(name):
    problem = problems.PROBLEMS[name]()
    result = gj.temper(jax.random.key(0), problem.logprior, problem.loglikelihood, problem.start)
    assert result.warnings == []
    assert problem.share_error(result.draws) < 0.04
    assert abs(result.log_evidence - problem.log_evidence) < 4 * result.log_evidence_error < 0.2


def test_a_run_does_not_begin_among_the_negligible_modes_of_a_period():
    problem = problems.period()
    result = gj.temper(jax.random.key(3), problem.logprior, problem.loglikelihood, problem.start)
    assert result.warnings == []
    assert problem.share_error(result.draws) < 0.04
    # The three aliases have amplitudes near 1, and the hundreds of other peaks under 0.8.
    assert np.mean(np.hypot(*result.draws[:, :100, 1:].T) < 0.7) < 0.05


def test_two_devices_give_the_draws_of_one():
    (found,) = run_script(
        """
        import jax, numpy as np, gaul_jax as gj
        from experiments.tempering.problems import far_mixture

        jax.config.update("jax_enable_x64", True)
        problem, result = far_mixture(), []
        for mesh in (None, jax.sharding.Mesh(np.array(jax.devices()), ("ladders",))):
            run = gj.temper(jax.random.key(0), *problem[:2], problem.start, mesh=mesh)
            result.append(run.draws)
        """,
        devices=2,
    )
    assert found[0].dtype == np.float64
    assert problems.far_mixture().share_error(found[0]) < 0.04
    np.testing.assert_array_equal(*found)
