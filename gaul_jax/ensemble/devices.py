"""Spreading particles over devices, with JAX's own sharding."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jax._src.config import _check_vma  # only the outermost `shard_map` has a public switch
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from gaul_jax.core import tracing
from gaul_jax.core.types import PyTree

_AXIS = "particles"
_NO_MESH = AbstractMesh((), ())
Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def choose_mesh(mesh: Mesh | None, particles: int) -> Mesh | None:
    """A one-axis mesh over the user's devices, or over all. None means the default device alone."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None; got {type(mesh).__name__}")
    if mesh is None and jax.config.jax_default_device is not None and jax.process_count() == 1:
        return None
    devices = jax.devices() if mesh is None else list(mesh.devices.flat)
    # Every process must own a part of the work, even if that takes padding.
    if jax.process_count() == 1:
        devices = devices[:particles]
    if mesh is None and len(devices) == 1:
        return None
    return Mesh(np.array(devices), (_AXIS,))


def enclosing_mesh(tree: PyTree) -> AbstractMesh | None:
    """The mesh that JAX already holds us to: by `set_mesh`, `shard_map` or a tracer's type."""
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in traced)]
    return next((mesh for mesh in meshes if not mesh.empty), None)


def default_device() -> Any:
    """Where JAX puts new arrays. `jax.default_device` takes a device, or a platform's name."""
    chosen = jax.config.jax_default_device
    is_named = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_named else chosen


def platform(mesh: Mesh | AbstractMesh | None = None) -> str:
    return (mesh.devices.flat[0] if isinstance(mesh, Mesh) else default_device()).platform


def full_precision() -> contextlib.AbstractContextManager[None]:
    """For tracing a model. An accelerator's products keep 10 bits by default, which biases it.

    The user's own choice stands. A CPU always works in full, and is slower when asked to.
    """
    if jax.config.jax_default_matmul_precision is not None or platform() == "cpu":
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def over_devices(function: Callable[..., PyTree], mesh: Mesh | None) -> Callable[..., PyTree]:
    """Give each device its share of every leading axis. What `function` closes over is copied."""
    if mesh is None:
        return function
    spec = PartitionSpec(mesh.axis_names)
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)


def split_evenly(mesh: Any, count: int) -> NamedSharding:
    """Split a leading axis of length `count` if it divides among the devices, or else copy it."""
    divides = count > 1 and count % mesh.size == 0
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names) if divides else PartitionSpec())


def movable(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Free the arrays that are tied to other devices than those of `mesh`; `jit` refuses them."""
    if mesh is None:
        return tree

    def free(leaf: PyTree) -> PyTree:
        if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array):
            return leaf
        on_mesh = isinstance(leaf.sharding, NamedSharding) and leaf.sharding.mesh == mesh
        if on_mesh or not leaf.committed:
            return leaf
        if leaf.is_fully_addressable:
            return np.asarray(leaf)
        return jax.device_put(leaf, split_evenly(mesh, len(leaf) if leaf.ndim else 1))

    return jax.tree.map(free, tree)


def member_by_member(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Under `vmap`, each device runs the members whose data it holds; a CPU runs them in turn.

    In step, each would pay for the retries, windows and levels of whichever needs most, and every
    record would be copied at every step.
    """
    is_cpu = platform() == "cpu"

    @jax.custom_batching.custom_vmap
    def single(*inputs: PyTree) -> PyTree:
        # Traced with no mesh in its types, the one program serves inside `shard_map` and out.
        traced, like = jax.make_jaxpr(function, return_shape=True)(*tracing.meshless(inputs))
        outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(like), outputs)

    @single.def_vmap
    def _(size: int, are_batched: PyTree, *inputs: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(inputs)
        rows = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(are_batched)) if flag}
        shared = {i: leaf for i, leaf in enumerate(leaves) if i not in rows}

        def local(rows: dict[int, Array], shared: dict[int, Array]) -> PyTree:
            def member(row: dict[int, Array]) -> PyTree:
                whole = jax.tree.unflatten(structure, jax.tree.leaves(row | shared))
                return single(*whole) if is_cpu else function(*whole)

            return jax.lax.map(member, rows) if is_cpu else jax.vmap(member)(rows)

        shardings = (jax.typeof(leaf).sharding for leaf in rows.values())
        if split := next((each for each in shardings if each.spec[0]), None):
            spec = PartitionSpec(split.spec[0])
            specs = spec, PartitionSpec()
            rows = jax.sharding.reshard(rows, NamedSharding(split.mesh, spec))
            outputs = jax.shard_map(
                local, mesh=split.mesh, in_specs=specs, out_specs=spec, check_vma=False
            )(rows, shared)
        else:
            outputs = local(rows, shared)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return single


def each_on_its_own(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Trace `function` as if there were one device, whatever mesh the caller has set.

    In `shard_map`, JAX would sum gradients over devices, and refuse a loop begun at a constant.
    """

    @functools.wraps(function)
    def alone(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        axes = (mesh := jax.sharding.get_abstract_mesh()).manual_axes
        with _check_vma(False), jax.sharding.use_abstract_mesh(mesh if axes else _NO_MESH):
            outputs = function(*args, **kwargs)
        return jax.lax.pcast(outputs, axes, to="varying") if axes else outputs

    return alone
