"""Calling NumPy code from a compiled program, and answering its questions on the way.

The code never calls JAX: a program that waits for another can leave it no thread to run on.
"""

import concurrent.futures
import functools
import itertools
import math
import queue
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from gaul_jax.core import arrays, cores
from gaul_jax.core.types import PyTree

_ROWS = 64  # in one question; a round trip costs as much as a hundred cheap gradients
_tickets = itertools.count()
_open: dict[int, "_Conversation"] = {}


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


class _Conversation:
    """A function in a thread of its own, which waits whenever it has asked something."""

    def __init__(self, function: Callable[..., PyTree], *args: PyTree) -> None:
        self.questions: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()
        self.answers: queue.SimpleQueue[np.ndarray] = queue.SimpleQueue()
        self.outcome: concurrent.futures.Future[PyTree] = concurrent.futures.Future()
        threading.Thread(target=self._run, args=(function, *args), daemon=True).start()

    def _run(self, function: Callable[..., PyTree], *args: PyTree) -> None:
        try:
            with arrays.on_host():
                self.outcome.set_result(function(self._ask, *args))
        except BaseException as error:
            self.outcome.set_exception(error)
        self.questions.put(None)

    def _ask(self, rows: np.ndarray) -> np.ndarray:
        answers = [rows[:0]]
        for first in range(0, len(rows), _ROWS):
            self.questions.put(rows[first : first + _ROWS])
            answers.append(self.answers.get())
        return np.concatenate(answers)


def converse(
    function: Callable[..., PyTree],
    answer: Callable[[Array, Array], Array],
    row: Array,
    is_wanted: Array,
    subject: PyTree,
    *args: PyTree,
) -> tuple[PyTree, Array]:
    """A new `subject` from `function(ask, subject, *args)` if `is_wanted`; and the rows it asked.

    `ask(rows)` gives `answer(rows, count)`, which the program computes. Rows are like `row`.
    Nothing outlasts the call, so it is a pure function of its arguments.
    """
    shape, zero = (_ROWS, *row.shape), jnp.int32(0)
    question = zero, jnp.zeros(shape, row.dtype), zero  # the ticket, the rows, and how many count

    # Under vmap these are called for members that have nothing to do, too.
    def listen(ticket: int) -> tuple[int, np.ndarray, int]:
        rows = _open[ticket].questions.get() if ticket >= 0 else None
        if rows is None:
            return ticket, np.zeros(shape), 0
        return ticket, np.resize(rows, shape), len(rows)

    def begin(is_wanted: Any, *inputs: PyTree) -> Any:
        ticket = next(_tickets) % 2**31 if is_wanted else -1
        if is_wanted:
            _open[ticket] = _Conversation(function, *inputs)
        return listen(ticket)

    def reply(ticket: Any, rows: np.ndarray, count: Any) -> Any:
        if count == 0:
            return ticket, rows, count
        _open[int(ticket)].answers.put(rows[:count])
        return listen(int(ticket))

    def end(ticket: Any, unchanged: PyTree) -> PyTree:
        return _open.pop(int(ticket)).outcome.result() if ticket >= 0 else unchanged

    def turn(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        (ticket, rows, count), asked = carry
        return call(reply, question, ticket, answer(rows, count), count), asked + count

    def talk(carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        first = call(begin, question, is_wanted, carry[0], *args), zero
        (ticket, *_), asked = lax.while_loop(lambda carry: carry[0][2] > 0, turn, first)
        return call(end, subject, ticket, carry[0]), asked

    return arrays.when(is_wanted, talk, (subject, zero))
