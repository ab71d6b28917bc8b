"""`save`, `load` and `resume`."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import gaul_jax as gj
from gaul_jax.core import cache
from tests.processes import run_script
from tests.sampling.common import NORMAL_ARGS, assert_moments, normal, quiet, sample_normal

HERE = Path(__file__).parent


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "run.npz"
    sample_normal(num_draws=400).save(path)
    return path


def test_a_run_resumed_in_a_new_process_gives_the_same_draws(tmp_path):
    cache.clear()  # of programs that another test had XLA optimise, which the new process does not
    sample_normal(num_draws=400).save(saved := tmp_path / "run.npz")
    script = f"""
        import gaul_jax as gj
        from tests.sampling.common import NORMAL_ARGS, normal
        run = gj.resume(gj.load({str(saved)!r}), normal, 600, args=NORMAL_ARGS)
        result = run.draws, run.sampling_gradients
    """
    ((draws, gradients),) = run_script(script)
    whole = sample_normal()
    np.testing.assert_array_equal(draws, whole.draws)
    assert gradients == whole.sampling_gradients


@quiet
@pytest.mark.parametrize("metropolis", [True, False])
def test_everything_comes_back(tmp_path, metropolis):
    result = sample_normal(num_draws=20, metropolis=metropolis)
    result.save(tmp_path / "no suffix é")
    for loaded in gj.load(tmp_path / "no suffix é"), pickle.loads(pickle.dumps(result)):
        for name in ("draws", "parameters", "stats", "warnings", "warmup_gradients"):
            jax.tree.map(
                np.testing.assert_array_equal, getattr(loaded, name), getattr(result, name)
            )
        assert repr(loaded) == repr(result)
        longer = gj.resume(loaded, normal, 5, args=NORMAL_ARGS).draws
        np.testing.assert_array_equal(
            longer, sample_normal(num_draws=25, metropolis=metropolis).draws
        )


def test_numpy_alone_reads_the_file(saved):
    with np.load(saved, allow_pickle=False) as archive:
        arrays = dict(archive)
    assert json.loads(str(arrays["header"]))["version"] == 4
    np.testing.assert_array_equal(arrays["draws/position"], gj.load(saved).draws)


@pytest.mark.parametrize("version", [1, 2])
def test_every_version_opens_and_resumes(version):
    result = gj.load(HERE / f"version_{version}.npz")
    assert result.draws["mu"].shape == (4, 10)
    assert result.draws["beta"][0].shape == (4, 10, 2)
    assert "effective sample size" in " ".join(result.warnings)
    longer = gj.resume(result, lambda p: normal(p["mu"], 3.0) + normal(p["beta"][0]), 990)
    np.testing.assert_array_equal(longer.draws["mu"][:, :10], result.draws["mu"])
    assert_moments(longer.draws["mu"], 3, 1)


def test_resume_refuses_other_data(saved):
    with pytest.raises(ValueError, match="not those of this run"):
        gj.resume(gj.load(saved), normal, 10, args=(np.ones(3), np.ones(3)))


def test_resume_refuses_to_lose_precision():
    with jax.enable_x64():
        result = sample_normal()
    with pytest.raises(ValueError, match="jax_enable_x64"):
        gj.resume(result, normal, 10, args=NORMAL_ARGS)


def test_a_save_that_dies_leaves_the_previous_file(saved, monkeypatch):
    def dying(file, **arrays):
        file.write(b"PK half")
        file.flush()
        assert gj.load(saved).draws.shape == (4, 400, 3)
        raise KeyboardInterrupt

    result = sample_normal()
    monkeypatch.setattr(np, "savez", dying)
    with pytest.raises(KeyboardInterrupt):
        result.save(saved)
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_cut_off_file_is_named(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="cut off"):
        gj.load(saved)


def rewrite(path, **arrays):
    with np.load(path) as archive:
        kept = dict(archive)
    np.savez(path, **{**kept, **arrays})


def test_a_newer_file_is_named(saved):
    rewrite(saved, header=json.dumps({"format": "gaul-jax", "version": 5}))
    with pytest.raises(ValueError, match="version 5, from a newer"):
        gj.load(saved)


def test_a_foreign_file_is_named(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.zeros(3))
    (tmp_path / "text").write_text("mean,sd\n")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a file saved by gaul-jax"):
            gj.load(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_no_code(saved):
    marker = saved.with_name("sprung")
    rewrite(saved, seed=np.array([Trap(marker)], object))
    with pytest.raises(ValueError, match="corrupt"):
        gj.load(saved)
    assert not marker.exists()
