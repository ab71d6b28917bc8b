"""The user's log-density, traced once into a function of a flat vector and of its data."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaul_jax.core.positions import scalar_logdensity
from gaul_jax.core.types import LogDensityFn, Vector
from gaul_jax.sampling.closure import snapshot
from gaul_jax.sampling.fingerprint import fingerprint
from gaul_jax.sampling.template import Template

NOT_TRACEABLE = (
    "sample and resume cannot run under jit, vmap or grad: they judge their draws as they go. "
    "Use gaul_jax.warmup and the kernels there."
)
_REMEMBERED = 8
_NEEDS_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.TracerArrayConversionError,
    jax.errors.NonConcreteBooleanIndexError,
    TypeError,
    IndexError,
)


@dataclasses.dataclass(frozen=True)
class Density:
    """(data, x) -> (value, gradient), as a jaxpr. Equal computations compile once."""

    digest: str
    jaxpr: Any = dataclasses.field(compare=False)

    def bind(self, data: list[Any]) -> LogDensityFn:
        def value_and_grad(x: Vector) -> Any:
            return jax.core.eval_jaxpr(self.jaxpr.jaxpr, self.jaxpr.consts, *data, x)

        @jax.custom_jvp
        def logdensity(x: Vector) -> Array:
            return value_and_grad(x)[0]

        @logdensity.defjvp
        def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
            value, gradient = value_and_grad(*primals)
            return value, jnp.sum(gradient * tangents[0]).astype(value.dtype)

        return logdensity


class Model(NamedTuple):
    density: Density
    data: list[Any]  # the arrays that the function closes over, then those of `args`
    template: Template

    def digest(self) -> str:
        return fingerprint([self.density.digest, self.data])


class _Traced(NamedTuple):
    signature: Any
    closure: Any
    density: Density
    constants: list[Any]


_recent: list[_Traced] = []


def _is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV"
    return isinstance(leaf, jax.Array | float)


def _is_number(leaf: Any) -> bool:
    return _is_array(leaf) or type(leaf) is int


def _is_float(leaf: Any) -> bool:
    return _is_array(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def trace(logdensity_fn: LogDensityFn, template: Template, args: Any) -> Model:
    """Numbers in `args` are traced. If the function needs their values, fewer and fewer are."""
    if not callable(logdensity_fn):
        raise TypeError(f"logdensity_fn must be a function; got {type(logdensity_fn).__name__}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,); got {type(args).__name__}")
    leaves, structure = jax.tree.flatten(tuple(args))
    rules = _is_number, _is_array, _is_float, lambda _: False
    choices = (tuple(map(is_data, leaves)) for is_data in rules)
    *hopeful, last = dict.fromkeys(choices)
    for is_data in hopeful:
        with contextlib.suppress(*_NEEDS_VALUE):
            return _trace(logdensity_fn, template, leaves, structure, is_data)
    return _trace(logdensity_fn, template, leaves, structure, last)


def _as_data(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return np.array(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
    # Every device gets all the data, so a sharding must not enter the traced types.
    is_array = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    is_spread = is_array and isinstance(leaf.sharding, jax.sharding.NamedSharding)
    return np.asarray(leaf) if is_spread and leaf.is_fully_addressable else leaf


def _trace(
    function: LogDensityFn,
    template: Template,
    leaves: list[Any],
    structure: Any,
    is_data: tuple[bool, ...],
) -> Model:
    data = [_as_data(leaf) for leaf, flag in zip(leaves, is_data, strict=True) if flag]
    fixed = [None if flag else leaf for leaf, flag in zip(leaves, is_data, strict=True)]

    def logdensity(x: Vector, data: list[Any]) -> Array:
        given = iter(data)
        filled = [next(given) if flag else leaf for leaf, flag in zip(fixed, is_data, strict=True)]
        args = jax.tree.unflatten(structure, filled)
        return scalar_logdensity(function(template.unflatten(x), *args))

    def closure() -> Any:
        return [snapshot(value) for value in (function, *fixed)]

    types = [jax.typeof(leaf) for leaf in data]
    signature = id(function), template, structure, is_data, types, jnp.result_type(float)
    now = closure()
    traced = next((t for t in _recent if t.closure == now and t.signature == signature), None)
    if traced is None:
        x = jax.ShapeDtypeStruct((template.dim,), template.dtype)
        closed = jax.make_jaxpr(lambda data, x: jax.value_and_grad(logdensity)(x, data))(data, x)
        # JAX reuses its copy of a NumPy array while anything holds it, even if the array changes.
        constants = [
            _as_data(c if isinstance(c, jax.Array) else np.asarray(c)) for c in closed.consts
        ]
        opened = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, closed.jaxpr))
        jaxpr = opened(constants, *data, x)
        traced = _Traced(signature, closure(), Density(fingerprint(jaxpr), jaxpr), constants)
        _recent[:] = [traced, *_recent[: _REMEMBERED - 1]]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in [*traced.constants, *data]):
        _recent.clear()
        raise TypeError(NOT_TRACEABLE)
    return Model(traced.density, [*traced.constants, *data], template)
