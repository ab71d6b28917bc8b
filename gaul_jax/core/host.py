"""Calling NumPy code from a compiled program, and answering its questions on the way.

The code never calls JAX: a program that waits for another can leave it no thread to run on.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from gaul_jax.core import arrays, cores
from gaul_jax.core.types import PyTree


def _to_words(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.uint32) if _is_wide(x) else x


def _is_wide(leaf: Any) -> bool:
    return leaf.dtype.itemsize == 8


def _packed(tree: PyTree) -> tuple[list[Array], Callable[..., PyTree]]:
    """One vector for each dtype, and the function that makes a tree of NumPy arrays from those.

    JAX takes longer to hand each array to a callback than a small model takes for twenty steps.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    types = [(leaf.dtype, leaf.shape) for leaf in leaves]
    dtypes = list(dict.fromkeys(dtype for dtype, _ in types))

    def unpack(*vectors: Any) -> PyTree:
        left = {t: np.array(x).ravel().view(t) for t, x in zip(dtypes, vectors, strict=True)}
        found = []
        for dtype, shape in types:
            size = math.prod(shape)
            found.append(left[dtype][:size].reshape(shape))
            left[dtype] = left[dtype][size:]
        return jax.tree.unflatten(structure, found)

    vectors = (jnp.concatenate([x.ravel() for x in leaves if x.dtype == t]) for t in dtypes)
    return list(map(_to_words, vectors)), unpack


def check_cpu() -> None:
    """JAX hands a callback its inputs on a CPU device, and would fail without one in mid-run."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        wanted = f"{jax.config.jax_platforms or jax.default_backend()},cpu"
        raise RuntimeError(
            "this sampler calls back into Python, for which JAX needs a CPU device too. Before any "
            f'other use of JAX, call jax.config.update("jax_platforms", "{wanted}") in place of '
            f"numpyro.set_platform, or set JAX_PLATFORMS={wanted}."
        ) from None


def _call_back(
    function: Callable[..., list[np.ndarray]], shapes: PyTree, vectors: list[Array]
) -> list[Array]:
    """`pure_callback`; but CPU devices in `shard_map` lend their buffers, with no copy.

    A copy needs a thread of the pool that the devices run on, and they may have taken them all.
    """

    def in_place(context: object, outputs: PyTree, *inputs: Any) -> None:
        for output, found in zip(outputs, function(*map(np.asarray, inputs)), strict=True):
            np.asarray(output)[...] = found

    copying = functools.partial(jax.pure_callback, function, shapes, vmap_method="sequential")
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return copying(*vectors)
    direct = buffer_callback(in_place, shapes, vmap_method="sequential")
    return lax.platform_dependent(*vectors, cpu=direct, default=copying)


def call(function: Callable[..., PyTree], like: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)` on NumPy arrays. Its result gets the shapes and dtypes of `like`.

    64-bit numbers cross as pairs of words, since `jax.enable_x64` may not hold in the thread
    that calls back, and JAX would then round them.
    """
    check_cpu()
    vectors, unpack = _packed(args)
    types, wanted = jax.tree.flatten(jax.eval_shape(lambda tree: tree, like))

    def on_host(*vectors: Any) -> list[np.ndarray]:
        with arrays.on_host(), cores.single_threaded_blas():
            found = jax.tree.leaves(function(*unpack(*vectors)))
            found = [np.asarray(x, each.dtype) for x, each in zip(found, types, strict=True)]
        return [x[..., None].copy().view(np.uint32) if _is_wide(x) else x for x in found]

    shapes = jax.eval_shape(lambda leaves: list(map(_to_words, leaves)), types)
    words = _call_back(on_host, shapes, vectors)
    found = [lax.bitcast_convert_type(x, each.dtype) for x, each in zip(words, types, strict=True)]
    return jax.tree.unflatten(wanted, found)


def update(
    function: Callable[..., PyTree], is_wanted: Array, subject: PyTree, *args: PyTree
) -> PyTree:
    """`function(subject, *args)` if it `is_wanted`, and otherwise the `subject`."""

    # Under vmap this is called for members that have nothing to do, too.
    def on_host(is_wanted: np.ndarray, subject: PyTree, *args: PyTree) -> PyTree:
        return function(subject, *args) if is_wanted else subject

    return arrays.when(is_wanted, lambda old: call(on_host, old, is_wanted, old, *args), subject)


class _UnansweredError(Exception):
    pass


def replay(
    function: Callable[..., PyTree],
    answer: Callable[[Array, Array, Array], Array],
    rows: Array,
    is_wanted: Array,
    default: PyTree,
    *args: PyTree,
) -> tuple[PyTree, Array]:
    """`function(ask, *args)` if it `is_wanted`, or else `default`; and the number of rows it asked.

    `ask` needs the program's help. So the function stops at each new question, which goes into
    `rows`, and `answer(rows, first, end)` replaces it there. The function then runs again from
    its start. It must ask the same each time, and `rows` must have room for it all.
    """

    def attempt(carry: tuple[Any, ...], *args: PyTree) -> tuple[Any, ...]:
        (result, rows, _, known), read = carry, 0

        def ask(question: np.ndarray) -> np.ndarray:
            nonlocal read
            first, read = read, read + len(question)
            if read <= known:
                return rows[first:read].copy()
            rows[first:read] = question
            raise _UnansweredError

        try:
            return function(ask, *args), rows, known, known
        except _UnansweredError:
            return result, rows, known, read

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        result, rows, first, end = update(attempt, carry[0], carry[1], *args)
        return first < end, (result, answer(rows, first, end), end, end)

    first = is_wanted, (default, rows, jnp.int32(0), jnp.int32(0))
    result, *_, asked = lax.while_loop(lambda carry: carry[0], turn, first)[1]
    return result, asked
