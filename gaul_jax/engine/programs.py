"""Compiled programs: those that Python calls, and those that are parts of the caller's own."""

import concurrent.futures
import ctypes
import functools
import platform
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gaul_jax.core import cache, cores
from gaul_jax.core.arrays import plain_arithmetic
from gaul_jax.core.tracing import Computation
from gaul_jax.core.types import PyTree
from gaul_jax.engine.model import bind
from gaul_jax.ensemble import devices


class Program:
    """`function(*static, by_chain, *shared)`, which gives (by_chain, shared).

    It starts compiling at once, for arguments like `args`, in a thread that lets Ctrl-C through.
    Any thread may call it. A call returns when the work is done.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        static: tuple[Hashable, ...],
        args: tuple[PyTree, ...],
        mesh: Mesh | None = None,
        *,
        reuses_buffers: bool = False,
    ) -> None:
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
        traced = [each for each in static if isinstance(each, Computation)]
        self._calls_back = any(each.calls_back for each in traced)
        reuses_buffers &= not self._calls_back  # which may raise, and the inputs are then needed
        jitted = cache.kept(_jit, function, static, len(args), mesh, reuses_buffers)
        with plain_arithmetic(), jax.disable_jit(False):
            lowered = jitted.lower(*types)
        threads = cores.count() if all(each.is_reentrant for each in traced) else 1
        self._worker = concurrent.futures.ThreadPoolExecutor(threads)
        self._is_wide = jax.enable_x64.value
        self.compiled = self._worker.submit(_compile, lowered)
        if not self._calls_back:
            self._worker.shutdown(wait=False)

    def __call__(self, *args: PyTree) -> PyTree:
        # A callback may not be safe to call twice at once, and would turn Ctrl-C into an error.
        if self._calls_back:
            return self._worker.submit(self._call, args).result()
        return self._call(args)

    def _call(self, args: tuple[PyTree, ...]) -> PyTree:
        with jax.enable_x64(self._is_wide):
            return jax.block_until_ready(self.compiled.result()(*args))


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    compiled = lowered.compile()
    if platform.libc_ver()[0] == "glibc":  # which would keep the 200 MB that XLA has just freed
        ctypes.CDLL(None).malloc_trim(0)
    return compiled


def _jit(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    arguments: int,
    mesh: Mesh | None,
    reuses_buffers: bool,
) -> jax.stages.Wrapped:
    bound, donated = functools.partial(function, *static), (0,) * reuses_buffers
    if mesh is None:
        return jax.jit(bound, donate_argnums=donated)
    by_chain, shared = _sharding(mesh, True), _sharding(mesh, False)
    inputs, outputs = (by_chain,) + (shared,) * (arguments - 1), (by_chain, shared)
    return jax.jit(bound, donate_argnums=donated, in_shardings=inputs, out_shardings=outputs)


def pure(
    function: Callable[..., PyTree], density: Computation, *static: Hashable
) -> Callable[..., PyTree]:
    """`function(logdensity_fn, *static, *inputs)`, as a JAX function of (data, *inputs)."""
    return cache.kept(_pure, function, density, static, devices.platform())


def _pure(
    function: Callable[..., PyTree], density: Computation, static: tuple[Hashable, ...], _: str
) -> Callable[..., PyTree]:
    def bound(data: list[Array], *inputs: PyTree) -> PyTree:
        return function(bind(density, data), *static, *inputs)

    return devices.member_by_member(jax.jit(bound))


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

    def whole(leaf: Array | np.ndarray) -> np.ndarray:
        if not isinstance(leaf, Array) or leaf.is_fully_addressable or leaf.is_fully_replicated:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(whole, tree)
