"""Files of formats 1 to 3 give back their runs. Those with learned coordinates are tuned again."""

import dataclasses
import json
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import gaul_jax as gj
from gaul_jax.results import checkpoints
from gaul_jax.results.record import Earlier
from tests.sampling.common import quiet, sample_normal
from tests.sampling.test_funnels import assert_matches_quadrature, hierarchy

pytestmark = pytest.mark.optimised  # as in test_funnels, whose programs these share

FUNNELS = ["version_2_funnel", "version_3_funnel"]
OLD_DRAWS = 5  # in each of those


def path_of(name):
    return Path(__file__).with_name(f"{name}.npz")


def stored(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    return json.loads(str(arrays.pop("header"))), arrays


def assert_begins_with(result, arrays):
    chains, count = arrays["draws/logdensity"].shape
    leaves = [x[:, :count].reshape(chains, count, -1) for x in jax.tree.leaves(result.draws)]
    found = {"position": np.concatenate(leaves, axis=2), **result.stats}
    assert {f"draws/{name}" for name in found} == {x for x in arrays if x.startswith("draws/")}
    for name, x in found.items():
        np.testing.assert_array_equal(x[:, :count], arrays[f"draws/{name}"], strict=True)
    step_sizes = result.to_arviz()["sample_stats"]["step_size"].values
    np.testing.assert_array_equal(step_sizes[:, :count], arrays["settings/step_size"])


@pytest.fixture(scope="module")
def resumed():
    return gj.resume(gj.load(path_of("version_3_funnel")), hierarchy, 1000 - OLD_DRAWS)


@pytest.mark.parametrize("name", ["version_1", "version_2", *FUNNELS])
def test_every_draw_and_statistic_comes_back(name, tmp_path):
    header, arrays = stored(path_of(name))
    (first := gj.load(path_of(name))).save(tmp_path / "run.npz")
    for result in first, gj.load(tmp_path / "run.npz"):
        assert_begins_with(result, arrays)
        counts = "steps_per_draw", "warmup_steps", "warmup_gradients", "sampling_gradients"
        for field in ("warnings", *counts):
            assert getattr(result, field) == header[field]
        assert (result.parameters["step_size"] == arrays["settings/step_size"]) != (name in FUNNELS)
        assert repr(result) == repr(first)


def test_the_checksum_covers_a_map_that_is_dropped(tmp_path):
    with np.load(path_of("version_3_funnel")) as archive:
        np.savez(tmp_path / "run.npz", **{**archive, "layers/shape": archive["layers/shape"] + 1})
    with pytest.raises(ValueError, match=r"corrupt.*checksum"):
        gj.load(tmp_path / "run.npz")


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNNELS)
def test_untuned_parameters_build_a_kernel_that_moves(name):
    result = gj.load(path_of(name))
    assert "noncentring" not in result.parameters
    kernel = gj.gaul_metropolis(hierarchy, **result.parameters)
    starts = jax.tree.map(lambda leaf: leaf[:, -1], result.draws)
    states, _ = gj.run(jax.random.key(0), kernel, starts, 20)
    assert (states.position["log_sd"] != starts["log_sd"]).all()


@quiet
@pytest.mark.parametrize("chains", [1, 4])
def test_untuned_parameters_have_the_scales_of_the_target(chains):
    record = sample_normal()._record
    draws, state = jax.tree.map(lambda x: x[:chains], (record.draws, record.state))
    state = state._replace(logdensity_grad=state.logdensity_grad * (chains > 1))  # as at the mode
    record = dataclasses.replace(record, draws=draws, state=state, is_tuned=False)
    sigma, _, lam = gj.Result(record, []).parameters["inverse_mass_matrix"]
    assert (lam == 1).all()
    assert (np.abs(np.log(sigma / [1.0, 3.0, 0.2])) < 1).all()


def test_a_file_with_coordinates_is_tuned_again_and_adds_to_its_draws(resumed):
    header, arrays = stored(path_of("version_3_funnel"))
    assert_begins_with(resumed, arrays)
    assert resumed.draws["mean"].shape == (4, 1000)
    assert "noncentring" in resumed.parameters
    assert resumed.warnings == []
    assert resumed.warmup_gradients > header["warmup_gradients"]
    assert_matches_quadrature(resumed.draws)


@pytest.mark.slow
def test_a_file_of_format_2_is_tuned_again():
    result = gj.resume(gj.load(path_of("version_2_funnel")), hierarchy, 995)
    assert_begins_with(result, stored(path_of("version_2_funnel"))[1])
    assert_matches_quadrature(result.draws)


@quiet
def test_it_is_tuned_again_only_once_however_it_is_saved(resumed, tmp_path):
    gj.load(path_of("version_3_funnel")).save(path := tmp_path / "run.npz")
    gj.resume(gj.load(path), hierarchy, 10, checkpoint=path)
    longer = gj.resume(gj.load(path), hierarchy, 990 - OLD_DRAWS)
    for name in ("draws", "stats", "parameters", "warmup_steps", "warmup_gradients"):
        chex.assert_trees_all_equal(getattr(longer, name), getattr(resumed, name))
    assert_begins_with(longer, stored(path_of("version_3_funnel"))[1])


def test_a_checkpoint_knows_the_old_file_as_the_start_of_its_run(resumed, tmp_path):
    (path := tmp_path / "run.npz").write_bytes(path_of("version_3_funnel").read_bytes())
    checkpoints.Checkpoint(path).save_if_due(resumed._record)
    assert list(tmp_path.iterdir()) == [path]
    assert gj.load(path).draws["mean"].shape == (4, 1000)


def test_earlier_draws_count_at_their_own_number_of_steps():
    """Or else later draws would use their noise again, and they would seem to have had retries."""
    record = sample_normal(metropolis=False)._record
    stride = record.steps_per_draw
    gradients = np.tile(np.repeat([9 * stride, stride], [800, 200]), (4, 1))
    record = dataclasses.replace(
        record,
        earlier=Earlier(800, 9 * stride, 0.1),
        draws=record.draws._replace(gradients=gradients),
        settings=record.settings._replace(retries=np.int32(4)),
    )
    assert record.next_step == record.warmup_steps + gradients[0].sum()
    assert gj.Result(record).warnings == []


def test_a_dropped_map_does_not_make_a_checkpoint_look_biased(resumed):
    record = resumed._record
    steps = np.broadcast_to(record.strides, record.draws.gradients.shape)
    record = dataclasses.replace(
        record,
        metropolis=False,
        draws=record.draws._replace(gradients=steps),
        settings=record.settings._replace(noncentring=None, retries=np.int32(4)),
    )
    assert "as in a funnel" in " ".join(gj.Result(record).warnings)
    assert gj.Result(dataclasses.replace(record, is_tuned=False)).warnings == []
