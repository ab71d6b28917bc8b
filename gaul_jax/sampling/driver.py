"""The loop on the host: short compiled stretches, so that Ctrl-C gets through."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from gaul_jax.adaptation import arrays, schedule, start, step_size, warmup
from gaul_jax.adaptation.chains import Chains, Ensemble, Tally, Window
from gaul_jax.ensemble import devices
from gaul_jax.sampling import programs
from gaul_jax.sampling.model import Model
from gaul_jax.sampling.programs import fetch, place, prepare
from gaul_jax.sampling.record import Draws, Record
from gaul_jax.sampling.reshaping import FunnelWatch

_SECONDS, _MAX_SECONDS = 0.25, 1.5
_AGREED_STEPS = 128  # processes must make the same calls, so they cannot go by their clocks


class Driver:
    """Runs `num_chains` chains of one model. Chains added to fill the devices are not returned."""

    def __init__(self, model: Model, num_chains: int, metropolis: bool, mesh: Mesh | None) -> None:
        self._model, self._num_chains = model, num_chains
        self._mesh = devices.choose_mesh(mesh, num_chains)
        self._ensemble = Ensemble.plan(metropolis, num_chains, model.template.dim, self._mesh)
        self._data = place(model.data, self._mesh)
        self._steps = 1 if jax.process_count() == 1 else _AGREED_STEPS  # in the next call
        self._chains: Any = None
        self._advance: Any = None
        self._overhead: float | None = None

    def warm_up(self, seeds: np.ndarray, centre: np.ndarray, budget: int, bar: Any) -> Record:
        inputs = None, self._data, seeds[0], centre, np.int32(budget)
        begin = prepare(programs.begin, self._ensemble, self._model.density, *inputs)
        chains, (plan, *_) = begin.outputs
        self._prepare_advance(chains, seeds[1], plan.settings)
        close = programs.prepare_close(self._ensemble, chains, plan)

        self._chains, (plan, spent, *evaluated) = begin(*inputs)
        self._check_start(*fetch(evaluated))
        gradients, watch = int(fetch(spent)), FunnelWatch()
        while fetch(plan.phase) != warmup.DONE:
            window = fetch(plan.window)
            self._run(seeds[1], plan.settings, plan.steering, window)
            if self._ensemble.metropolis and watch.update(self._chains, plan):
                with arrays.on_host():
                    plan = warmup.reshaped(fetch(plan), watch.noncentring)
                self._prepare_advance(self._chains, seeds[1], plan.settings)
                close = programs.prepare_close(self._ensemble, self._chains, plan)
            self._chains, (plan, spent) = close(self._chains, plan)
            gradients += int(fetch(spent).sum(dtype=np.int64))
            bar.update(int(window.length))

        plan, state, count = fetch(plan), self._state(), self._ensemble.layout.particles
        return Record(
            template=self._model.template,
            metropolis=self._ensemble.metropolis,
            model_digest=self._model.digest(),
            seed=seeds[1],
            settings=plan.settings,
            steps_per_draw=int(plan.steps_per_draw),
            warmup_steps=int(plan.window.first_step),
            is_settled=bool(plan.is_settled),
            superchains=start.SUPERCHAINS if count >= start.MIN_NESTED_CHAINS else self._num_chains,
            warmup_gradients=gradients,
            sampling_gradients=0,
            state=state,
            draws=Draws.none(state),
        )

    def restore(self, record: Record) -> None:
        count, dim = self._ensemble.layout.particles, self._model.template.dim
        state = jax.tree.map(lambda leaf: leaf[np.arange(count) % len(leaf)], record.state)
        with arrays.on_host():
            chains = Chains.around(state, schedule.records_per_window(count, dim))
        self._chains = place(chains, self._mesh, by_chain=True)
        self._prepare_advance(chains, record.seed, record.settings)

    def logdensity(self, position: np.ndarray) -> np.ndarray:
        inputs = None, self._data, position
        evaluate = prepare(programs.evaluate_once, self._ensemble, self._model.density, *inputs)
        return fetch(evaluate(*inputs)[1])

    def draw(self, record: Record, num_draws: int) -> Iterator[Record]:
        """The record again after each block of draws."""
        draws, total = record.draws.with_room_for(num_draws), record.num_draws + num_draws
        stride, capacity = record.steps_per_draw, self._chains.logdensities.shape[1]
        settings, frozen = place(self._frozen(record.settings), self._mesh)
        while (done := record.num_draws) < total:
            count = min(max(self._steps // stride, 1), capacity, total - done)
            window = Window(*map(np.int32, (record.next_step, count * stride, stride)))
            self._run(record.seed, settings, frozen, window)
            buffers = self._chains.positions, self._chains.logdensities, self._chains.tallies
            positions, logdensities, tallies = (array[:, :count] for array in fetch(buffers))
            sums = Tally(*np.moveaxis(tallies, 2, 0))
            counts = sums.divergent, sums.outside, sums.gradients
            block = Draws(positions, logdensities, sums.acceptance / stride, *counts)
            for array, new in zip(draws, block, strict=True):
                array[:, done : done + count] = new[: self._num_chains]
            record = dataclasses.replace(
                record,
                state=self._state(),
                draws=draws.first(done + count),
                sampling_gradients=record.sampling_gradients + int(sums.gradients.sum(dtype=float)),
            )
            yield record

    def _frozen(self, settings: Any) -> tuple[Any, step_size.Steering]:
        return settings, step_size.frozen(self._model.template.dtype)

    def _state(self) -> Any:
        return jax.tree.map(lambda leaf: leaf[: self._num_chains], fetch(self._chains.state))

    def _prepare_advance(self, chains: Chains, seed: np.ndarray, settings: Any) -> None:
        step = np.int32(0)
        inputs = self._data, seed, *self._frozen(settings), Window(step, step, step), step, step
        density = self._model.density
        self._advance = prepare(programs.advance, self._ensemble, density, chains, *inputs)

    def _run(self, seed: np.ndarray, settings: Any, steering: Any, window: Window) -> None:
        def timed(start: int, stop: int) -> float:
            how, began = (
                (settings, steering, window, np.int32(start), np.int32(stop)),
                time.perf_counter(),
            )
            self._chains, _ = self._advance(self._chains, self._data, seed, *how)
            self._chains.logdensities.block_until_ready()
            return time.perf_counter() - began

        if self._overhead is None:  # of copying the buffers, which for a huge model is not small
            self._advance.compiled.result()
            self._overhead = timed(0, 0)
        allowed = min(max(_SECONDS, 8 * self._overhead), _MAX_SECONDS)
        done, length = 0, int(window.length)
        while done < length:
            steps = min(self._steps, length - done)
            seconds = timed(done, done + steps)
            done += steps
            if jax.process_count() == 1:
                affordable = int(steps * allowed / max(seconds - self._overhead, seconds / 8))
                self._steps = max(1, min(affordable, 16 * self._steps))

    def _check_start(self, logdensity: np.ndarray, gradient: np.ndarray) -> None:
        """A chain with no finite start joins one that has; so if this one has none, none has."""
        if np.isfinite(logdensity) and np.isfinite(gradient).all():
            return
        template, bad = self._model.template, np.flatnonzero(~np.isfinite(gradient))
        if len(bad):
            names = ", ".join(template.name_of(index) for index in bad[:5])
            where = f"and its gradient is not finite for {names}{', …' * (len(bad) > 5)}"
        else:
            where = f"(its leaves are {', '.join(leaf.name for leaf in template.leaves[:10])})"
        raise ValueError(
            f"no start with a finite log-density and gradient was found in {start.MAX_TRIES} tries "
            f"a chain around initial_position. There the log-density is {logdensity} {where}. "
            "Start inside the support, and check the data for NaN."
        )
