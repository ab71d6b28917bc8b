"""Whatever goes wrong, the finished draws are kept, and so is an earlier run's file."""

import errno
import itertools
import signal
import threading

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import gaul_jax as gj
from gaul_jax.core import external
from gaul_jax.interop.numpyro import sample
from gaul_jax.results import checkpoints, diagnostics, variables
from gaul_jax.sampling import driver
from tests.sampling.common import NORMAL_ARGS, normal, quiet, sample_normal

pytestmark = quiet


def fail_once(monkeypatch, owner, name, error):
    function, calls = getattr(owner, name), itertools.count()

    def failing(*args, **kwargs):
        if next(calls) == 0:
            raise error
        return function(*args, **kwargs)

    monkeypatch.setattr(owner, name, failing)


def stop_after_a_block(patch, error):
    draw = driver.draw

    def stopping(*args):
        yield next(draw(*args))
        raise error

    patch.setattr(driver, "draw", stopping)


@pytest.mark.parametrize(
    ("owner", "name", "error", "warning"),
    [
        (diagnostics, "diagnose", KeyboardInterrupt, "Judging was interrupted"),
        (diagnostics, "diagnose", MemoryError, "Judging ran out of memory"),
        (np, "savez", KeyboardInterrupt, None),
    ],
)
def test_every_draw_survives_what_follows_the_last(
    owner, name, error, warning, monkeypatch, tmp_path
):
    whole, follow = sample_normal(), driver.draw

    def then_fail(*args):
        *_, last = follow(*args)
        fail_once(monkeypatch, owner, name, error)
        yield last

    monkeypatch.setattr(driver, "draw", then_fail)
    result = sample_normal(checkpoint=tmp_path / "run.npz")
    for each in result, gj.load(tmp_path / "run.npz"):
        np.testing.assert_array_equal(each.draws, whole.draws)
        assert [text[: len(warning)] for text in each.warnings] == [warning] * bool(warning)


def scale_model(report=lambda x: x):
    numpyro.deterministic("reported", report(numpyro.sample("sd", dist.LogNormal())))


def test_ctrl_c_while_draws_are_converted_loses_none(monkeypatch):
    whole, follow = sample(jax.random.key(0), scale_model), driver.draw
    monkeypatch.setattr(driver, "draw", lambda *args: list(follow(*args))[-1:])
    fail_once(monkeypatch, variables.ForEachDraw, "__call__", KeyboardInterrupt)
    result = sample(jax.random.key(0), scale_model)
    np.testing.assert_array_equal(result.draws["sd"], whole.draws["sd"])


def test_a_deterministic_site_that_raises_costs_only_itself():
    def refuse(x):
        raise ArithmeticError("out of range")

    def report(x):
        return jax.pure_callback(refuse, x, jax.lax.stop_gradient(x), vmap_method="expand_dims")

    result = sample(jax.random.key(0), scale_model, (report,))
    assert abs(np.log(result.draws["sd"]).std() - 1) < 0.1
    assert np.isnan(result.draws["reported"]).all()
    assert "out of range" in result.warnings[0]


def test_an_error_while_drawing_keeps_the_draws_before_it(monkeypatch):
    whole = sample_normal()
    stop_after_a_block(monkeypatch, jax.errors.JaxRuntimeError("the solver gave up"))
    result = sample_normal()
    np.testing.assert_array_equal(result.draws, whole.draws[:, : result.draws.shape[1]])
    assert "stopped by an error (the solver gave up)" in result.warnings[0]


def test_ctrl_c_is_heard_by_a_density_that_calls_back(monkeypatch, tmp_path):
    """Inside the callback, it would turn into an error of the model's."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Python delivers signals to the main thread only")
    path, presses, has_draws = tmp_path / "run.npz", itertools.count(), threading.Event()
    monkeypatch.setattr(checkpoints.Checkpoint, "save_if_due", lambda *_: has_draws.set())

    def value_and_grad(x):
        if has_draws.is_set() and next(presses) == 0:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return -x @ x / 2, -x

    start = np.zeros(2, np.float32)
    logdensity = external.logdensity(value_and_grad, start, np.float32)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = gj.sample(jax.random.key(0), logdensity, start, num_draws=10**5, checkpoint=path)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert "Sampling was interrupted" in result.warnings[0]
    np.testing.assert_array_equal(gj.load(path).draws, result.draws)


def test_a_full_disk_costs_no_draw(monkeypatch, tmp_path):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(gj.SamplingWarning, match="Saving to .*run.npz failed: .*No space"):
        result = sample_normal(checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(result.draws, sample_normal().draws)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("other", [{"seed": 1}, {"sd": (1.0, 3.0, 0.21)}])
def test_an_earlier_run_stays_until_the_new_one_has_finished(other, monkeypatch, tmp_path):
    path, spare = tmp_path / "run.npz", tmp_path / "run.unfinished.npz"
    sample_normal(checkpoint=path)
    before = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        stop_after_a_block(patch, SystemExit)
        sample_normal(**other, checkpoint=path)
    assert path.read_bytes() == before
    assert 0 < gj.load(spare).draws.shape[1] < 1000

    with monkeypatch.context() as patch:
        stop_after_a_block(patch, KeyboardInterrupt)
        assert spare.name in sample_normal(**other, num_draws=10**5, checkpoint=path).warnings[-1]
    assert path.read_bytes() == before

    result = sample_normal(**other, checkpoint=path)
    np.testing.assert_array_equal(result.draws, sample_normal(**other).draws)
    np.testing.assert_array_equal(gj.load(path).draws, result.draws)
    assert list(tmp_path.iterdir()) == [path]


def test_a_resumed_run_extends_its_own_file(monkeypatch, tmp_path):
    path = tmp_path / "run.npz"
    first = sample_normal(num_draws=100, checkpoint=path)
    stop_after_a_block(monkeypatch, KeyboardInterrupt)
    longer = gj.resume(first, normal, 1000, args=NORMAL_ARGS, checkpoint=path)
    np.testing.assert_array_equal(gj.load(path).draws, longer.draws)
    assert list(tmp_path.iterdir()) == [path]
