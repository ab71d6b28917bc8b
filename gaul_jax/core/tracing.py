"""Trace a function at every call, and know it by what it computes.

`jit` knows a function by its identity, and goes on using the values that it read first. Here two
functions share compiled code when their jaxprs are the same, and the arrays they read are inputs.
"""

import contextvars
import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from gaul_jax.core import forks, masks
from gaul_jax.core.types import PyTree

_current_trace: contextvars.ContextVar[object] = contextvars.ContextVar("trace", default=None)
_cache_key = jax.make_user_context()


class Reentrant(functools.partial):
    """A callback that threads may call at once."""


@dataclasses.dataclass(frozen=True)
class Computation:
    """A traced function of (constants, *args). It is hashable, and equal to any that does the same.

    Attributes:
        digest: Of `parts`. It is the same in every process, and knows a callback only by its name.
        parts: All that the jaxpr says. Callbacks and meshes can look alike and yet differ.
    """

    digest: str
    parts: tuple[Any, ...] = dataclasses.field(hash=False, repr=False)
    outputs: Any  # their structure
    jaxpr: Any = dataclasses.field(compare=False, repr=False)

    @property
    def calls_back(self) -> int:
        """The places at which it calls into Python."""
        return sum(isinstance(part, str) and part.endswith("_callback") for part in self.parts)

    @property
    def is_reentrant(self) -> bool:
        return self.calls_back == sum(isinstance(part, Reentrant) for part in self.parts)

    def __call__(self, *inputs: PyTree) -> PyTree:
        flat = jax.core.eval_jaxpr(self.jaxpr.jaxpr, self.jaxpr.consts, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.outputs, flat)


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Computation, list[Any]]:
    """What `function(*args)` computes now, and the arrays that it reads besides `args`."""
    forks.check()
    previous = _current_trace.set(object())
    try:
        closed, shapes = jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)
    finally:
        _current_trace.reset(previous)
    # JAX reuses its conversion of a NumPy array while anything holds that, even if the array
    # changes. So we keep copies, and a jaxpr that holds no constant.
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    masks.check(function, closed)
    replay = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    jaxpr = jax.make_jaxpr(replay)(meshless(constants), *jax.tree.leaves(args))
    parts = tuple(_parts(jaxpr))
    return Computation(_digest(parts), parts, jax.tree.structure(shapes), jaxpr), constants


def meshless(tree: PyTree) -> PyTree:
    """The types of the tracers in `tree`, less their mesh. Other leaves are kept."""

    def plain(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=jax.typeof(leaf).weak_type)

    return jax.tree.map(plain, tree)


def afresh() -> Any:
    """A context in which, during `trace`, JAX's own `jit`, `scan` and `cond` recall no older trace.

    It is for the user's code alone: JAX keeps what is traced in it, and never reuses that.
    """
    return _cache_key(_current_trace.get())


def fingerprint(value: Any) -> str:
    """A digest of arrays and plain values, in any nesting of tuples and lists."""
    return _digest(tuple(_parts(value)))


def _digest(parts: tuple[Any, ...]) -> str:
    return hashlib.sha256(re.sub(" at 0x[0-9a-fA-F]+", "", repr(parts)).encode()).hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        yield from _parts(list(getattr(value, "consts", ())))
        yield from _jaxpr(getattr(value, "jaxpr", value))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items"
        for item in value:
            yield from _parts(item)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    else:
        yield value


def _jaxpr(jaxpr: Any) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def variables(atoms: Iterable[Any]) -> Iterator[Any]:
        for atom in atoms:
            if isinstance(atom, Literal):
                yield from _parts(np.asarray(atom.val))
            else:
                yield numbers.setdefault(atom, len(numbers)), atom.aval.dtype, atom.aval.shape

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        if name in ("custom_jvp_call", "custom_vjp_call"):  # the rules have already been applied
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        if name == "debug_callback":  # which JAX wraps in a new closure each time
            wrapped = inspect.getclosurevars(parameters["callback"]).nonlocals
            parameters = {**parameters, "callback": sorted(wrapped.items())}
        yield from _parts((name, sorted(parameters.items())))
        yield from variables([*equation.invars, *equation.outvars])
    yield from variables(jaxpr.outvars)
