"""The compiled programs. They compile side by side, and are kept for later calls."""

import concurrent.futures
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gaul_jax.adaptation import arrays, chains, start, warmup
from gaul_jax.adaptation.chains import Chains, Ensemble
from gaul_jax.core.positions import evaluate
from gaul_jax.core.types import PyTree
from gaul_jax.sampling.model import Density

_ONCE = {"xla_backend_optimization_level": 0}  # compiles sooner, and runs slower
_MAX_ON_HOST = 2**17  # numbers in a window's buffer


class Program(NamedTuple):
    """A function that may still be compiling. Its first output has a leading chain axis."""

    compiled: concurrent.futures.Future
    outputs: PyTree  # shapes and dtypes

    def __call__(self, *args: Any) -> Any:
        return self.compiled.result()(*args)


def _shardings(mesh: Mesh) -> tuple[NamedSharding, NamedSharding]:
    """By chain, and shared."""
    return NamedSharding(mesh, PartitionSpec(*mesh.axis_names)), NamedSharding(
        mesh, PartitionSpec()
    )


def prepare(function: Callable, ensemble: Ensemble, density: Density | None, *args: Any) -> Program:
    """Start compiling `function(ensemble, density, per_chain, *shared)` for such arguments."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    context = jnp.result_type(float), jax.config.jax_default_device
    return _prepare(function, ensemble, density, structure, types, context)


@functools.lru_cache(maxsize=48)
def _prepare(
    function: Callable, ensemble: Ensemble, density: Any, structure: Any, types: Any, _: Any
) -> Program:
    args = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in types])
    placement: dict[str, Any] = {}
    if ensemble.mesh is not None:
        by_chain, shared = _shardings(ensemble.mesh)
        inputs = (by_chain,) + (shared,) * (len(args) - 1)
        placement = {"in_shardings": inputs, "out_shardings": (by_chain, shared)}
    bound = functools.partial(function, ensemble, density)
    with warmup.plain_arithmetic():
        lowered = jax.jit(bound, **placement).lower(*args)
    worker = concurrent.futures.ThreadPoolExecutor(1)
    compiled = worker.submit(lowered.compile, _ONCE if function in (begin, evaluate_once) else None)
    worker.shutdown(wait=False)
    return Program(compiled, lowered.out_info)


def place(tree: PyTree, mesh: Mesh | None, *, by_chain: bool = False) -> PyTree:
    """Put arrays that every process holds in full where the programs expect them."""
    if mesh is None:
        return jax.device_put(tree, jax.config.jax_default_device or jax.local_devices()[0])
    typed = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, int | float) else x, tree)
    return jax.device_put(typed, _shardings(mesh)[not by_chain])


def fetch(tree: PyTree) -> PyTree:
    """Bring whole arrays to this process."""

    def whole(leaf: Any) -> np.ndarray:
        if not isinstance(leaf, Array) or leaf.is_fully_addressable or leaf.is_fully_replicated:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(whole, tree)


def begin(
    ensemble: Ensemble,
    density: Density,
    _: None,
    data: Any,
    seed: Array,
    centre: Array,
    budget: Any,
) -> tuple[Chains, Any]:
    """The chains; then their plan, the gradients spent, and the first chain's first evaluation."""
    state, tries = start.scatter(density.bind(data), ensemble, seed, centre)
    begun, plan = warmup.begin(state, budget, ensemble.metropolis)
    return begun, (plan, jnp.sum(tries), begun.state.logdensity[0], begun.state.logdensity_grad[0])


def advance(
    ensemble: Ensemble, density: Density, running: Chains, data: Any, seed: Array, *how: Any
) -> tuple[Chains, None]:
    return chains.advance(density.bind(data), ensemble, seed, running, *how), None


def close(ensemble: Ensemble, _: None, running: Chains, plan: warmup.Plan) -> tuple[Chains, Any]:
    """The chains; then their next plan, and the gradients spent on each record."""
    spent = running.spent(plan.window)
    running, plan = warmup.close_window(running, plan, ensemble, is_judged=True)
    return running, (plan, spent)


def prepare_close(ensemble: Ensemble, running: Chains, plan: warmup.Plan) -> Callable[..., Any]:
    def in_numpy(*args: Any) -> Any:
        with arrays.on_host():
            return close(ensemble, None, *fetch(args))

    is_small = ensemble.mesh is None and math.prod(running.positions.shape) <= _MAX_ON_HOST
    return in_numpy if is_small else prepare(close, ensemble, None, running, plan).__call__


def evaluate_once(_: Ensemble, density: Density, __: None, data: Any, position: Array) -> Any:
    return None, evaluate(density.bind(data), position)[0]
