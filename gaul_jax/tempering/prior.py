"""The prior's rung: its metric, and checks that the prior is proper and is what is drawn from."""

import numpy as np

from gaul_jax.results import diagnostics
from gaul_jax.tempering import rounding, settling
from gaul_jax.tempering.ladders import Bench, Rungs
from gaul_jax.tempering.program import Slots
from gaul_jax.tempering.settling import Settled

_DRAWS, _SCANS = 2048, 4  # enough to see a scale that is wrong by a fifth
_MAX_Z = 6.0  # which chance passes once in 500 million statistics
_MAX_OUTSIDE = 0.002  # of the draws; rounding may put one on the edge


def settle(bench: Bench, row: np.ndarray) -> Settled:
    settled = settling.settle(bench, row, 0.0, settling.first_metric(row, 0.0))
    check_proper(bench, settled.rows)
    return settled


def check_proper(bench: Bench, rows: np.ndarray) -> None:
    """From chains on the prior's rung."""
    reach = np.ptp(Slots.of(rows).position.astype(float), axis=0)
    if not reach.max() < settling.RUNAWAY:
        raise ValueError(
            f"the prior is improper: {bench.model.template.name_of(int(np.argmax(reach)))} drifts "
            "without bound when the likelihood is left out. Tempering starts from the prior, and "
            "the evidence is a mean over it, so give every parameter a proper one."
        )


def keeps_sampler(bench: Bench, settled: Settled) -> bool:
    """It is not to blame for a mismatch if its draws go where the prior cannot be computed."""
    model = bench.model
    if not model.draw_prior or not (evidence := mismatch(bench, settled)):
        return bool(model.draw_prior)
    if model.is_draw_optional or rounding.reaches_limit(model, model.draw_prior(bench.rng, _DRAWS)):
        return False
    raise ValueError(f"draw_prior does not draw from logprior_fn: {evidence}")


def mismatch(bench: Bench, settled: Settled) -> str | None:
    """What shows that `draw_prior` is not the prior's sampler. The kernel would keep its law."""
    assert bench.model.draw_prior is not None
    drawn = bench.evaluate(bench.model.draw_prior(bench.rng, _DRAWS))
    if (outside := np.mean(~np.isfinite(Slots.of(drawn).prior))) > _MAX_OUTSIDE:
        return f"logprior_fn is not finite at {outside:.1%} of its draws"
    rungs = Rungs.alike(0.0, settled.metric, settling.GUESS / 2, bench.capacity)
    job = bench.job(rungs, settling.STEPS)
    batches = drawn.reshape(-1, bench.capacity, drawn.shape[1])
    moved = np.concatenate([bench.ladders[0].run(job, rows, _SCANS).last for rows in batches])

    both = Slots.of(np.concatenate([drawn, moved]))
    distance = np.abs(both.position - np.median(both.position, axis=0))
    series = np.column_stack([both.position, distance, both.prior]).T
    scores = diagnostics.rank_normalise(series[:, None])[:, 0].T
    change = scores[_DRAWS:] - scores[:_DRAWS]
    z = np.nan_to_num(np.abs(change.sum(axis=0)) / np.sqrt(np.sum(change**2, axis=0)))
    if z.max() < _MAX_Z:
        return None
    name = bench.model.template.name_of(int(np.argmax(z[:-1])) % bench.dim)
    return f"chains that start at its draws drift away from them, most of all in {name}"
