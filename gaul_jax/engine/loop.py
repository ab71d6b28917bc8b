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
from gaul_jax.coordinates import learner, score, search
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core import host
from gaul_jax.core.arrays import when
from gaul_jax.core.noise import Seed
from gaul_jax.core.types import AnyArray, LogDensityFn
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
    is_refit: bool = False,
) -> tuple[State, Plan, Array, Array]:
    """The states, the plan, which chains have a start, and the gradients that it took.

    If a chain has none, the plan is to do nothing.
    """
    evaluate = functools.partial(gradients.evaluate, logdensity_fn)
    centres, metropolis = centres[_ids(ensemble) % len(centres)], ensemble.metropolis
    points, mapping, tries = learner.find_starts(evaluate, centres, seed, how, mapping, is_refit)
    found = start.states(points, seed, metropolis)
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
        reclosing = planned._replace(chains=chains, plan=plan, weights=now.weights)
        return _revised(logdensity_fn, planned, reclosing, mixing) if now.memory else planned

    chains = Chains.around(state, windows.capacity(*state.position.shape))
    memory = plan.settings.noncentring and learner.blank(state.position.dtype)
    first = Tuning(chains, plan, Weights.blank(state), jnp.int32(0), memory)
    last = lax.while_loop(lambda now: now.plan.stage != DONE, window, first)
    return last.chains.state, last.plan, last.gradients


def _revised(
    logdensity_fn: LogDensityFn, planned: Tuning, finished: Tuning, mixing: Mixing
) -> Tuning:
    """As `learner.revise`, with a callback for each of its steps. Most windows need none."""
    chains, plan = finished[:2]
    memory, is_due = learner.watch(
        planned.memory, len(chains.positions), plan, planned.plan, mixing
    )
    planned = planned._replace(memory=memory)

    def look(_: learner.Case, *args: Any) -> learner.Case:
        return learner.look(*args)

    def choose(planned: Tuning, finished: Tuning, *args: Any) -> Tuning:
        memory, revised = learner.choose(planned.memory, *finished[:2], *args)
        new = finished._replace(chains=revised[0], plan=revised[1]) if revised else planned
        return new._replace(memory=memory)

    def revise(planned: Tuning) -> Tuning:
        case = host.update(look, is_due, learner.Case.blank(chains), memory, chains, plan, mixing)
        mapping, asked = _find(logdensity_fn, case)
        new = host.update(choose, case.is_open, planned, finished, case, mapping)
        return new._replace(gradients=new.gradients + asked)

    return when(is_due, revise, planned)


def _find(logdensity_fn: LogDensityFn, case: learner.Case) -> tuple[Coordinates, Array]:
    """As `search.find`, and the gradients that it took."""

    def answer(rows: AnyArray, first: Array | int, end: Array) -> Array:
        return gradients.evaluate(logdensity_fn, rows, end, first).usable_gradients

    def refine(carry: tuple[search.Search, Array]) -> tuple[search.Search, Array]:
        found, asked = carry
        answers = answer(found.question, 0, found.wanted)
        return host.update(search.refine, found.wanted > 0, found, answers), asked + found.wanted

    x, _, g = score.split(case.points)[0]
    blank = warmup.typed(search.Search.blank(*x.shape), x.dtype)
    room = jnp.zeros((search.most_gradients(x.shape[1]), x.shape[1]), x.dtype)
    begun = host.replay(search.begin, answer, room, case.is_open, blank, x, g, case.is_draft)
    found, asked = lax.while_loop(lambda carry: carry[0].wanted > 0, refine, begun)
    return found.mapping, asked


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
