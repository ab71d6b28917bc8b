"""The compiled programs. They compile in a thread, which lets Ctrl-C through, and are kept."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gaul_jax.adaptation import chains, warmup
from gaul_jax.adaptation.chains import Chains, Ensemble
from gaul_jax.adaptation.plan import Plan
from gaul_jax.adaptation.weighing import Weights
from gaul_jax.core.arrays import plain_arithmetic
from gaul_jax.core.types import PyTree
from gaul_jax.ensemble import devices
from gaul_jax.sampling import visits
from gaul_jax.sampling.model import Density

_KEPT = 24  # programs, of a few MB each


def advance(
    ensemble: Ensemble, density: Density, each: Any, data: Any, is_visiting: Array, *how: Any
) -> Any:
    move = functools.partial(chains.advance, origin=functools.partial(visits.origin, is_visiting))
    return (move(density.bind(data), ensemble, *each, *how), each[1]), None


def close(ensemble: Ensemble, _: None, each: tuple[Chains, Weights], plan: Plan) -> Any:
    state, weights, planned, mixing = warmup.close_window(*each, plan, ensemble)
    return (state, weights), (planned, mixing, each[0].totals(plan.window, np.int32).gradients)


class Program:
    """`function(ensemble, density, by_chain, *shared)`, which gives (by_chain, shared).

    It starts compiling at once, for arguments like these, and can be called from any thread.
    """

    def __init__(self, function: Callable, ensemble: Ensemble, density: Any, *args: Any) -> None:
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
        with plain_arithmetic():
            self.lowered = _jit(function, ensemble, density, len(args)).lower(*types)
        worker = concurrent.futures.ThreadPoolExecutor(1)
        self.compiled, self._is_wide = worker.submit(self.lowered.compile), jax.enable_x64.value
        worker.shutdown(wait=False)

    def __call__(self, *args: Any) -> Any:
        with jax.enable_x64(self._is_wide):
            return self.compiled.result()(*args)


@functools.lru_cache(maxsize=_KEPT)
def _jit(function: Callable, ensemble: Ensemble, density: Any, arguments: int) -> Any:
    """JAX's own cache then tells apart the shapes, and every setting that changes a program."""
    options: dict[str, Any] = {}
    if ensemble.mesh is not None:
        by_chain, shared = _sharding(ensemble.mesh, True), _sharding(ensemble.mesh, False)
        inputs = (by_chain,) + (shared,) * (arguments - 1)
        options.update(in_shardings=inputs, out_shardings=(by_chain, shared))
    donated = (0,) if function is advance else ()
    return jax.jit(
        functools.partial(function, ensemble, density), donate_argnums=donated, **options
    )


def _sharding(mesh: Mesh, by_chain: bool) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(*mesh.axis_names) if by_chain else PartitionSpec())


def place(tree: PyTree, mesh: Mesh | None, *, by_chain: bool = False) -> PyTree:
    """Put arrays that every process holds in full where the programs expect them."""
    if mesh is None:
        return jax.device_put(tree, devices.default_device())
    typed = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, int | float) else x, tree)
    return jax.device_put(typed, _sharding(mesh, by_chain))


def fetch(tree: PyTree) -> PyTree:
    """Bring whole arrays to this process."""

    def whole(leaf: Any) -> np.ndarray:
        if not isinstance(leaf, Array) or leaf.is_fully_addressable or leaf.is_fully_replicated:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(whole, tree)
