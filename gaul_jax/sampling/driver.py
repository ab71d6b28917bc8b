"""The loops over warm-up's windows and over blocks of draws. Call them `on_host`."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gaul_jax.adaptation import start, steering, warmup
from gaul_jax.adaptation.chains import Chains, Tally, Window
from gaul_jax.adaptation.plan import DONE, Plan
from gaul_jax.adaptation.weighing import Weights
from gaul_jax.coordinates import learner, stack
from gaul_jax.core.checks import MAX_COUNT
from gaul_jax.core.points import Points, positions_of, restored, straightened
from gaul_jax.kernels.metropolis import MetropolisState
from gaul_jax.sampling.model import Model
from gaul_jax.sampling.programs import fetch
from gaul_jax.sampling.record import Draws, Record
from gaul_jax.sampling.runner import Runner
from gaul_jax.sampling.template import Template

_STRETCHES = 4  # in a block of draws, at whose end the cores wait for one another
_NAMED = 5  # parameters, in an error


def warm_up(
    runner: Runner, seeds: np.ndarray, centres: np.ndarray, how: str, budget: int, bar: Any
) -> Record:
    """`centres` has a row for each chain, and `how` is the `start` of `sample`."""
    state, plan = _begin(
        runner, seeds, centres[np.arange(runner.count) % len(centres)], how, budget
    )
    gradients, memory = 0, plan.settings.noncentring and learner.blank(state, plan)
    weights = Weights.blank(state)
    while plan.stage != DONE:
        chains = runner.run(state, seeds[1], plan)
        state, weights, then, mixing, spent = runner.close(chains, plan, weights)
        gradients += spent
        bar.update(int(plan.window.length))
        if memory and learner.is_interested(plan):
            memory = learner.observe(memory, chains := fetch(chains), plan)
            memory = learner.after_restarts(memory, mixing)
            if learner.is_due(memory, plan, then, mixing):
                memory, revised = learner.revise(
                    memory, runner.gradients, chains, plan, then, mixing
                )
                if revised:
                    state, weights, then, mixing, _ = runner.close(*revised, weights)
                    memory = learner.after_restarts(memory, mixing)
        plan = then
    gradients += runner.evaluations
    record = tuned(runner.model.template, fetch(state), plan, len(centres), how, gradients)
    moved = tuple(np.flatnonzero(fetch(weights.was_moved)[: len(centres)]).tolist())
    return dataclasses.replace(
        record, model_digest=runner.model.digest(), seed=seeds[1], moved_chains=moved
    )


def tuned(
    template: Template, straight: Any, plan: Plan, kept: int, how: str, gradients: int
) -> Record:
    """A run with no draws yet, from states in the plan's coordinates. It has no digest or seed."""
    if plan.settings.noncentring and not plan.settings.noncentring.depth:
        plan = plan.with_settings(noncentring=None)
    if plan.settings.emphasis and not plan.settings.emphasis.is_used:
        plan = plan.with_settings(emphasis=None)
    groups = start.superchains(len(straight.position)) if how == "scatter" else kept
    states = _states(plan.settings.noncentring, straight, kept)
    return Record(
        template=template,
        metropolis=isinstance(straight, MetropolisState),
        model_digest="",
        seed=np.zeros(2, np.uint32),
        settings=plan.settings,
        steps_per_draw=int(plan.steps_per_draw),
        warmup_steps=int(plan.window.first_step),
        is_settled=bool(plan.is_settled),
        superchains=min(groups, kept),
        warmup_gradients=gradients,
        sampling_gradients=0,
        draws=Draws.none(states["state"]),
        **states,
    )


def _states(mapping: Any, straight: Any, kept: int) -> dict[str, Any]:
    """Chains that only fill a block are dropped."""
    straight = jax.tree.map(lambda leaf: leaf[:kept], straight)
    return {"state": restored(mapping, straight), "straight": mapping and Points.of(straight)}


def _begin(
    runner: Runner, seeds: np.ndarray, centres: np.ndarray, how: str, budget: int
) -> tuple[Any, Plan]:
    metropolis, model = runner.ensemble.metropolis, runner.model

    def begin(state: Any) -> tuple[Any, Plan]:
        state, plan = warmup.begin(state, budget, metropolis, may_restart=how != "per_chain")
        return state, stack.with_coordinates(plan, model.template.dim)

    unknown = Points(centres, np.zeros(len(centres), model.dtype), np.zeros_like(centres))
    state, plan = begin(start.states(unknown, seeds[0], metropolis))
    runner.prepare(state, seeds[1], plan)
    state = start.find(runner.evaluate, centres, seeds[0], how, metropolis)[0]
    _check_start(model, state, how)
    return begin(state)


def _check_start(model: Model, state: Any, how: str) -> None:
    """A scattered chain with no finite start joins one that has."""
    usable = start.is_usable(state)
    if usable.any() if how == "scatter" else usable.all():
        return
    chain, template = int(np.argmin(usable)), model.template
    logdensity, gradient = model.at(state.position[chain])
    bad = np.flatnonzero(~np.isfinite(gradient))
    names = [template.name_of(index) for index in bad.tolist()] or [
        leaf.name for leaf in template.leaves
    ]
    listed = ", ".join(names[:_NAMED]) + ", …" * (len(names) > _NAMED)
    where = f"and its gradient is not finite for {listed}" if len(bad) else f"(of {listed})"
    raise ValueError(
        f"{start.failure(how, chain)}. There the log-density is {logdensity} {where}. "
        "Start inside the support, and check the data for NaN."
    )


def _frozen(record: Record, num_draws: int) -> Plan:
    """The plan for the run's next draws."""
    window = Window(record.next_step, num_draws * record.steps_per_draw, record.steps_per_draw)
    plan = Plan(DONE, window, record.settings, steering.FROZEN, 0.0, window.stride, 0, 0, True)
    return stack.with_coordinates(plan, record.template.dim)


def restore(runner: Runner, record: Record) -> None:
    runner.prepare(record.state, record.seed, _frozen(record, 0))


def draw(runner: Runner, record: Record, num_draws: int, bar: Any) -> Iterator[Record]:
    """The record again after each block of draws."""
    if record.next_step + num_draws * record.steps_per_draw > MAX_COUNT:
        raise ValueError(f"num_draws is too large: a chain can take at most {MAX_COUNT:,} steps")
    bar.set_description("sampling", refresh=False)
    bar.unit = " draws"
    bar.reset(num_draws)
    room, total = record.draws.with_room_for(num_draws), record.num_draws + num_draws
    mapping, stride = record.settings.noncentring, record.steps_per_draw
    straight = record.straight or straightened(mapping, Points.of(record.state))
    state = record.state._replace(**straight._asdict())
    while left := total - record.num_draws:
        count = min(max(_STRETCHES * runner.stretch // stride, 1), runner.capacity, left)
        chains = fetch(runner.run(state, record.seed, _frozen(record, count))).first(count)
        state, record = chains.state, extended(record, room, chains)
        yield record
        bar.update(count)


def extended(record: Record, room: Draws, chains: Chains) -> Record:
    """With the records of `chains` as further draws, which are written into `room`."""
    mapping, kept = record.settings.noncentring, record.num_chains
    sums = Tally(*chains.tallies.transpose(2, 0, 1))
    block = Draws(
        *positions_of(mapping, chains.positions, chains.logdensities),
        sums.acceptance / record.steps_per_draw,
        *(sums.divergent, sums.outside, sums.gradients),
    )
    end = record.num_draws + chains.positions.shape[1]
    for array, new in zip(room, block, strict=True):
        array[:, record.num_draws : end] = new[:kept]
    return dataclasses.replace(
        record,
        draws=room.first(end),
        sampling_gradients=record.sampling_gradients + int(sums.gradients.sum(dtype=float)),
        **_states(mapping, chains.state, kept),
    )
