"""A PyMC model as functions of its free variables, and where its chains start."""

import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from pymc import Model, initial_point
from pymc.util import get_untransformed_name, is_transformed_name

from gaul_jax.adaptation.start import RADIUS
from gaul_jax.core.types import LogDensityFn
from gaul_jax.interop.pymc import graphs, indices
from gaul_jax.results.record import Record
from gaul_jax.results.variables import Adapter, Named

_JITTER_TRIES = 10  # as in `pm.sample`
_PROBES = 9  # points around a centre; they need only tell densities that lie far apart


def check(model: Model) -> None:
    if not model.free_RVs:
        raise ValueError("the model has no free variable to sample")
    if discrete := [variable.name for variable in model.discrete_value_vars]:
        raise ValueError(
            f"GAUL needs gradients, but these variables are discrete: {', '.join(discrete)}. "
            f"Sum them out, as pymc_extras.marginalize(model, {discrete}) does, or use pm.sample."
        )


def precision(model: Model) -> AbstractContextManager:
    """The model's own, whatever JAX has been set to since PyTensor set it."""
    return jax.enable_x64(any(value.dtype == "float64" for value in model.value_vars))


def kept_names(model: Model, var_names: Any, include_transformed: bool) -> list[str]:
    """The variables that the trace is to hold."""
    known = [variable.name for variable in model.unobserved_value_vars]
    if var_names is None:
        return [name for name in known if include_transformed or not is_transformed_name(name)]
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    if not wanted or any(name not in known for name in wanted):
        raise ValueError(f"var_names is {wanted}; the model's variables are {known}")
    return wanted


def adapt(model: Model, like: Named, logdensity: LogDensityFn) -> Adapter:
    """Its values are the free variables alone, so that no other can fail and lose the draws."""
    values = graphs.named(model, graphs.variables(model, like), like)
    return Adapter("pymc", like, logdensity, values, None, {}, {})


def start(model: Model, initvals: dict | None, seed: int) -> Named:
    """PyMC's initial point, with `initvals` in place of the model's own."""
    try:
        position = _starter(model, None, is_jittered=False)(seed)
    except IndexError:
        indices.check_initial_point(model)
        raise
    if initvals:
        shapes = {name: x.shape for name, x in position.items()}
        advice = f"initvals must fit the variables, whose unconstrained shapes are {shapes}"
        try:
            position = _starter(model, initvals, is_jittered=False)(seed)
        except TypeError as error:
            raise ValueError(advice) from error
        if shapes != {name: x.shape for name, x in position.items()}:
            raise ValueError(advice)
    if outside := [name for name, x in position.items() if not np.isfinite(x).all()]:
        raise ValueError(
            f"the initial value of {', '.join(outside)} is not finite, or not inside the support. "
            "Give another in initvals."
        )
    return position


def last_position(model: Model, record: Record) -> Named:
    """Of a run's first chain, if the run has the model's variables."""
    record.template.check_shapes(_starter(model, None, is_jittered=False)(0))
    return record.template.unflatten(record.state.position[0])


def recentred(model: Model, adapted: Adapter, initvals: dict | None, seed: int) -> Named:
    """The start, with any variable that was given none at zero, if that is far better.

    PyMC starts a variable in the middle of its prior. A vague scale then multiplies the scatter of
    all the others, and warm-up takes several times as long to find the bulk.
    """
    position, rng = adapted.like, np.random.default_rng(seed)
    chosen = [rv.name for rv, value in model.rvs_to_initial_values.items() if value is not None]
    fixed = {*chosen, *_given(model, initvals)}
    far = [name for name, x in position.items() if name not in fixed and (abs(x) > RADIUS).any()]
    if not far:
        return position
    offsets = graphs.scattered(position, _PROBES, rng)
    densities = jax.jit(functools.partial(jax.lax.map, adapted.logdensity_fn))

    def level(centre: Named) -> float:
        rows = {
            k: np.concatenate([x[None], x + offsets[k]], dtype=x.dtype) for k, x in centre.items()
        }
        found = np.asarray(densities(rows))
        found = np.where(np.isfinite(found), found, -np.inf)
        return np.median(found[1:]) if found[0] > -np.inf else -np.inf

    best, dim = level(position), sum(x.size for x in position.values())
    for name in far:
        moved = position | {name: np.zeros_like(position[name])}
        if (new := level(moved)) > best + dim:  # more than the bulk of a posterior spans
            position, best = moved, new
    return position


def starts(
    model: Model, adapted: Adapter, initvals: Sequence[dict | None], seed: int, is_jittered: bool
) -> Named:
    """A row for each chain. What its `initvals` leave out is jittered, if that finds a density."""
    value_and_grad = jax.jit(jax.value_and_grad(adapted.logdensity_fn))

    def one(given: dict | None, seeds: list[int]) -> Named:
        plain = start(model, given, seeds[0])
        for position in map(_starter(model, given, is_jittered), seeds):
            if all(np.isfinite(x).all() for x in jax.tree.leaves(value_and_grad(position))):
                return position
        return plain

    seeds = np.random.default_rng(seed).integers(2**31, size=(len(initvals), _JITTER_TRIES))
    rows = list(map(one, initvals, seeds.tolist()))
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def _given(model: Model, initvals: dict | None) -> list[str]:
    free = [variable.name for variable in model.free_RVs]
    keys = [str(getattr(key, "name", key)) for key in initvals or {}]
    given = [get_untransformed_name(key) if is_transformed_name(key) else key for key in keys]
    if unknown := [name for name in given if name not in free]:
        raise ValueError(f"initvals has {unknown}; the model's free variables are {free}")
    return given


def _starter(model: Model, initvals: dict | None, is_jittered: bool) -> Any:
    free, given = {variable.name: variable for variable in model.free_RVs}, _given(model, initvals)
    jittered = {variable for name, variable in free.items() if is_jittered and name not in given}
    draw = initial_point.make_initial_point_fn(model=model, overrides=initvals, jitter_rvs=jittered)
    return lambda seed: dict(zip(free, map(np.asarray, draw(seed).values()), strict=True))
