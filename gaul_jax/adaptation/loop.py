"""The warm-up and the draws as JAX loops, for callers that may be under `jit` or `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gaul_jax.adaptation import start, steering, warmup, windows
from gaul_jax.adaptation.chains import Chains, Ensemble, Window, advance, evaluate_all
from gaul_jax.adaptation.plan import DONE, RESHAPED, Plan
from gaul_jax.adaptation.weighing import Weights
from gaul_jax.core import indices, positions, tracing
from gaul_jax.core.noise import Seed
from gaul_jax.core.types import LogDensityFn, PyTree
from gaul_jax.ensemble import devices

_KEPT = 8  # compiled programs, of tens of MB each


class Tuning(NamedTuple):
    """The warm-up between two windows."""

    chains: Chains
    plan: Plan
    weights: Weights
    gradients: Array  # so far
    memory: Any  # of whatever revises the coordinates


def trace(logdensity_fn: LogDensityFn, like: PyTree) -> tuple[tracing.Computation, list[Any]]:
    """The value and gradient at a flat position, and the arrays that they read."""
    flat = jax.ShapeDtypeStruct((positions.size(like),), positions.working_dtype(like))

    def logdensity(x: Array) -> Array:
        return logdensity_fn(positions.unflatten(x, like))

    with devices.full_precision():
        density, data = tracing.trace(functools.partial(positions.evaluate, logdensity), flat)
    indices.check(density, data)
    return density, data


@functools.lru_cache(maxsize=_KEPT)
def compiled(function: Callable[..., Any], density: tracing.Computation, *static: Any) -> Any:
    """`function(logdensity_fn, *static, *inputs)`, as a function of (data, *inputs)."""

    def bound(data: list[Any], *inputs: Any) -> Any:
        return function(positions.with_gradient(functools.partial(density, data)), *static, *inputs)

    return devices.member_by_member(jax.jit(bound))


def _ids(ensemble: Ensemble) -> Array:
    return jnp.arange(ensemble.layout.particles, dtype=jnp.int32)


def begin(
    logdensity_fn: LogDensityFn,
    ensemble: Ensemble,
    how: str,
    seed: Seed,
    centres: Array,
    budget: Any,
) -> tuple[Any, Plan, Array, Array]:
    """The states, the plan, which chains have a start, and the gradients that it took.

    If a chain has none, the plan is to do nothing.
    """
    evaluate = functools.partial(evaluate_all, logdensity_fn, ensemble)
    centres, metropolis = centres[_ids(ensemble) % len(centres)], ensemble.metropolis
    found, tries = start.find(evaluate, centres, seed, how, metropolis)
    state, plan = warmup.begin(found, budget, metropolis, may_restart=how != "per_chain")
    usable = start.is_usable(state if how == "scatter" else found)
    stage = jnp.where(usable.all(), plan.stage, DONE)
    return state, plan._replace(stage=stage), usable, jnp.int32(tries)


def tune(
    logdensity_fn: LogDensityFn,
    ensemble: Ensemble,
    seed: Seed,
    state: Any,
    plan: Plan,
    revise: Callable[..., Tuning] = lambda planned, *_: planned,
    memory: Any = None,
) -> tuple[Any, Plan, Array]:
    """The states and the plan for sampling, and the gradients that they took.

    `revise(planned, chains, plan, mixing)` may hand a window back, to be closed again as RESHAPED.
    """

    def window(now: Tuning) -> Tuning:
        plan, is_new = now.plan, now.plan.stage != RESHAPED
        how = plan.settings, plan.steering, plan.window, jnp.int32(0), is_new * plan.window.length
        chains = advance(logdensity_fn, ensemble, now.chains, _ids(ensemble), seed, *how)
        spent = now.gradients + is_new * chains.totals(plan.window, jnp.int32).gradients
        state, weights, then, mixing = warmup.close_window(chains, now.weights, plan, ensemble)
        planned = Tuning(chains._replace(state=state), then, weights, spent, now.memory)
        return revise(planned, chains, plan, mixing)

    chains = Chains.around(state, windows.capacity(*state.position.shape))
    first = Tuning(chains, plan, Weights.blank(state), jnp.int32(0), memory)
    last = lax.while_loop(lambda now: now.plan.stage != DONE, window, first)
    return last.chains.state, last.plan, last.gradients


def draw(
    logdensity_fn: LogDensityFn,
    ensemble: Ensemble,
    seed: Seed,
    chains: Chains,
    plan: Plan,
    count: Any,
) -> Chains:
    """Record `count` draws, with the plan's settings frozen."""
    window = Window(plan.window.first_step, count * plan.steps_per_draw, plan.steps_per_draw)
    how = plan.settings, steering.FROZEN, window, jnp.int32(0), window.length
    return advance(logdensity_fn, ensemble, chains, _ids(ensemble), seed, *how)
