"""Several devices, and several processes, give the particles that one device gives."""

import chex
import jax
import numpy as np
import pytest
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import gaul_jax as gj
from tests.kernels.family import build, quartic
from tests.processes import run_script

START = np.linspace(-1, 1, 24, dtype=np.float32).reshape(8, 3)


def advance(start, name="ula", **options):
    """The last positions, and the mean over all particles on the way."""
    states, means = gj.run(
        jax.random.key(0),
        build(name, quartic),
        start,
        6,
        observe=lambda states: states.position.mean(axis=0),
        every=3,
        **options,
    )
    return states.position, means


def collect(result):
    """Also how many devices hold the particles, and how many particles each holds."""
    sharding = result[0].sharding
    spread = len(sharding.device_set), sharding.shard_shape(result[0].shape)[0]
    return spread, multihost_utils.process_allgather(result, tiled=True)


def on_four_devices():
    grid = jax.make_mesh((2, 2), ("a", "b"))
    results = {
        "default": advance(START),
        "uneven": advance(START[:7], "gaul_metropolis"),
        "few": advance(START[:1]),
        "mesh": advance(
            jax.device_put(START, jax.devices()[0]), mesh=Mesh(jax.devices()[2:], ("mine",))
        ),
        "sharded": jax.jit(advance)(jax.device_put(START, NamedSharding(grid, PartitionSpec("a")))),
    }
    with jax.set_mesh(grid):
        results["set_mesh"] = advance(START)
    results["pmap"] = jax.tree.map(
        lambda leaf: leaf[1], jax.pmap(advance)(np.stack([-START, START]))
    )
    return {case: collect(result) for case, result in results.items()}


def in_two_processes():
    theirs = NamedSharding(Mesh(jax.devices(), ("mine",)), PartitionSpec("mine"))
    spread_out = jax.make_array_from_callback(START.shape, theirs, START.__getitem__)
    results = {
        "default": advance(START, progress=True),
        "uneven": advance(START[:7], "gaul_metropolis"),
        "few": advance(START[:1]),
        "sharded": advance(spread_out),
    }
    return {case: collect(result) for case, result in results.items()}


def call(function, **layout):
    source = f"""
        import jax
        from tests.ensemble.test_devices import {function.__name__}

        jax.config.update("jax_disable_most_optimizations", True)  # to compile sooner
        result = {function.__name__}()
    """
    return run_script(source, **layout)


@pytest.fixture(scope="module")
def assert_as_on_one_device():
    expected = {"uneven": advance(START[:7], "gaul_metropolis"), "few": advance(START[:1])}
    usual = advance(START)

    def check(results):
        for case, (_, found) in results.items():
            np.testing.assert_allclose(
                np.vstack(found), np.vstack(expected.get(case, usual)), atol=1e-5, err_msg=case
            )

    return check


def test_four_devices(assert_as_on_one_device):
    (results,) = call(on_four_devices, devices=4)
    assert_as_on_one_device(results)
    spread = {case: results[case][0] for case in ("default", "mesh", "sharded", "set_mesh")}
    assert spread == {"default": (4, 2), "mesh": (2, 4), "sharded": (4, 2), "set_mesh": (4, 2)}


def test_two_processes_of_two_devices(assert_as_on_one_device):
    first, second = call(in_two_processes, devices=2, processes=2)
    assert_as_on_one_device(first)
    chex.assert_trees_all_equal(first, second)
    assert first["default"][0] == first["sharded"][0] == (4, 2)
