"""A traced function, run with all its floats in another precision.

Tracing it again would not do: the arrays that it reads, and its own casts, would keep their types.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from gaul_jax.core import cache
from gaul_jax.core.tracing import Computation
from gaul_jax.engine.gradients import Evaluator
from gaul_jax.engine.model import Model

_FLOATS = np.dtype(np.float32), np.dtype(np.float64)


def logdensities(model: Model, positions: np.ndarray, dtype: type[np.floating]) -> np.ndarray:
    """One at a time, to need no more memory than a run. In its own precision, failing this one."""
    program = cache.kept(_compiled, model.density, np.dtype(dtype))
    data = jax.device_put(model.data)
    try:
        with jax.enable_x64(True):
            return np.array([program(data, x) for x in positions], float)
    except Exception:  # a device or a primitive that lacks the type must not cost the evidence
        return Evaluator(model)(positions).logdensity.astype(float)


def _compiled(computation: Computation, dtype: np.dtype) -> jax.stages.Wrapped:
    def value(data: list[Array], x: Array) -> Array:
        return _run(computation.jaxpr, dtype, *data, x)[0]

    return jax.jit(value)


def _cast(x: Array, dtype: np.dtype) -> Array:
    old = x.dtype if hasattr(x, "dtype") else jnp.result_type(x)
    return jnp.asarray(x, dtype) if old in _FLOATS else x


def _literal(atom: Literal, dtype: np.dtype) -> Array:
    """Libraries clip at the limits of the type, so those limits move with it."""
    value = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
    if value.dtype in _FLOATS:
        old, new = np.finfo(value.dtype), np.finfo(dtype)
        value = np.select([value == old.tiny, value == 1 - old.eps], [new.tiny, 1 - new.eps], value)
    return _cast(value, dtype)  # type: ignore[arg-type]


def _run(closed: ClosedJaxpr, dtype: np.dtype, *args: Array) -> list[Array]:
    jaxpr = closed.jaxpr
    given = zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True)
    values = {var: _cast(x, dtype) for var, x in given}

    def read(atoms: Sequence[Var | Literal]) -> list[Array]:
        return [_literal(x, dtype) if isinstance(x, Literal) else values[x] for x in atoms]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, dtype, read(equation.invars))
        values.update(zip(equation.outvars, (_cast(x, dtype) for x in outputs), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, dtype: np.dtype, inputs: list[Array]) -> list[Array]:
    primitive, params = equation.primitive, equation.params
    if "call_jaxpr" in params or primitive.name in ("jit", "remat2"):  # a call and no more
        inner = params.get("call_jaxpr") or params["jaxpr"]
        return _run(ClosedJaxpr(inner, ()) if isinstance(inner, Jaxpr) else inner, dtype, *inputs)
    if primitive.name in ("scan", "while", "cond") or _is_arithmetic(equation):
        params = {name: _parameter(value, dtype) for name, value in params.items()}
    else:
        inputs = [_cast(x, v.aval.dtype) for x, v in zip(inputs, equation.invars, strict=True)]  # type: ignore[attr-defined]
    outputs = primitive.bind(*inputs, **params)
    return outputs if primitive.multiple_results else [outputs]


def _is_arithmetic(equation: JaxprEqn) -> bool:
    """Any other equation keeps its precision: one on bits or complex numbers, or foreign code."""
    atoms = *equation.invars, *equation.outvars
    return not (
        any(word in equation.primitive.name for word in ("bitcast", "call", "linear_solve"))
        or any(hasattr(value, "eqns") for value in equation.params.values())
        or any(jnp.issubdtype(x.aval.dtype, jnp.complexfloating) for x in atoms)  # type: ignore[attr-defined]
    )


def _parameter(value: object, dtype: np.dtype) -> object:
    if type(value) is tuple:
        return tuple(_parameter(each, dtype) for each in value)
    if isinstance(value, ClosedJaxpr):
        types = [jax.ShapeDtypeStruct(x.shape, _parameter(x.dtype, dtype)) for x in value.in_avals]  # type: ignore[attr-defined]
        return jax.make_jaxpr(functools.partial(_run, value, dtype))(*types)
    return dtype if isinstance(value, np.dtype) and value in _FLOATS else value
