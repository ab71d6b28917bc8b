"""A damaged file gives the same run or a `ValueError` that names it, in bounded time and memory."""

import dataclasses
import io
import json
import time
import tracemalloc
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import gaul_jax as gj
from gaul_jax.coordinates.blocks import MAX_LEVELS
from gaul_jax.coordinates.maps import PARENTS, Coordinates, Levels, Rotation
from gaul_jax.core.points import Points
from gaul_jax.engine.template import Template
from gaul_jax.results.record import Earlier

HERE = Path(__file__).parent
FALSE_VALUES = [
    None,
    True,
    -1,
    0,
    2.5,
    10**30,
    float("inf"),
    "",
    "int32",
    [],
    [-1, -2],
    [10**9],
    {},
]


@pytest.fixture(params=["version_1", "version_2_funnel"])
def old(request):
    """Files from before the checksum."""
    return (HERE / f"{request.param}.npz").read_bytes()


@pytest.fixture
def new(old, tmp_path):
    (tmp_path / "old").write_bytes(old)
    gj.load(tmp_path / "old").save(tmp_path / "new")
    return (tmp_path / "new").read_bytes()


@pytest.fixture
def load(tmp_path):
    """Content -> its result, or None if that is refused as it should be."""

    def load(content):
        path = tmp_path / "damaged.npz"
        path.write_bytes(content)
        began = time.process_time()
        try:
            return gj.load(path)
        except ValueError as error:
            assert str(path) in str(error)
            return None
        finally:
            assert time.process_time() - began < 2

    return load


def everything(result):
    """All that the draws, and those of `resume`, depend on."""
    leaves, structure = jax.tree.flatten((result.draws, vars(result._record)))
    return structure, [x.tobytes() if isinstance(x, np.ndarray) else x for x in leaves]


def unpacked(content):
    with np.load(io.BytesIO(content)) as archive:
        return dict(archive)


def packed(arrays, save=np.savez):
    save(file := io.BytesIO(), **arrays)
    return file.getvalue()


def flip_a_bit(content, rng):
    # Half of them in the archive's directory, which no checksum covers.
    at = rng.integers(rng.choice([0, content.index(b"PK\x01\x02")]), len(content))
    return content[:at] + bytes([content[at] ^ 1 << rng.integers(8)]) + content[at + 1 :]


def cut_a_piece(content, rng):
    start, stop = sorted(rng.integers(len(content), size=2))
    return content[:start] + content[rng.choice([stop + 1, len(content)]) :]


def swap_arrays(content, rng):
    arrays = unpacked(content)
    first, second = rng.choice(list(arrays), 2, replace=False)
    return packed(arrays | {first: arrays[second], second: arrays[first]})


def change_an_array(content, rng):
    arrays = unpacked(content)
    name = rng.choice([name for name in arrays if name != "header"])
    x = arrays.pop(name)
    others = x[None], np.append(x, x), x.astype(complex), x.astype(str), np.zeros((9**9, 0))
    return packed([arrays, *(arrays | {name: other} for other in others)][rng.integers(6)])


def falsify_the_header(content, rng):
    arrays = unpacked(content)
    header = json.loads(str(arrays["header"]))

    def places(node):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield node, key
            yield from places(child) if isinstance(child, dict | list) else ()

    node, key = (found := list(places(header)))[rng.integers(len(found))]
    node[key] = FALSE_VALUES[rng.integers(len(FALSE_VALUES))]
    return packed(arrays | {"header": json.dumps(header)})


@pytest.mark.parametrize(
    "damage", [flip_a_bit, cut_a_piece, swap_arrays, change_an_array, falsify_the_header]
)
def test_damage_is_refused_or_changes_nothing(new, load, damage):
    truth, rng = everything(load(new)), np.random.default_rng(0)
    opened = list(filter(None, (load(damage(new, rng)) for _ in range(60))))
    assert len(opened) < 50
    assert all(everything(result) == truth for result in opened)


@pytest.mark.parametrize("damage", [flip_a_bit, swap_arrays, change_an_array])
def test_damage_changes_no_draw_of_a_file_without_a_checksum(old, load, damage):
    truth, rng = load(old).draws, np.random.default_rng(1)
    for result in filter(None, (load(damage(old, rng)) for _ in range(30))):
        jax.tree.map(np.testing.assert_array_equal, result.draws, truth)


def test_a_false_header_without_a_checksum_is_refused_or_can_be_used(old, load):
    rng = np.random.default_rng(2)
    for result in filter(None, (load(falsify_the_header(old, rng)) for _ in range(60))):
        assert "4 chains" in repr(result)


def test_arrays_that_disagree_in_shape_are_refused(old, load):
    arrays = unpacked(old)
    for name, x in arrays.items():
        for axis in range(0 if name.startswith("noncentring/") else x.ndim):  # which is dropped
            assert load(packed(arrays | {name: np.delete(x, 0, axis)})) is None, name


def test_a_compressed_copy_and_a_metric_of_any_rank_open(old, load):
    arrays = unpacked(old)
    assert everything(load(packed(arrays, np.savez_compressed))) == everything(load(old))
    header = json.loads(str(arrays["header"])) | {"warnings": None}  # so that it is judged
    for rank in (0, 1):
        metric = {name: arrays[name][..., :rank] for name in ("metric/U", "metric/lam")}
        result = load(packed(arrays | metric | {"header": json.dumps(header)}))
        assert result.parameters["inverse_mass_matrix"].U.shape[1] == rank


def mapped(dim=3, is_rotated=True):
    """A run that was tuned twice. Each coordinate is in a level of its own, under the next."""
    record = gj.load(HERE / "version_2.npz")._record
    sizes, rng = np.arange(dim), np.random.default_rng(0)

    def widened(x):
        return x[..., sizes % 3] if x.shape[-1:] == (3,) else x

    parents = np.tile(sizes, (PARENTS, 1))
    parents[0, :-1] += 1
    levels, rotation = Levels.of(sizes[::-1], parents), Rotation.none(dim)
    levels.weights[0] = rng.normal(size=levels.weights[0].shape)
    if is_rotated:
        rotation = Rotation(np.array(True), np.roll(sizes, 1), *[np.eye(dim)[::-1]] * 2)
    mapping = jax.tree.map(
        lambda x: x.astype({"f": np.float32, "i": np.int32, "b": bool}[x.dtype.kind]),
        Coordinates(levels, rotation),
    )
    draws, state, settings = jax.tree.map(widened, (record.draws, record.state, record.settings))
    metric = settings.inverse_mass_matrix._replace(U=np.eye(dim))
    record = dataclasses.replace(
        record,
        template=Template.of(np.zeros(dim, np.float32)),
        draws=draws,
        state=state,
        straight=Points.of(state),
        settings=settings._replace(inverse_mass_matrix=metric, noncentring=mapping),
        earlier=Earlier(4, 7, 0.25),
    )
    return gj.Result(record, [])


def unguarded(result, path):
    """Its arrays with no checksum, which would refuse any change by itself."""
    result.save(path)
    arrays = unpacked(path.read_bytes())
    header = json.loads(str(arrays["header"]))
    del header["checksum"]
    return arrays | {"header": np.array(json.dumps(header))}


@pytest.mark.parametrize("is_rotated", [False, True])
def test_a_map_comes_back_whole(tmp_path, load, is_rotated):
    result = mapped(MAX_LEVELS, is_rotated)
    arrays = unguarded(result, tmp_path / "run.npz")
    assert ("rotation/axes" in arrays) == is_rotated
    assert everything(load(packed(arrays))) == everything(result)


@pytest.mark.parametrize(
    ("name", "index", "value", "message"),
    [
        ("levels/order", 0, 3, "points outside"),
        ("levels/order", 0, 1, "not inverse"),
        ("levels/rank", ..., [0, 1, 2], "not inverse"),
        ("levels/depth", ..., 0, "declares 0"),
        ("levels/depth", ..., 2, "2 levels in order"),
        ("levels/depth", ..., 4, "4 levels in order"),
        ("levels/number", ..., [0, 2, 1], "in order"),
        ("levels/number", 0, -1, "in order"),
        ("levels/parents", (0, 1), -1, "points outside"),
        ("levels/parents", (0, 1), 2, "earlier level"),
        ("rotation/members", 0, 3, "points outside"),
        ("rotation/members", ..., 1, "repeats"),
    ],
)
def test_coordinates_that_point_nowhere_are_refused(tmp_path, name, index, value, message):
    arrays = unguarded(mapped(), path := tmp_path / "run.npz")
    arrays[name][index] = value
    path.write_bytes(packed(arrays))
    with pytest.raises(ValueError, match=rf"run\.npz.*corrupt.*{message}"):
        gj.load(path)


def test_a_map_that_the_program_has_no_room_for_is_refused(tmp_path, load):
    assert load(packed(unguarded(mapped(MAX_LEVELS + 1), tmp_path / "run.npz"))) is None
    arrays = unguarded(mapped(), tmp_path / "run.npz")
    one_level = {"levels/number": np.int32([0, 0, 1]), "levels/depth": np.int32(2)}
    fewer_parents = {name: arrays[name][:-1] for name in ("levels/parents", "levels/weights")}
    for changes in one_level, fewer_parents:
        assert load(packed(arrays | changes)) is None


def test_a_map_with_a_part_missing_is_refused(tmp_path, load):
    arrays = unguarded(mapped(), tmp_path / "run.npz")
    for name in [x for x in arrays if x.startswith(("levels/", "rotation/", "straight/"))]:
        assert load(packed({key: x for key, x in arrays.items() if key != name})) is None, name
        for axis in range(arrays[name].ndim):
            assert load(packed(arrays | {name: np.delete(arrays[name], 0, axis)})) is None, name


@pytest.mark.parametrize("false", [{"num_draws": 11}, {"steps_per_draw": 0}, {"step_size": None}])
def test_earlier_draws_that_do_not_fit_are_refused(tmp_path, load, false):
    arrays = unguarded(mapped(), tmp_path / "run.npz")
    header = json.loads(str(arrays["header"]))
    header["earlier"] |= false
    assert load(packed(arrays | {"header": json.dumps(header)})) is None


def huge_in_its_own_header(arrays):
    declared = {"descr": "<f4", "fortran_order": False, "shape": (4, 10**8, 3)}
    del arrays["draws/position"]
    file = io.BytesIO(packed(arrays))
    with zipfile.ZipFile(file, "a") as archive, archive.open("draws/position.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, declared)
    return file.getvalue()


def huge_when_unpacked(arrays):
    for name in [name for name in arrays if name.startswith("draws/")]:
        x = arrays[name]
        arrays[name] = np.zeros((4, 50_000, *x.shape[2:]), x.dtype)
    return packed(arrays, np.savez_compressed)


@pytest.mark.parametrize("inflate", [huge_in_its_own_header, huge_when_unpacked])
def test_huge_arrays_in_a_small_file_are_not_allocated(old, load, inflate):
    content = inflate(unpacked(old))
    tracemalloc.start()
    try:
        assert load(content) is None
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()
