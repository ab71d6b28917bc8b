"""The loop over warm-up's windows, which can be saved after any and picked up. Run it `on_host`."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from gaul_jax.adaptation import start, step_size, warmup
from gaul_jax.adaptation.chains import Chains
from gaul_jax.adaptation.plan import AUTOMATIC, DONE, Plan
from gaul_jax.adaptation.weighing import Weights
from gaul_jax.coordinates import learner
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core import tracing
from gaul_jax.core.points import Points
from gaul_jax.engine.gradients import FAILURES, Evaluator, silent_callbacks
from gaul_jax.engine.programs import fetch
from gaul_jax.engine.stepper import Stepper
from gaul_jax.engine.template import Template
from gaul_jax.kernels.states import State
from gaul_jax.results.record import Draws, Earlier, Record
from gaul_jax.results.variables import Adapter
from gaul_jax.sampling import driver
from gaul_jax.sampling.progress import Bar

_ATTEMPTS = 10  # at a window, by when its steps are a thousand times as short
_NAMED = 5  # parameters, in an error


class Request(NamedTuple):
    """With the model, all that decides a run's draws."""

    seeds: np.ndarray
    centres: np.ndarray  # a row for each chain
    start: str
    budget: int
    mapping: Coordinates | None


class _Progress(NamedTuple):
    state: State
    plan: Plan
    weights: Weights
    memory: learner.Memory
    gradients: int

    def with_map(self, mapping: Coordinates | None) -> "_Progress":
        return self._replace(plan=self.plan.with_settings(noncentring=mapping))


class Tuner:
    """It finds the starts as it is made.

    Attributes:
        call: A digest of the model and the request. It is the same in every process.
    """

    def __init__(
        self, stepper: Stepper, request: Request, bar: Bar, adapter: Adapter | None = None
    ) -> None:
        self._stepper, self._request, self._bar = stepper, request, bar
        seeds, centres, how, budget, mapping = request
        metropolis, model = stepper.ensemble.metropolis, stepper.model
        options = budget, metropolis, how != "per_chain"
        centres = centres[np.arange(stepper.count) % len(centres)]
        self._evaluator = evaluator = Evaluator(model)
        # The steps compile while the starts are sought.
        unknown = Points(centres, np.zeros(len(centres), model.dtype), np.zeros_like(centres))
        state, plan = learner.begin(start.states(unknown, seeds[0], metropolis), *options, mapping)
        stepper.prepare(state, seeds[1], plan)
        is_refit = bool(mapping and mapping.depth)
        points, mapping, _ = learner.find_starts(
            evaluator, centres, seeds[0], how, mapping, is_refit
        )
        _check_start(model.template, points, how, evaluator.failure)
        state, plan = learner.begin(start.states(points, seeds[0], metropolis), *options, mapping)
        memory = learner.blank(centres.dtype)
        self._now = _Progress(state, plan, Weights.blank(state), memory, evaluator.count)
        self._digest = model.digest()
        # No digest sees into a callback, so that is known by what it gives at the starts.
        density = self._digest, points if model.density.calls_back else None
        layout = list(model.template.shapes.items()), metropolis, stepper.count
        source, self._adapter_seeds = (adapter.source, adapter.seeds) if adapter else ("", ())
        self.call = tracing.fingerprint([request, layout, density, source])

    def pick_up(self, saved: Record) -> None:
        """From the `record` of the same call, unless a release with another warm-up saved it."""
        leaves, structure = jax.tree.flatten(self._now.with_map(None))
        if list(map(np.shape, leaves)) == list(map(np.shape, saved.warm_up)):
            mapping, template = self._request.mapping, saved.template
            none = mapping and learner.first_map("learn", template.dim, template.dtype)
            self._now = jax.tree.unflatten(structure, saved.warm_up).with_map(
                saved.settings.noncentring or none
            )

    def windows(self) -> Iterator[None]:
        """It stops after each."""
        while self._now.plan.stage != DONE:
            self._bar.window(self._now.plan)
            self._now = self._window(*self._now)
            yield

    def _window(
        self, state: State, plan: Plan, weights: Weights, memory: learner.Memory, gradients: int
    ) -> _Progress:
        stepper, evaluator, before = self._stepper, self._evaluator, self._evaluator.count
        chains, plan = self._run(state, plan)
        state, weighed, then, mixing, spent = stepper.close(chains, plan, weights)
        if plan.settings.noncentring:
            memory, is_due = learner.watch(memory, stepper.count, plan, then, mixing)
            if is_due:
                self._bar.name("warm-up, learning coordinates")
                memory, revised = learner.revise(
                    memory, lambda x: evaluator(x).usable_gradients, fetch(chains), plan, mixing
                )
                if revised:
                    state, weighed, then, *_ = stepper.close(*revised, weights)
        memory = warmup.typed(memory, state.position.dtype)
        return _Progress(state, then, weighed, memory, gradients + spent + evaluator.count - before)

    def _run(self, state: State, plan: Plan) -> tuple[Chains, Plan]:
        """Warm-up's bold steps can land where the model raises an error. It then tries again."""
        seed, report = self._request.seeds[1], self._bar.advance
        for attempt in np.arange(_ATTEMPTS, dtype=seed.dtype):
            with contextlib.suppress(*FAILURES), silent_callbacks():
                return self._stepper.run(state, seed + attempt, plan, report), plan
            plan = warmup.typed(step_size.soften(plan), state.position.dtype)
        return self._stepper.run(state, seed, plan, report), plan

    def record(self) -> Record:
        """A run with no draws yet. Unless it `is_tuned`, it holds all that `pick_up` needs."""
        straight, plan, weights, _, gradients = now = fetch(self._now)
        mapping, kept = plan.settings.noncentring, len(self._request.centres)
        is_tuned = plan.stage == DONE
        mapping = mapping if mapping and mapping.depth else None
        if plan.is_weighing and not is_tuned:  # the chains are on loan to one chain's mode
            straight = straight._replace(**weights.parked._asdict())
        groups = start.superchains(len(straight.position))
        states = driver.states(mapping, straight, kept)
        retries = np.maximum(plan.settings.retries, 0)
        return Record(
            template=self._stepper.model.template,
            metropolis=self._stepper.ensemble.metropolis,
            model_digest=self._digest,
            seed=self._request.seeds[1],
            settings=plan.settings._replace(noncentring=mapping, retries=retries),
            steps_per_draw=int(plan.steps_per_draw),
            warmup_steps=int(plan.window.first_step),
            is_settled=bool(plan.is_settled),
            superchains=min(groups, kept) if self._request.start == "scatter" else kept,
            could_learn=self._request.mapping is not None,
            warmup_gradients=int(gradients),
            sampling_gradients=0,
            draws=Draws.none(states["state"]),
            moved_chains=tuple(np.flatnonzero(weights.was_moved[:kept]).tolist()),
            is_tuned=bool(is_tuned),
            call=self.call,
            adapter_seeds=self._adapter_seeds,
            warm_up=() if is_tuned else tuple(jax.tree.leaves(now.with_map(None))),
            **states,
        )


def _check_start(template: Template, points: Points, how: str, failure: Exception | None) -> None:
    """A scattered chain with no finite start joins one that has."""
    usable = points.is_usable
    if usable.any() if how == "scatter" else usable.all():
        return
    if failure:
        raise failure
    chain = int(np.argmin(usable))
    logdensity, gradient = points.logdensity[chain], points.logdensity_grad[chain]
    bad = np.flatnonzero(~np.isfinite(gradient))
    names = list(map(template.name_of, bad.tolist())) or list(template.shapes)
    listed = ", ".join(names[:_NAMED]) + ", …" * (len(names) > _NAMED)
    where = f"and its gradient is not finite for {listed}" if len(bad) else f"(of {listed})"
    raise start.NoStartError(
        f"{start.failure(how, chain)}. There the log-density is {logdensity} {where}. "
        "Start inside the support, and check the data for NaN."
    )


def retuned(stepper: Stepper, record: Record, bar: Bar) -> Record:
    """A run that is not tuned, with all its draws, after a warm-up from its last positions.

    A warm-up numbers its steps from 0, so it needs seeds of its own. The run keeps its seed, by
    which a checkpoint knows its file, and its next draws have step numbers beyond all it has used.
    """
    seeds = np.random.SeedSequence(record.seed.tolist()).generate_state(4).reshape(2, 2)
    wanted = "learn" if record.could_learn else None
    blank = learner.first_map(wanted, record.template.dim, record.template.dtype)
    request = Request(seeds, record.state.position, "per_chain", AUTOMATIC, blank)
    list((tuner := Tuner(stepper, request, bar)).windows())
    new, tuned = tuner.record(), ("settings", "steps_per_draw", "is_settled", "is_tuned")
    replaced = *tuned, "state", "straight", "warm_up", "call", "adapter_seeds"
    return dataclasses.replace(
        record,
        **{name: getattr(new, name) for name in replaced},
        earlier=Earlier(record.num_draws, record.steps_per_draw, float(record.settings.step_size)),
        warmup_steps=record.warmup_steps + new.warmup_steps,
        warmup_gradients=record.warmup_gradients + new.warmup_gradients,
    )
