"""Spreading particles over devices, with JAX's own sharding."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from gaul_jax.core.types import PyTree

_AXIS = "particles"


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
