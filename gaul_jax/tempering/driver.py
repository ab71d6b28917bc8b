"""A whole run: tune, draw until the findings are sure enough, and put them in a `Record`."""

import numpy as np

from gaul_jax.adaptation import step_size
from gaul_jax.adaptation.chains import Settings
from gaul_jax.kernels.metropolis import MetropolisState
from gaul_jax.sampling import diagnostics
from gaul_jax.sampling.record import Draws, Record, Tempering
from gaul_jax.tempering import program, tuning
from gaul_jax.tempering.drawing import Run
from gaul_jax.tempering.program import Slots
from gaul_jax.tempering.runner import LADDERS, Runner, truncated
from gaul_jax.tempering.verdict import Findings

_DOUBLINGS = 4  # a target that needs more than 16 times the least run is better reparameterised
_MAX_RESTARTS = 3  # for modes that turn up late; any after that are left to the swaps


def run_ladders(runner: Runner, position: np.ndarray, num_draws: int) -> tuple[Run, Findings]:
    """After Ctrl-C the run has fewer draws than were asked for."""
    ladders, atlas = tuning.begin(runner, position)
    run = Run(runner, tuning.finish(runner, ladders, atlas), atlas, num_draws)
    longest, restarts = run.stride << _DOUBLINGS, 0
    try:
        while True:
            run.fill()
            findings, draws = Findings.of(run), Slots.of(rows := run.draws)
            found = diagnostics.diagnose_with_logdensity(draws.position, draws.at(1.0)[0], LADDERS)
            if findings.is_enough(found, LADDERS * num_draws):
                return run, findings
            if restarts < _MAX_RESTARTS and atlas.explore(np.concatenate(rows)):
                run = Run(runner, tuning.finish(runner, run.ladders, atlas), atlas, num_draws)
                restarts += 1
            elif run.stride < longest:
                run.stride *= 2
            else:
                return run, findings
    except KeyboardInterrupt:
        if run.length < diagnostics.MIN_DRAWS * run.stride:
            raise
        return run, Findings.of(run)


def record_of(runner: Runner, run: Run, findings: Findings) -> Record:
    """The posterior's rung of each ladder is a chain."""
    model, slots, scans, steps = runner.model, Slots.of(run.draws), run.scans, run.ladders.steps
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
    last, rest = draws.position[:, -1], np.zeros(LADDERS, dtype)
    evaluated = draws.logdensity[:, -1], gradient[:, -1].astype(dtype)
    return Record(
        template=model.template,
        metropolis=True,
        model_digest=model.digest(),
        seed=runner.ladders[0].seed,
        settings=_settings(run, dtype),
        steps_per_draw=steps * run.stride,
        warmup_steps=steps * run.warmup_scans,
        is_settled=True,
        superchains=LADDERS,
        warmup_gradients=run.warmup_gradients,
        sampling_gradients=runner.gradients - run.warmup_gradients,
        state=MetropolisState._make([last, 0 * last, rest, *evaluated, rest.astype(bool)]),
        draws=draws,
        tempering=Tempering(*findings.reported, int(findings.round_trips.sum())),
    )


def _settings(run: Run, dtype: np.dtype) -> Settings:
    rungs = run.ladders.rungs
    metric, scale = truncated(rungs.metrics[-2]), np.exp(rungs.log_step[-2])
    step = {name: x * scale for name, x in step_size.first(len(metric.sigma)).items()}
    floats = {**step, "friction": program.FRICTION, "curvature": 0.0, "max_energy_error": program.UNSTABLE}
    return Settings(
        inverse_mass_matrix=type(metric)(*(part.astype(dtype) for part in metric)),
        retries=np.array(run.ladders.retries[1], np.int32),
        num_integration_steps=np.array(1, np.int32),
        **{name: np.array(value, dtype) for name, value in floats.items()},
    )
