"""A whole run: tune, draw until the findings are sure enough, and put them in a `Record`."""

from typing import NamedTuple

import numpy as np

from gaul_jax.adaptation import step_size
from gaul_jax.adaptation.chains import Settings
from gaul_jax.kernels.metropolis import MetropolisState
from gaul_jax.results import diagnostics
from gaul_jax.results.record import Draws, Record, Tempering
from gaul_jax.tempering import program, tuning
from gaul_jax.tempering.drawing import Run
from gaul_jax.tempering.ladders import LADDERS, Bench, truncated
from gaul_jax.tempering.program import Slots
from gaul_jax.tempering.verdict import Findings

_DOUBLINGS = 4  # a target that needs more than 16 times the least run is better reparameterised
_MAX_RESTARTS = 3  # for modes that turn up late; any after that are left to the swaps


class Outcome(NamedTuple):
    run: Run  # after Ctrl-C it may have fewer draws than were asked for
    findings: Findings | None  # None if it stopped before they were made
    stop: BaseException | None = None  # what ended it early


def run_ladders(bench: Bench, position: np.ndarray, num_draws: int) -> Outcome:
    """Once there are draws, nothing that is raised loses them."""
    ladders, atlas = tuning.begin(bench, position)
    runs = [Run(bench, tuning.finish(bench, ladders, atlas), atlas, num_draws)]
    longest, restarts = runs[0].stride << _DOUBLINGS, 0
    try:
        while True:
            (run := runs[-1]).fill()
            del runs[:-1]
            findings, draws = Findings.of(run, bench.model), Slots.of(rows := run.draws)
            found = diagnostics.diagnose_with_logdensity(draws.position, draws.at(1.0)[0], LADDERS)
            if findings.is_enough(found, LADDERS * num_draws):
                return Outcome(run, findings)
            if restarts < _MAX_RESTARTS and atlas.explore(np.concatenate(rows)):
                runs += [Run(bench, tuning.finish(bench, run.ladders, atlas), atlas, num_draws)]
                restarts += 1
            elif run.stride < longest:
                run.stride *= 2
            else:
                return Outcome(run, findings)
    except (KeyboardInterrupt, Exception) as stop:
        for run in reversed(runs):
            if run.length >= min(diagnostics.MIN_DRAWS, num_draws) * run.stride:
                return Outcome(run, None, stop)
        raise


def record_of(bench: Bench, run: Run, findings: Findings | None) -> Record:
    """The posterior's rung of each ladder is a chain."""
    model, slots, scans, steps = bench.model, Slots.of(run.draws), run.scans, run.ladders.steps
    dtype, count = model.template.dtype, slots.prior.shape[1]

    def by_draw(series: np.ndarray) -> np.ndarray:
        return series[:, : count * run.stride].reshape(LADDERS, count, -1).sum(axis=2)

    logdensity, gradient = slots.at(1.0)
    draws = Draws(
        slots.position.astype(dtype),
        logdensity.astype(model.dtype),
        (by_draw(scans.acceptance) / (steps * run.stride)).astype(np.float32),
        *(by_draw(x).astype(np.int32) for x in (scans.divergent, scans.outside, scans.gradients)),
    )
    evidence = findings.reported if findings else (np.nan, np.inf)
    last, rest = draws.position[:, -1], np.zeros(LADDERS, dtype)
    evaluated = draws.logdensity[:, -1], gradient[:, -1].astype(dtype)
    return Record(
        template=model.template,
        metropolis=True,
        model_digest=model.digest(),
        seed=bench.ladders[0].seed,
        settings=_settings(run, dtype),
        steps_per_draw=steps * run.stride,
        warmup_steps=steps * run.warmup_scans,
        is_settled=True,
        superchains=LADDERS,
        warmup_gradients=run.warmup_gradients,
        sampling_gradients=bench.gradients - run.warmup_gradients,
        state=MetropolisState._make([last, 0 * last, rest, *evaluated, rest.astype(bool)]),
        draws=draws,
        tempering=Tempering(*evidence, int(scans.has_arrived.sum())),
    )


def _settings(run: Run, dtype: np.dtype) -> Settings:
    rungs = run.ladders.rungs
    metric, scale = truncated(rungs.metrics[-2]), np.exp(rungs.log_step[-2])
    step = {name: x * scale for name, x in step_size.first(len(metric.sigma)).items()}
    floats = {
        **step,
        "friction": program.FRICTION,
        "curvature": 0.0,
        "max_energy_error": program.UNSTABLE,
    }
    return Settings(
        inverse_mass_matrix=type(metric)(*(part.astype(dtype) for part in metric)),
        retries=np.array(run.ladders.retries[1], np.int32),
        num_integration_steps=np.array(1, np.int32),
        **{name: np.array(value, dtype) for name, value in floats.items()},
    )
