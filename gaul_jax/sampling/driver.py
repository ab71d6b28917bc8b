"""The loops over warm-up's windows and over blocks of draws. Call them `on_host`."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gaul_jax.adaptation import start, steering, step_size, warmup
from gaul_jax.adaptation.chains import Chains, Tally, Window
from gaul_jax.adaptation.plan import DONE, Plan
from gaul_jax.adaptation.weighing import Weights
from gaul_jax.coordinates import learner
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core.checks import MAX_COUNT
from gaul_jax.core.points import Points, positions_of, restored, straightened
from gaul_jax.engine.gradients import FAILURES, Evaluator, silent_callbacks
from gaul_jax.engine.programs import fetch
from gaul_jax.engine.stepper import Stepper
from gaul_jax.engine.template import Template
from gaul_jax.kernels.metropolis import MetropolisState
from gaul_jax.kernels.states import State
from gaul_jax.results.record import Draws, Record

_STRETCHES = 4  # in a block of draws, at whose end the cores wait for one another
_ATTEMPTS = 10  # at a window, by when its steps are a thousand times as short
_NAMED = 5  # parameters, in an error


def warm_up(
    stepper: Stepper,
    seeds: np.ndarray,
    centres: np.ndarray,
    how: str,
    budget: int,
    mapping: Coordinates | None,
    bar: Any,
) -> Record:
    """`centres` has a row for each chain, and `how` is the `start` of `sample`."""
    evaluator, padded = Evaluator(stepper.model), centres[np.arange(stepper.count) % len(centres)]
    state, plan = _begin(stepper, evaluator, seeds, padded, how, budget, mapping)
    gradients, memory, weights = 0, mapping and learner.blank(centres.dtype), Weights.blank(state)

    def probe(rows: np.ndarray) -> np.ndarray:
        return evaluator(rows).usable_gradients

    while plan.stage != DONE:
        chains, plan = _window(stepper, state, seeds[1], plan)
        state, weighed, then, mixing, spent = stepper.close(chains, plan, weights)
        gradients += spent
        bar.update(int(plan.window.length))
        if memory:
            memory, is_due = learner.watch(memory, stepper.count, plan, then, mixing)
            if is_due:
                memory, revised = learner.revise(memory, probe, fetch(chains), plan, mixing)
                if revised:
                    state, weighed, then, *_ = stepper.close(*revised, weights)
        plan, weights = then, weighed
        del chains  # before the next window's are made
    gradients += evaluator.count
    record = tuned(stepper.model.template, fetch(state), plan, len(centres), how, gradients)
    moved = tuple(np.flatnonzero(fetch(weights.was_moved)[: len(centres)]).tolist())
    return dataclasses.replace(
        record, model_digest=stepper.model.digest(), seed=seeds[1], moved_chains=moved
    )


def _window(stepper: Stepper, state: State, seed: np.ndarray, plan: Plan) -> tuple[Chains, Plan]:
    """Warm-up's bold steps can land where the model raises an error. It then tries again."""
    for attempt in np.arange(_ATTEMPTS, dtype=seed.dtype):
        with contextlib.suppress(*FAILURES), silent_callbacks():
            return stepper.run(state, seed + attempt, plan), plan
        plan = warmup.typed(step_size.soften(plan), state.position.dtype)
    return stepper.run(state, seed, plan), plan


def tuned(
    template: Template, straight: Any, plan: Plan, kept: int, how: str, gradients: int
) -> Record:
    """A run with no draws yet, from states in the plan's coordinates. It has no digest or seed."""
    could_learn = plan.settings.noncentring is not None
    if plan.settings.noncentring and not plan.settings.noncentring.depth:
        plan = plan.with_settings(noncentring=None)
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
        could_learn=could_learn,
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
    stepper: Stepper,
    evaluator: Evaluator,
    seeds: np.ndarray,
    centres: np.ndarray,
    how: str,
    budget: int,
    mapping: Coordinates | None,
) -> tuple[State, Plan]:
    metropolis, model = stepper.ensemble.metropolis, stepper.model
    options = budget, metropolis, how != "per_chain", mapping
    # The steps compile while the starts are sought.
    unknown = Points(centres, np.zeros(len(centres), model.dtype), np.zeros_like(centres))
    state, plan = learner.begin(start.states(unknown, seeds[0], metropolis), *options)
    stepper.prepare(state, seeds[1], plan)
    state = start.find(evaluator, centres, seeds[0], how, metropolis)[0]
    _check_start(model.template, state, how, evaluator.failure)
    return learner.begin(state, *options)


def _check_start(template: Template, state: State, how: str, failure: Exception | None) -> None:
    """A scattered chain with no finite start joins one that has."""
    usable = start.is_usable(state)
    if usable.any() if how == "scatter" else usable.all():
        return
    if failure:
        raise failure
    chain = int(np.argmin(usable))
    logdensity, gradient = state.logdensity[chain], state.logdensity_grad[chain]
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
    """The plan for the run's next draws, by the program that warmed it up."""
    window = Window(record.next_step, num_draws * record.steps_per_draw, record.steps_per_draw)
    plan = Plan(DONE, window, record.settings, steering.FROZEN, 0.0, window.stride, 0, 0, True)
    blank = Coordinates.none(record.template.dim) if record.could_learn else None
    plan = plan.with_settings(noncentring=record.settings.noncentring or blank)
    return warmup.typed(plan, record.template.dtype)


def restore(stepper: Stepper, record: Record) -> None:
    stepper.prepare(record.state, record.seed, _frozen(record, 0))


def draw(stepper: Stepper, record: Record, num_draws: int, bar: Any) -> Iterator[Record]:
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
        count = min(max(_STRETCHES * stepper.runner.stretch // stride, 1), stepper.capacity, left)
        chains = fetch(stepper.run(state, record.seed, _frozen(record, count))).first(count)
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
