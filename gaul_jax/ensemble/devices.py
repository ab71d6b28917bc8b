"""Spreading particles over devices, with JAX's own sharding."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gaul_jax.core.types import PyTree

_AXIS = "particles"


def choose_mesh(mesh: Mesh | None, particles: int) -> Mesh | None:
    """A one-axis mesh over the user's devices, or over all. None means the default device alone."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None; got {type(mesh).__name__}")
    devices = jax.devices() if mesh is None else list(mesh.devices.flat)
    # Every process must own a part of the work, even if that takes padding.
    if jax.process_count() == 1:
        devices = devices[:particles]
    if mesh is None and len(devices) == 1:
        return None
    return Mesh(np.array(devices), (_AXIS,))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def over_devices(function: Callable[..., PyTree], mesh: Mesh | None) -> Callable[..., PyTree]:
    """Give each device its share of every leading axis. What `function` closes over is copied."""
    if mesh is None:
        return function
    spec = PartitionSpec(_AXIS)
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)


def replicated(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Inside `jit`: gather onto every device, so that each process can read all of it."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def movable(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Free the arrays that are tied to other devices than those of `mesh`; `jit` refuses them."""
    if mesh is None:
        return tree

    def free(leaf: PyTree) -> PyTree:
        if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array):
            return leaf
        on_mesh = isinstance(leaf.sharding, NamedSharding) and leaf.sharding.mesh == mesh
        return np.asarray(leaf) if leaf.committed and not on_mesh else leaf

    return jax.tree.map(free, tree)
