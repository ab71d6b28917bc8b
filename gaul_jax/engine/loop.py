"""The warm-up and the draws as JAX loops, for callers that may be under `jit` or `vmap`."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gaul_jax.adaptation import start, steering, warmup, windows
from gaul_jax.adaptation.chains import Chains, Ensemble, Window
from gaul_jax.adaptation.plan import DONE, RESHAPED, Plan
from gaul_jax.adaptation.review import Mixing
from gaul_jax.adaptation.weighing import Weights
from gaul_jax.coordinates import learner
from gaul_jax.coordinates.hessian import Gradients
from gaul_jax.core import host
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core.noise import Seed
from gaul_jax.core.types import LogDensityFn
from gaul_jax.engine import gradients
from gaul_jax.engine.steps import advance
from gaul_jax.kernels.states import State


class Tuning(NamedTuple):
    """The warm-up between two windows."""

    chains: Chains
    plan: Plan
    weights: Weights
    gradients: Array  # so far
    memory: Any  # of whatever revises the coordinates


def _ids(ensemble: Ensemble) -> Array:
    return jnp.arange(ensemble.layout.particles, dtype=jnp.int32)


def begin(
    logdensity_fn: LogDensityFn,
    ensemble: Ensemble,
    how: str,
    seed: Seed,
    centres: Array,
    budget: Array,
    mapping: Coordinates | None,
) -> tuple[State, Plan, Array, Array]:
    """The states, the plan, which chains have a start, and the gradients that it took.

    If a chain has none, the plan is to do nothing.
    """
    evaluate = functools.partial(gradients.evaluate, logdensity_fn)
    centres, metropolis = centres[_ids(ensemble) % len(centres)], ensemble.metropolis
    found, tries = start.find(evaluate, centres, seed, how, metropolis)
    state, plan = learner.begin(found, budget, metropolis, how != "per_chain", mapping)
    usable = start.is_usable(state if how == "scatter" else found)
    stage = jnp.where(usable.all(), plan.stage, DONE)
    return state, plan._replace(stage=stage), usable, jnp.int32(tries)


def tune(
    logdensity_fn: LogDensityFn, ensemble: Ensemble, seed: Seed, state: State, plan: Plan
) -> tuple[State, Plan, Array]:
    """The states and the plan for sampling, and the gradients that they took.

    If the plan has coordinates they are learned, and the states are in them.
    """

    def window(now: Tuning) -> Tuning:
        plan, is_new = now.plan, now.plan.stage != RESHAPED  # or else it is only closed again
        how = plan.settings, plan.steering, plan.window, jnp.int32(0), is_new * plan.window.length
        chains = advance(logdensity_fn, ensemble, now.chains, _ids(ensemble), seed, *how)
        spent = now.gradients + is_new * chains.totals(plan.window, jnp.int32).gradients
        state, weights, then, mixing = warmup.close_window(chains, now.weights, plan, ensemble)
        planned = Tuning(chains._replace(state=state), then, weights, spent, now.memory)
        return _revised(logdensity_fn, planned, chains, plan, mixing) if now.memory else planned

    chains = Chains.around(state, windows.capacity(*state.position.shape))
    memory = plan.settings.noncentring and learner.blank(state, plan)
    first = Tuning(chains, plan, Weights.blank(state), jnp.int32(0), memory)
    last = lax.while_loop(lambda now: now.plan.stage != DONE, window, first)
    return last.chains.state, last.plan, last.gradients


def _revised(
    logdensity_fn: LogDensityFn, planned: Tuning, chains: Chains, plan: Plan, mixing: Mixing
) -> Tuning:
    """The host is called only when a fit is due."""

    def answer(rows: Array, count: Array) -> Array:
        return gradients.evaluate(logdensity_fn, rows, count).usable_gradients

    memory, is_due = learner.watch(planned.memory, chains, plan, planned.plan, mixing)
    inputs = planned._replace(memory=memory), chains.state, plan, mixing
    revised, probes = host.converse(_on_host, answer, chains.state.position[0], is_due, *inputs)
    return revised._replace(gradients=revised.gradients + probes)


def _on_host(ask: Gradients, planned: Tuning, state: State, plan: Plan, mixing: Mixing) -> Tuning:
    chains = planned.chains._replace(state=state)
    memory, revised = learner.revise(planned.memory, ask, chains, plan, planned.plan, mixing)
    chains, plan = revised or planned[:2]
    return planned._replace(chains=chains, plan=plan, memory=memory)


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
