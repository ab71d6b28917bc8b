"""The user's log-density, traced into a function of a flat vector and of its data."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaul_jax.core import tracing
from gaul_jax.core.checks import check_data
from gaul_jax.core.positions import evaluate, with_gradient
from gaul_jax.core.types import LogDensityFn, Vector
from gaul_jax.engine import indices
from gaul_jax.engine.template import Template
from gaul_jax.ensemble import devices

NOT_TRACEABLE = (
    "sample and resume cannot run under jit, vmap or grad: they judge their draws as they go. "
    "Use gaul_jax.sample_pure there, or gaul_jax.warmup and the kernels."
)


def bind(density: tracing.Computation, data: list[Array]) -> LogDensityFn:
    return with_gradient(lambda x: density(data, x))


class Model(NamedTuple):
    density: tracing.Computation  # the value and gradient at (data, x); equal ones share programs
    data: list[Any]  # the arrays that the function closes over, then those of `args`
    template: Template

    @property
    def dtype(self) -> np.dtype:
        """Of the log-density."""
        return self.density.jaxpr.out_avals[0].dtype

    def digest(self) -> str:
        return tracing.fingerprint([self.density.digest, self.data])


def _is_array(leaf: Any) -> bool:
    """An integer is none: traced, its arithmetic would overflow at 32 bits."""
    if isinstance(leaf, np.integer):
        return False
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV"
    return isinstance(leaf, jax.Array | float)


def _is_float(leaf: Any) -> bool:
    return _is_array(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def trace(
    logdensity_fn: LogDensityFn, template: Template, args: Any, *, may_be_traced: bool = False
) -> Model:
    """Arrays and floats in `args` are traced. If the function needs their values, fewer are."""
    if not callable(logdensity_fn):
        raise TypeError(f"logdensity_fn must be a function; got {type(logdensity_fn).__name__}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,); got {type(args).__name__}")
    check_data("args", args)
    leaves, structure = jax.tree.flatten(tuple(args))

    def as_data(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return _as_data(leaf)
        if not may_be_traced:
            raise TypeError(NOT_TRACEABLE)
        return leaf

    def attempt(traced: tuple[int, ...]) -> Model:
        def value_and_grad(data: list[Any], x: Vector) -> tuple[Array, Vector]:
            given = dict(zip(traced, data, strict=True))
            args = jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(leaves)])
            return evaluate(lambda x: logdensity_fn(template.unflatten(x), *args), x)

        data = [as_data(leaves[i]) for i in traced]
        x = jax.ShapeDtypeStruct((template.dim,), template.dtype)
        with devices.full_precision():
            computation, constants = tracing.trace(value_and_grad, tracing.meshless(data), x)
        if (mesh := devices.enclosing_mesh(constants)) and mesh.explicit_axes:
            raise TypeError("logdensity_fn closes over traced data on a mesh; pass them in args")
        return Model(computation, [*map(as_data, constants), *data], template)

    rules = _is_array, _is_float, lambda _: False
    choices = (tuple(i for i, leaf in enumerate(leaves) if is_data(leaf)) for is_data in rules)
    *hopeful, last = dict.fromkeys(choices)
    for traced in hopeful:
        with contextlib.suppress(TypeError, ValueError, IndexError):
            model = attempt(traced)
            break
    else:
        model = attempt(last)
    indices.check(model.density, model.data)
    return model


def _as_data(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return np.array(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
    # Every device gets all the data, so a sharding must not enter the traced types.
    is_spread = isinstance(getattr(leaf, "sharding", None), jax.sharding.NamedSharding)
    return np.asarray(leaf) if is_spread and leaf.is_fully_addressable else leaf
