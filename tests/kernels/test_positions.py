"""Any pytree of numbers is a position, and keeps its structure and dtypes."""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from hypothesis import given, settings
from hypothesis import strategies as st

import gaul_jax as gj
from tests.kernels.family import (
    KERNELS,
    VARIANTS,
    build,
    chain,
    each_kernel,
    each_variant,
    standard_normal,
)


class Pair(NamedTuple):
    first: object
    second: object


def shapes_after_steps(algorithm, position):
    """A scan refuses a state whose type changes, so tracing alone checks every field."""
    return jax.eval_shape(lambda: chain(algorithm, jax.random.key(0), position, 2)[0])


def metric_of(kind, dim):
    variances = np.linspace(0.5, 1.5, dim)
    return {
        "none": None,
        "diagonal": variances,
        "dense": np.diag(variances) + 0.1,
        "low rank": LowRankInverseMassMatrix(variances, np.eye(dim, 1), np.array([2.0])),
    }[kind]


@each_variant
@pytest.mark.parametrize(
    "dtypes", [["float32"], ["float32", "float64"], ["bfloat16", "float16", "float32"]], ids=str
)
def test_each_leaf_keeps_its_dtype_under_x64_and_strict_promotion(x64, strict, name, dtypes):
    position = [np.ones(2, jnp.dtype(dtype)) for dtype in dtypes]
    float64_settings = np.array([0.3, 0.4, 1.1])
    metric = metric_of("dense", 2 * len(dtypes))
    state = shapes_after_steps(build(name, standard_normal, *float64_settings, metric), position)
    chex.assert_trees_all_equal_shapes_and_dtypes(state.position, state.logdensity_grad, position)


@pytest.mark.parametrize("preconditioner", [2, np.ones(2), np.eye(2)], ids=np.ndim)
def test_a_preconditioner_promotes_nothing(x64, strict, preconditioner):
    algorithm = build("gaul_euler", standard_normal, preconditioner=preconditioner)
    chex.assert_type(shapes_after_steps(algorithm, np.ones(2, np.float32)).position, jnp.float32)


@each_kernel
@pytest.mark.parametrize("start", [0, 0.5, np.array([0, 1]), np.array([0.0, 1.0])], ids=repr)
def test_integers_and_numpy_arrays_are_taken_as_floats(strict, name, start):
    algorithm = build(name, standard_normal, h=1, a=0, gamma=1)
    chex.assert_trees_all_equal(algorithm.init(start).position, np.float32(start), strict=False)
    position = shapes_after_steps(algorithm, start).position
    assert (position.shape, position.dtype) == (np.shape(start), jnp.float32)


@each_kernel
def test_nested_containers_come_back(name):
    position = {"a": [np.ones(2), (None, np.ones((0, 3)))], "b": Pair(np.ones((2, 1)), [])}
    found = shapes_after_steps(build(name, standard_normal), position).position
    chex.assert_trees_all_equal_structs(found, position)
    chex.assert_trees_all_equal_shapes(found, position)


@each_kernel
def test_an_equinox_module_comes_back(name):
    equinox = pytest.importorskip("equinox")
    network = equinox.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    algorithm = build(name, standard_normal)
    for module in (network.layers[0], equinox.filter(network, equinox.is_array)):
        found = shapes_after_steps(algorithm, module).position
        chex.assert_trees_all_equal_structs(found, module)
    with pytest.raises(TypeError, match=r"position\.activation must hold real numbers"):
        algorithm.init(network)


@each_kernel
def test_two_leaves_of_one_shape_are_uncorrelated(name):
    algorithm, count = build(name, standard_normal), 4000
    start = {"a": jnp.zeros(3), "b": jnp.zeros(3)}
    walk = jax.jit(jax.vmap(lambda key: algorithm.step(key, algorithm.init(start))[0].position))
    position = walk(jax.random.split(jax.random.key(0), count))
    correlation = np.corrcoef(np.hstack([position["a"], position["b"]]).T)
    assert np.abs(correlation - np.eye(6)).max() < 4 / np.sqrt(count)


def trees(dtypes):
    shapes = st.lists(st.integers(0, 3), max_size=3).map(tuple)
    arrays = st.builds(
        lambda shape, dtype: np.linspace(-1, 1, math.prod(shape)).reshape(shape).astype(dtype),
        shapes,
        st.sampled_from(dtypes),
    )
    nested = st.recursive(
        arrays | st.none(),
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.dictionaries(st.sampled_from("abc"), inner)
            | st.builds(Pair, inner, inner)
        ),
        max_leaves=3,
    )
    return st.builds(Pair, arrays.filter(np.size), nested)


def join(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


dynamics = st.tuples(st.floats(0.01, 0.4), st.just(0.0) | st.floats(0.01, 1), st.floats(0.1, 4))
metric_kinds = st.sampled_from(["none", "diagonal", "dense", "low rank"])


@settings(max_examples=15)
@given(
    name=st.sampled_from(VARIANTS),
    tree=trees([jnp.bfloat16, np.float16, np.float32, np.float64]),
    dynamics=dynamics,
    kind=metric_kinds,
    particles=st.sampled_from([1, 2, 7, 5000]),
)
def test_run_keeps_any_structure_and_dtypes(name, tree, dynamics, kind, particles):
    dim = sum(leaf.size for leaf in jax.tree.leaves(tree))
    start = jax.tree.map(lambda leaf: np.repeat(leaf[None], particles, axis=0), tree)
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        algorithm = build(name, standard_normal, *dynamics, metric_of(kind, dim))
        states, _ = jax.eval_shape(lambda: gj.run(jax.random.key(0), algorithm, start, 3))
    chex.assert_trees_all_equal_shapes_and_dtypes(states.position, start)


@settings(max_examples=5)
@given(st.sampled_from(KERNELS), trees([np.float32, np.float64]), dynamics, metric_kinds)
def test_a_pytree_moves_as_its_flat_vector_does(name, tree, dynamics, kind):
    flat = join(tree)
    with jax.enable_x64():
        algorithm = build(name, standard_normal, *dynamics, metric_of(kind, flat.size))

        @jax.jit
        def step(starts, key):
            return [algorithm.step(key, algorithm.init(start))[0].position for start in starts]

        from_tree, from_flat = step((tree, flat), jax.random.key(0))
    np.testing.assert_allclose(join(from_tree), from_flat, atol=1e-5)
