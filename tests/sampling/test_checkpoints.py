"""The same call, made again, goes on from its checkpoint with the draws of an unbroken run."""

import itertools

import jax
import numpy as np
import pytest

import gaul_jax as gj
from gaul_jax.engine.stepper import Stepper
from gaul_jax.results import checkpoints
from gaul_jax.sampling import driver
from tests.processes import run_script
from tests.sampling.common import assert_moments, normal, quiet, sample_normal

pytestmark = pytest.mark.optimised


def funnel(x):
    return normal(x[0]) + normal(x[1:] * jax.numpy.exp(-x[0])) - 7 * x[0]


def sample_funnel(**options):
    return gj.sample(jax.random.key(0), funnel, np.zeros(8), **options)


@pytest.fixture
def dying(monkeypatch):
    """`dying(n)` ends the process, as it were, at every nth window or block of draws."""
    monkeypatch.setattr(checkpoints, "_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "_RATIO", 0)
    monkeypatch.setattr(driver, "_STRETCHES", 300)
    run = Stepper.run

    def every(count):
        calls = itertools.count(1)

        def mortal(*args):
            if next(calls) % count == 0:
                raise SystemExit
            return run(*args)

        monkeypatch.setattr(Stepper, "run", mortal)

    return every


def until_done(call):
    for deaths in range(60):
        try:
            return call(), deaths
        except SystemExit:
            continue
    raise AssertionError("it makes no progress")


@pytest.mark.parametrize("options", [{}, {"target_ess": 3000}, {"metropolis": False}])
def test_a_run_that_dies_after_every_window_gives_the_same_result(options, dying, tmp_path):
    whole = sample_funnel(**options)
    assert "noncentring" in whole.parameters
    dying(2)
    result, deaths = until_done(lambda: sample_funnel(checkpoint=tmp_path / "run.npz", **options))
    assert deaths > 8
    np.testing.assert_array_equal(result.draws, whole.draws)
    assert (result.warmup_gradients, result.warnings) == (whole.warmup_gradients, whole.warnings)


def test_it_goes_on_beside_another_runs_file(dying, tmp_path):
    path, whole = tmp_path / "run.npz", sample_normal()
    sample_normal(seed=1, checkpoint=path)
    dying(3)
    result, _ = until_done(lambda: sample_normal(checkpoint=path))
    np.testing.assert_array_equal(result.draws, whole.draws)
    assert list(tmp_path.iterdir()) == [path]


def test_another_models_warm_up_is_kept_though_it_has_the_same_seed(dying, tmp_path):
    path, saved = tmp_path / "run.npz", []
    for call in sample_funnel, sample_normal:
        dying(2)
        with pytest.raises(SystemExit):
            call(checkpoint=path)
        saved.append(path.read_bytes())
    assert saved[0] == saved[1]


@quiet
def test_more_draws_are_added_and_fewer_begin_again(dying, tmp_path):
    path, whole = tmp_path / "run.npz", sample_normal()
    for count in 500, 1000, 300:
        draws = sample_normal(num_draws=count, checkpoint=path).draws
        np.testing.assert_array_equal(draws, whole.draws[:, :count])
    dying(1)
    assert sample_normal(num_draws=300, checkpoint=path).draws.shape[1] == 300


def test_a_warm_up_opens_and_can_be_resumed(dying, monkeypatch, tmp_path):
    dying(3)
    with pytest.raises(SystemExit):
        sample_funnel(checkpoint=tmp_path / "run.npz")
    monkeypatch.undo()
    saved = gj.load(tmp_path / "run.npz")
    assert saved.draws.shape == (4, 0, 8)
    assert "saved in warm-up" in repr(saved)
    result = gj.resume(saved, funnel)
    assert result.warnings == []
    assert_moments(result.draws[..., 0], 0, 1)


KILLED = """
    import os, pathlib, jax, numpy as np, gaul_jax as gj
    calls = []
    def shift(x):
        calls.append(x)
        if len(calls) == {last}:
            os._exit(9)
        return np.float32({mean})
    def logdensity(x):
        mean = jax.pure_callback(shift, x, jax.lax.stop_gradient(x))
        return -((x - mean) ** 2) / 2
    run = gj.sample(jax.random.key(0), logdensity, 0.0, num_draws=50, checkpoint={path!r})
    result = run.draws, len(calls), run.warmup_gradients + run.sampling_gradients
"""


@pytest.mark.slow
def test_a_killed_process_with_a_callback_is_picked_up_by_the_next(tmp_path):
    def run(name, last=0, mean=1):
        return run_script(KILLED.format(path=str(tmp_path / name), last=last, mean=mean))[0]

    with pytest.raises(RuntimeError, match=r"exit codes \[9\]"):
        run("run.npz", last=200)
    (tmp_path / "other.npz").write_bytes((tmp_path / "run.npz").read_bytes())
    draws, calls, total = run("run.npz")
    assert calls < total
    np.testing.assert_array_equal(draws, run("whole.npz")[0])
    _, calls, total = run("other.npz", mean=2)
    assert calls == total
