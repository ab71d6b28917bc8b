"""The loop over blocks of draws. Run it `on_host`."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax

from gaul_jax.adaptation import steering, warmup
from gaul_jax.adaptation.chains import Chains, Tally, Window
from gaul_jax.adaptation.plan import DONE, Plan
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core.checks import MAX_COUNT
from gaul_jax.core.points import Points, positions_of, restored, straightened
from gaul_jax.engine.programs import fetch
from gaul_jax.engine.stepper import Stepper
from gaul_jax.kernels.states import State
from gaul_jax.results.record import Draws, Record
from gaul_jax.sampling.progress import Bar

_STRETCHES = 4  # in a block of draws, at whose end the cores wait for one another


def states(mapping: Coordinates | None, straight: State, kept: int) -> dict[str, Any]:
    """Those fields of a `Record`. Chains that only fill a block are dropped."""
    straight = jax.tree.map(lambda leaf: leaf[:kept], straight)
    return {"state": restored(mapping, straight), "straight": mapping and Points.of(straight)}


def _frozen(record: Record, num_draws: int) -> Plan:
    """The plan for the run's next draws, by the program that warmed it up."""
    window = Window(record.next_step, num_draws * record.steps_per_draw, record.steps_per_draw)
    plan = Plan(DONE, window, record.settings, steering.FROZEN, 0.0, window.stride, 0, 0, True)
    blank = Coordinates.none(record.template.dim) if record.could_learn else None
    plan = plan.with_settings(noncentring=record.settings.noncentring or blank)
    return warmup.typed(plan, record.template.dtype)


def restore(stepper: Stepper, record: Record) -> None:
    stepper.prepare(record.state, record.seed, _frozen(record, 0))


def draw(stepper: Stepper, record: Record, total: int, bar: Bar) -> Iterator[Record]:
    """The record again after each block of draws, until it has that `total`."""
    mapping, stride = record.settings.noncentring, record.steps_per_draw
    if record.next_step + (total - record.num_draws) * stride > MAX_COUNT:
        raise ValueError(f"num_draws is too large: a chain can take at most {MAX_COUNT:,} steps")
    bar.drawing(record.num_draws, total, stride)
    room = record.draws.with_room_for(total - record.num_draws)
    straight = record.straight or straightened(mapping, Points.of(record.state))
    state = record.state._replace(**straight._asdict())
    while left := total - record.num_draws:
        count = min(max(_STRETCHES * stepper.runner.stretch // stride, 1), stepper.capacity, left)
        chains = stepper.run(state, record.seed, _frozen(record, count), bar.advance)
        chains = fetch(chains).first(count)
        state, record = chains.state, _extended(record, room, chains)
        yield record


def _extended(record: Record, room: Draws, chains: Chains) -> Record:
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
        **states(mapping, chains.state, kept),
    )
