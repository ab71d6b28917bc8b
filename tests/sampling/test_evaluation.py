"""The log-density at given points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaul_jax as gj
from gaul_jax.engine import model
from gaul_jax.engine.gradients import Evaluator
from gaul_jax.engine.programs import Program
from gaul_jax.engine.stepper import Stepper
from gaul_jax.engine.template import Template
from tests.sampling.common import NORMAL_ARGS, assert_moments, normal, sample_normal


def test_values_and_gradients_are_the_closed_forms_and_are_counted():
    evaluator = Evaluator(
        model.trace(lambda x: jnp.sum(jnp.log(x) - x), Template.of(np.ones(3)), ())
    )
    rows = np.random.default_rng(0).uniform(0.1, 2, (1001, 3))
    rows[5, 0] = -2
    found = evaluator(rows)
    assert np.flatnonzero(np.isnan(found.usable_gradients).any(axis=1)).tolist() == [5]
    np.testing.assert_allclose(found.logdensity[6:], np.sum(np.log(rows[6:]) - rows[6:], 1), 1e-5)
    np.testing.assert_allclose(found.logdensity_grad, 1 / rows - 1, atol=1e-5)
    assert evaluator.count == 1001


def solved_funnel(x, limit):
    """It raises as Diffrax does, by `error_if`, where the log-scale is extreme."""
    v = eqx.error_if(x[0], jnp.abs(x[0]) > limit, "max_steps was reached")
    return normal(v) + normal(x[1:] * jnp.exp(-v)) - 5 * v


def test_only_the_points_at_which_the_model_raises_are_lost(caplog):
    evaluator = Evaluator(model.trace(solved_funnel, Template.of(np.ones(6)), (3.0,)))
    rows = np.outer([0, 4, 1, 2, -5], np.ones(6))
    assert evaluator(rows).is_usable.tolist() == [True, False, True, True, False]
    assert "max_steps" in str(evaluator.failure)
    assert caplog.records == []


def noting_failures(function, failures):
    def noting(*args):
        try:
            return function(*args)
        except (RuntimeError, ValueError):
            failures.append(args[0])
            raise

    return noting


@pytest.mark.slow
def test_probes_that_raise_do_not_end_the_run(monkeypatch):
    """A run of 4,000 draws stays within 6 sds, but probes do not."""
    failures = []
    monkeypatch.setattr(Program, "__call__", noting_failures(Program.__call__, failures))
    result = gj.sample(jax.random.key(0), solved_funnel, np.zeros(6), args=(7.0,))
    assert failures
    assert result.warnings == []
    assert_moments(result.draws[..., 0], 0, 1)


def test_a_window_that_raises_is_run_again_with_shorter_steps(monkeypatch):
    run, steps = Stepper.run, []

    def failing(stepper, state, seed, plan, *rest):
        steps.append(float(plan.settings.step_size))
        if len(steps) == 2:
            raise RuntimeError("max_steps was reached")
        return run(stepper, state, seed, plan, *rest)

    monkeypatch.setattr(Stepper, "run", failing)
    result = sample_normal()
    assert steps[2] == steps[1] / 2
    assert_moments(result.draws, NORMAL_ARGS[0], NORMAL_ARGS[1] ** 2)


def test_a_model_that_raises_at_every_start_is_heard():
    with pytest.raises((RuntimeError, ValueError), match="max_steps was reached"):
        gj.sample(jax.random.key(0), solved_funnel, np.zeros(6), args=(-1.0,), start="exact")
