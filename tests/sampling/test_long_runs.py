"""Counts, progress, interruption and devices."""

import re
import signal
import threading

import jax
import numpy as np
import pytest

import gaul_jax as gj
from gaul_jax.sampling import driver
from tests.processes import run_script
from tests.sampling.common import NORMAL_ARGS, assert_moments, normal, quiet, sample_normal


@quiet
@pytest.mark.parametrize("chains", [4, 17])
def test_gradient_counts_equal_a_count_from_outside(chains):
    calls = []

    def logdensity(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jax.numpy.log(x) - x

    options = {"num_chains": chains, "num_draws": 10, "num_warmup": 150}
    result = gj.sample(jax.random.key(0), logdensity, 0.0, **options)
    jax.effects_barrier()
    assert len(calls) == result.warmup_gradients + result.sampling_gradients
    assert result.sampling_gradients == result.stats["gradients"].sum()


def test_the_parameters_rebuild_the_kernel():
    for kernel, metropolis in ((gj.gaul_metropolis, True), (gj.gaul, False)):
        result = sample_normal(metropolis=metropolis)
        algorithm = kernel(lambda x: normal(x, *NORMAL_ARGS), **result.parameters)
        state = algorithm.init(result.draws[0, -1], jax.random.key(1))
        keys = jax.random.split(jax.random.key(2), 8000)
        _, infos = jax.lax.scan(lambda s, k, step=algorithm.step: step(k, s), state, keys)
        assert abs(infos.acceptance_rate.mean() - result.stats["acceptance_rate"].mean()) < 0.015


def test_progress_changes_nothing_and_shows_one_bar(capsys):
    silent = sample_normal()
    assert capsys.readouterr().err == ""
    shown = sample_normal(progress=True)
    bar = capsys.readouterr().err
    stages = "compiling", "finding the bulk", "tuning", "sampling", "1000/1000"
    assert [stage for stage in stages if stage not in bar] == []
    assert bar.count("\n") == 1
    np.testing.assert_array_equal(silent.draws, shown.draws)
    sample_normal(progress=True, num_warmup=2000)
    assert re.search(r"tuning: [\d,]+ steps \[[\d:]+, about \S+ to go", capsys.readouterr().err)


@quiet
def test_ctrl_c_keeps_the_finished_draws(tmp_path):
    checkpoint, finished = tmp_path / "run.npz", threading.Event()

    def interrupt():
        while not finished.wait(0.01):
            if checkpoint.exists() and gj.load(checkpoint).draws.size:
                return signal.raise_signal(signal.SIGINT)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Python delivers signals to the main thread only")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    try:
        result = sample_normal(num_draws=1_000_000, checkpoint=checkpoint)
    finally:
        finished.set()
        signal.signal(signal.SIGINT, previous)
    count = result.draws.shape[1]
    assert 0 < count < 1_000_000
    assert "interrupted" in result.warnings[0]
    longer = gj.resume(gj.load(checkpoint), normal, 10, args=NORMAL_ARGS)
    np.testing.assert_array_equal(longer.draws, sample_normal(num_draws=count + 10).draws)


def test_a_checkpoint_survives_a_crash(tmp_path, monkeypatch):
    draw = driver.draw

    def crashing(*args):
        yield next(draw(*args))
        raise SystemError

    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setattr(driver, "draw", crashing)
        sample_normal(checkpoint=tmp_path / "run.npz")
    saved = gj.load(tmp_path / "run.npz")
    whole = gj.resume(saved, normal, 1000 - saved.draws.shape[1], args=NORMAL_ARGS)
    np.testing.assert_array_equal(whole.draws, sample_normal().draws)


ON_DEVICES = """
    import jax, numpy as np, gaul_jax as gj
    from tests.sampling.common import NORMAL_ARGS, normal, sample_normal
    run = sample_normal(num_chains=6, num_draws=600)
    run = gj.resume(run, normal, 400, args=NORMAL_ARGS)
    result = run.draws, run.warnings, run.sampling_gradients // (1000 * run.steps_per_draw)
"""


@pytest.mark.slow
def test_two_processes_share_chains_that_do_not_divide():
    first, second = run_script(ON_DEVICES, devices=2, processes=2)
    draws, warnings, chains_run = first
    np.testing.assert_array_equal(draws, second[0])
    assert (draws.shape, warnings, chains_run) == ((6, 1000, 3), [], 8)
    assert_moments(draws, NORMAL_ARGS[0], NORMAL_ARGS[1] ** 2)


ON_A_MESH = """
    import re, jax, numpy as np
    from gaul_jax.engine import programs
    from tests.sampling.common import sample_normal
    compiled, prepare = [], programs.Program.__init__
    programs.Program.__init__ = lambda p, *a, **k: compiled.append(p) or prepare(p, *a, **k)
    mesh = jax.make_mesh((2, 1), ("a", "b"), devices=jax.devices()[1:])
    with jax.set_mesh(mesh):
        run = sample_normal(num_chains=1000, num_draws=20, mesh=mesh)
    text = "\\n".join(program.compiled.result().as_text() for program in compiled)
    exchanged = re.findall(r"= (.*) (?:all-\\w+|all-to-all|collective-permute)(?:-start)?\\(", text)
    shapes = [s for line in exchanged for s in re.findall(r"\\[([\\d,]+)\\]", line)]
    result = run.draws, run.warnings, [int(np.prod(eval(s))) for s in shapes]
"""


@pytest.mark.slow
def test_warmup_on_a_mesh_exchanges_nothing_as_large_as_the_chains():
    ((draws, warnings, exchanged),) = run_script(ON_A_MESH, devices=3)
    assert warnings == []
    assert_moments(draws, NORMAL_ARGS[0], NORMAL_ARGS[1] ** 2)
    assert 0 < max(exchanged) < 100
