"""The prior's rung: its metric, and checks that the prior is proper and is what is drawn from."""

import numpy as np

from gaul_jax.sampling import diagnostics
from gaul_jax.tempering import rounding, settling
from gaul_jax.tempering.program import Slots
from gaul_jax.tempering.runner import Rungs, Runner
from gaul_jax.tempering.settling import Settled

_DRAWS, _SCANS = 2048, 4  # enough to see a scale that is wrong by a fifth
_MAX_Z = 6.0  # which chance passes once in 500 million statistics
_MAX_OUTSIDE = 0.002  # of the draws; rounding may put one on the edge


def settle(runner: Runner, row: np.ndarray) -> Settled:
    settled = settling.settle(runner, row, 0.0, settling.first_metric(row, 0.0))
    check_proper(runner, settled.rows)
    return settled


def check_proper(runner: Runner, rows: np.ndarray) -> None:
    """From chains on the prior's rung."""
    reach = np.ptp(Slots.of(rows).position.astype(float), axis=0)
    if not reach.max() < settling.RUNAWAY:
        raise ValueError(
            f"the prior is improper: {runner.model.template.name_of(int(np.argmax(reach)))} drifts "
            "without bound when the likelihood is left out. Tempering starts from the prior, and "
            "the evidence is a mean over it, so give every parameter a proper one."
        )


def keeps_sampler(runner: Runner, settled: Settled) -> bool:
    """It is not to blame for a mismatch if its draws go where the prior cannot be computed."""
    model = runner.model
    if not model.draw_prior or not (evidence := mismatch(runner, settled)):
        return bool(model.draw_prior)
    if model.is_draw_optional or rounding.reaches_limit(
        model, model.draw_prior(runner.rng, _DRAWS)
    ):
        return False
    raise ValueError(f"draw_prior does not draw from logprior_fn: {evidence}")


def mismatch(runner: Runner, settled: Settled) -> str | None:
    """What shows that `draw_prior` is not the prior's sampler. The kernel would keep its law."""
    assert runner.model.draw_prior is not None
    drawn = runner.evaluate(runner.model.draw_prior(runner.rng, _DRAWS))
    if (outside := np.mean(~np.isfinite(Slots.of(drawn).prior))) > _MAX_OUTSIDE:
        return f"logprior_fn is not finite at {outside:.1%} of its draws"
    rungs = Rungs.alike(0.0, settled.metric, settling.GUESS / 2, runner.capacity)
    job = runner.job(rungs, settling.STEPS)
    batches = drawn.reshape(-1, runner.capacity, drawn.shape[1])
    moved = np.concatenate([runner.ladders[0].run(job, rows, _SCANS).last for rows in batches])

    both = Slots.of(np.concatenate([drawn, moved]))
    distance = np.abs(both.position - np.median(both.position, axis=0))
    series = np.column_stack([both.position, distance, both.prior]).T
    scores = diagnostics.rank_normalise(series[:, None])[:, 0].T
    change = scores[_DRAWS:] - scores[:_DRAWS]
    z = np.nan_to_num(np.abs(change.sum(axis=0)) / np.sqrt(np.sum(change**2, axis=0)))
    if z.max() < _MAX_Z:
        return None
    name = runner.model.template.name_of(int(np.argmax(z[:-1])) % runner.dim)
    return f"chains that start at its draws drift away from them, most of all in {name}"
