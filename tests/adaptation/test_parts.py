"""Each decision alone, and then the schedule that composes them."""

import numpy as np
import pytest

from gaul_jax.adaptation import (
    friction,
    retries,
    steering,
    step_size,
    warmup,
    windows,
)
from gaul_jax.adaptation.chains import Window
from gaul_jax.adaptation.plan import DONE, RESHAPED, SEARCH, SETTLE, TRIAL
from tests.adaptation.windows import settled


def test_steering_finds_the_step_that_scores_its_target():
    steer, log_multiplier = step_size.guess(*settled()).steering, np.float32(0)
    for age in np.arange(3000):  # the score is 1 − multiplier/2
        score = 1 - np.exp(log_multiplier) / 2
        log_multiplier = steering.update(steer, log_multiplier, score, np.float32(0), age)
    assert 1 - np.exp(log_multiplier) / 2 == pytest.approx(steer.target, abs=0.05)


def test_a_huge_error_cuts_the_step_only_in_the_search():
    inputs = np.float32(0), np.float32(0), np.float32(1e9), np.int32(0)
    assert steering.update(step_size.SEARCHING, *inputs) < -2
    assert steering.update(steering.FROZEN, *inputs) == 0


def test_the_step_is_pooled_or_else_guessed_from_what_is_not_gaussian():
    assert step_size.pool(*settled(step=1.1)).settings.epsilon == pytest.approx(1.1)
    near, far = (step_size.guess(*settled(residual=r)).settings.epsilon for r in (2.0, 128.0))
    assert near == pytest.approx(2 * far)


@pytest.mark.parametrize("part", [step_size.pool, step_size.guess])
def test_a_step_turns_a_gaussian_by_a_quarter_at_most(part):
    plan, seen = settled(step=3.0, residual=0.0)
    epsilon = part(plan.with_settings(curvature=2.0), seen).settings.epsilon
    assert 60 < np.degrees(2 * np.arcsin(2**0.5 * epsilon / 2)) < 90


@pytest.mark.parametrize(
    ("seen", "target", "limit"),
    [
        ({"misfit": 0.2}, 0.9, 6),
        ({"is_straightened": True}, 0.9, 6),
        ({"misfit": 0.2, "is_straightened": True}, 0.95, 2),
    ],
)
def test_only_a_target_still_curved_in_learned_coordinates_gets_careful_steps(seen, target, limit):
    assert step_size.guess(*settled(**seen)).steering.target == pytest.approx(target)
    assert retries.tune(*settled(**seen)).settings.max_energy_error == limit


def test_undone_steps_shorten_an_unadjusted_step_as_their_fourth_root():
    plan = step_size.pool(*settled(metropolis=False, step=1.0, divergent=0.0015 * 1.25**4))
    assert plan.settings.epsilon == pytest.approx(0.8)


def test_chains_that_cannot_move_keep_their_shorter_step():
    plan = step_size.search(*settled(step=1e-8, has_moved=False))
    length = plan.settings.epsilon * plan.settings.inverse_mass_matrix.sigma
    np.testing.assert_allclose(length, 1e-8)


@pytest.mark.parametrize(("seen", "ratio"), [({"width": 4.0}, 0.25), ({"spread": 4.0}, 2)])
def test_friction_follows_the_width_and_the_energy(seen, ratio):
    plain, changed = (friction.tune(*settled(**each)).settings.friction for each in ({}, seen))
    assert changed / plain == pytest.approx(ratio, rel=0.1)


@pytest.mark.parametrize(("seen", "steps"), [({}, 1), ({"is_hard": True}, 3)])
def test_only_a_slow_target_gets_longer_proposals(seen, steps):
    plan, seen = settled(**seen)
    plan = plan.with_settings(friction=0.14, step_size=1.0, gradient_weight=0.0)
    assert friction.lengthen_proposals(plan, seen).settings.num_integration_steps == steps


@pytest.mark.parametrize(
    ("before", "seen", "after"),
    [
        (0, {}, 0),
        (0, {"divergent": 0.001}, 4),
        (0, {"misfit": 0.2}, 4),
        (4, {"unstable": 0.1, "rescued": 0.1, "gradients": 2.0}, 6),
        (6, {"unstable": 0.1, "rescued": 0.1, "gradients": 80.0}, 5),
        (4, {"unstable": 0.1, "gradients": 30.0}, -1),
        (-1, {"divergent": 0.1}, -1),
    ],
)
def test_levels_of_retries(before, seen, after):
    plan, seen = settled(**seen)
    tuned = retries.tune(plan.with_settings(retries=np.int32(before)), seen)
    assert tuned.settings.retries == after
    assert retries.finish(tuned, seen).settings.retries == max(after, 0)


def test_unadjusted_steps_are_retried_only_on_a_curved_target_that_is_judged():
    plan, seen = settled(metropolis=False, misfit=0.2)
    unjudged = seen._replace(ensemble=seen.ensemble._replace(is_judged=False))
    found = (
        retries.tune(plan, each) for each in (seen, unjudged, seen._replace(misfit=np.float64(0)))
    )
    assert [each.settings.retries for each in found] == [4, 0, 0]


def test_windows_head_for_the_length_that_is_needed():
    lengths = [windows.grow(*settled(lag=lag)).window.length for lag in (2.0, 50.0, 1000.0)]
    assert lengths == [int(1.4 * 256), int(1.3 * 8 * 50), 3 * 256]


@pytest.mark.parametrize("budget", [1, 19, 200, 5000])
def test_windows_fill_a_budget_exactly(budget):
    plan, seen = settled()
    plan = windows.first(plan._replace(budget=np.int32(budget), window=Window(0, 0, 1)), 4, 8)
    while not windows.is_spent(plan):
        assert 0 < plan.window.records <= windows.capacity(4, 8)
        plan = windows.grow(plan, seen._replace(steps=float(plan.window.length)))
    assert plan.window.end == budget


@pytest.mark.parametrize(
    ("seen", "steps"),
    [({"lag": 9.9}, 7), ({"lag": 9.9, "misfit": 0.25}, 9), ({"lag": np.nan}, 256)],
)
def test_a_draw_is_a_little_under_a_lag(seen, steps):
    assert windows.thin(*settled(**seen)).steps_per_draw == steps


@pytest.mark.parametrize(
    ("stage", "seen", "then"),
    [
        (SEARCH, {}, TRIAL),
        (SEARCH, {"is_at_rest": [True, False, True, True]}, SEARCH),
        (SEARCH, {"change": 1.5}, SEARCH),
        (TRIAL, {"change": 0.5}, SETTLE),
        (SETTLE, {"lag": 100.0}, SETTLE),
        (SETTLE, {"divergent": 0.01}, SETTLE),
        (SETTLE, {}, DONE),
        (RESHAPED, {}, TRIAL),
    ],
)
def test_which_stage_follows(stage, seen, then):
    plan = warmup.decide(*settled(stage=stage, **seen))
    assert plan.stage == then
    assert plan.window.first_step == 356
    assert (plan.window.length == 0) == (then == DONE)
