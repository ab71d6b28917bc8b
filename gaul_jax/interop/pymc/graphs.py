"""PyTensor's graphs of a model's value variables, as JAX functions of a position.

A position holds each free variable under the variable's own name, on the unconstrained scale.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from pymc import Model, pytensorf
from pytensor import gradient, graph
from pytensor.compile import Function, SharedVariable
from pytensor.graph import Variable
from pytensor.tensor.random.type import RandomType

from gaul_jax.adaptation.start import RADIUS
from gaul_jax.core import external, positions
from gaul_jax.core.extras import require
from gaul_jax.core.types import LogDensityFn
from gaul_jax.results.variables import Named

_PROBES = 32  # points that miss a fault in a fifth of that range about once in a thousand times


def names(model: Model) -> list[str]:
    """In the order of `model.value_vars`."""
    return [model.values_to_rvs[value].name for value in model.value_vars]


def variables(model: Model, wanted: Iterable[str]) -> dict[str, Variable]:
    """Free, transformed or deterministic ones, as graphs of the value variables."""
    by_name = {variable.name: variable for variable in model.unobserved_value_vars}
    return {name: by_name[name] for name in wanted}


def function(model: Model, outputs: Sequence[Variable]) -> Callable[[Named], list[jax.Array]]:
    """In JAX's own operations. PyTensor raises errors of many kinds where it knows of none."""
    converted, order = _converter()(_compile(model, outputs, "JAX").maker.fgraph), names(model)
    return lambda z: list(map(jax.numpy.asarray, converted(*(z[name] for name in order))))


def named(model: Model, outputs: dict[str, Variable], like: Named) -> Callable[[Named], Named]:
    """Outputs by name: from JAX if it can compute them, and else from PyTensor."""
    wanted = frozen(list(outputs.values()))
    try:
        jax.eval_shape(compute := function(model, wanted), like)
    except Exception:
        compiled = _outside_jax(model, wanted)
        compute = external.function(compiled, compiled(like))
    return lambda position: dict(zip(outputs, compute(position), strict=True))


def logdensity(model: Model, logp: Variable, like: Named) -> LogDensityFn:
    """By the first way that works: PyTensor's gradient in JAX, JAX's own, or PyTensor's outside it.

    PyTensor's is the one that `pm.sample` uses: a NaN in the branch that a `switch` does not take
    stays out of it. JAX's own lets that through, but is far faster than leaving JAX.
    """
    (logp,) = frozen([logp])
    try:
        stable = pytensorf.rewrite_pregrad(logp)
        slopes: Any = gradient.grad(stable, model.value_vars, disconnected_inputs="ignore")
    except Exception as error:
        with contextlib.suppress(Exception):
            own = _differentiated_by_jax(model, logp)
            jax.eval_shape(functools.partial(positions.evaluate, own), like)
            return own
        raise ValueError(
            f"GAUL needs gradients, but neither PyTensor nor JAX has one for this model: {error!r}"
        ) from error

    def paired(compute: Callable[[Named], Sequence], position: Named) -> tuple[Any, Named]:
        value, *parts = compute(position)
        return value, dict(zip(order, parts, strict=True))

    order = names(model)
    with contextlib.suppress(Exception):
        jax.eval_shape(in_jax := function(model, [stable, *slopes]), like)
        return positions.with_gradient(functools.partial(paired, in_jax))
    with contextlib.suppress(Exception):
        if _has_gradient(own := _differentiated_by_jax(model, logp), like):
            return own
    both = functools.partial(paired, _outside_jax(model, [stable, *slopes]))
    # This first call compiles; and if the model is at fault, it raises PyTensor's own error.
    return external.logdensity(both, like, both(like)[0].dtype)


def scattered(like: Named, count: int, rng: np.random.Generator) -> Named:
    """Rows of offsets, over the range in which chains start."""
    return {name: rng.uniform(-RADIUS, RADIUS, (count, *x.shape)) for name, x in like.items()}


def _differentiated_by_jax(model: Model, logp: Variable) -> LogDensityFn:
    value = function(model, [logp])
    return lambda position: value(position)[0]


def _has_gradient(logdensity_fn: LogDensityFn, centre: Named) -> bool:
    """Whether the gradient is a number wherever the density is one, at points around `centre`."""
    offsets = scattered(centre, _PROBES, np.random.default_rng(0))
    rows = {name: (x + offsets[name]).astype(x.dtype) for name, x in centre.items()}
    evaluate = functools.partial(positions.evaluate, logdensity_fn)
    values, slopes = jax.device_get(jax.jit(functools.partial(jax.lax.map, evaluate))(rows))
    return not any(np.isnan(x[np.isfinite(values)]).any() for x in slopes.values())


def _outside_jax(model: Model, outputs: Sequence[Variable]) -> Callable[[Named], list[np.ndarray]]:
    """Compiled by the back end that `pm.sample` would use."""
    compiled, order = _compile(model, outputs, None), names(model)
    return lambda position: list(map(np.asarray, compiled(*(position[name] for name in order))))


def _compile(model: Model, outputs: Sequence[Variable], mode: str | None) -> Function:
    """With the model's data as they are now, and the rewrites of `pm.sample`.

    Those make the density zero where a parameter is out of its range, also inside a scan.
    PyMC's `get_jaxified_graph` would drop the checks.
    """
    with model:  # for its `check_bounds`
        return pytensorf.compile(
            model.value_vars, frozen(outputs), mode=mode, on_unused_input="ignore"
        )


def frozen(outputs: Sequence[Variable]) -> list[Variable]:
    """JAX needs the shapes that data decide to be constants."""
    shared = [x for x in graph.graph_inputs(outputs) if isinstance(x, SharedVariable)]
    if any(isinstance(x.type, RandomType) for x in shared):
        raise ValueError(
            "the model draws random numbers as it is evaluated, as pm.Minibatch, pm.Simulator or "
            "a .dist() in a Deterministic do. GAUL needs a function of the variables alone."
        )
    constants = [(x, x.type.filter_variable(x.get_value())) for x in shared]
    return graph.clone_replace(list(outputs), constants)


def _converter() -> Callable:
    """Imported late, as that sets `jax_enable_x64`; and without PyMC's 100 CPU devices."""
    flags = os.environ.get("XLA_FLAGS", "")
    try:
        return require("pymc.sampling.jax", extra="pymc").jax_funcify
    finally:
        os.environ["XLA_FLAGS"] = flags
