"""From a start to ladders that are ready to draw: settle, climb, space the rungs, and scout."""

import numpy as np

from gaul_jax.tempering import prior, reference, schedule, scouting, settling
from gaul_jax.tempering.ladders import Bench, History
from gaul_jax.tempering.program import BLOCK, Slots
from gaul_jax.tempering.schedule import Ladders
from gaul_jax.tempering.scouting import Atlas

_NEARBY = np.logspace(-6, 1, 8 * BLOCK)  # distances at which to look for a finite start
_FIRST_SCANS, _MAX_ROUNDS = 16, 5  # rounds double in length
_NUMBERS = 2**23  # in one ladder's history, which a round keeps whole
_FILLING = 3  # scans for each rung, in which the shares of new modes spread down the ladder


def begin(bench: Bench, position: np.ndarray) -> tuple[Ladders, Atlas]:
    row = _finite_start(bench, position)
    hot = prior.settle(bench, row)
    if not prior.keeps_sampler(bench, hot):
        bench.model = bench.model._replace(draw_prior=None)
    if bench.model.draw_prior:
        hot = hot._replace(rows=bench.evaluate(bench.model.draw_prior(bench.rng, 2 * BLOCK)))
    cold = settling.settle(bench, row, 1.0, settling.first_metric(row, 1.0))
    atlas = Atlas(bench, cold)
    ladders = _spaced(bench, schedule.climb(bench, hot, cold.rows), atlas)
    bench.show("searching")
    scouting.scout(bench, ladders, atlas)
    return ladders, atlas


def finish(bench: Bench, ladders: Ladders, atlas: Atlas) -> Ladders:
    """For the modes that are now known. The last rounds change only the steps."""
    bench.show("tuning")
    ladders = _spaced(bench, _stocked(bench, ladders, atlas), atlas)
    scans = _affordable(ladders, _FIRST_SCANS * 4)
    for _ in range(-(-_FILLING * len(ladders.rungs.beta) // scans)):
        ladders = schedule.retuned(ladders, _round(bench, ladders, atlas, scans), metrics=False)
    return ladders


def _stocked(bench: Bench, ladders: Ladders, atlas: Atlas) -> Ladders:
    """Each rung takes a draw from the known modes, if that lies higher than its own state.

    A surplus in a narrow mode soon melts on the hot rungs. A shortfall would last until the ladder
    found the mode by itself, since no jump leaves a place that the reference does not cover.
    """
    rows, beta = ladders.rows, ladders.rungs.beta
    drawn = reference.draw(atlas.modes, bench.rng, len(rows) * len(beta))
    drawn = bench.evaluate(drawn).reshape(rows.shape)
    is_higher = Slots.of(drawn).at(beta)[0] > Slots.of(rows).at(beta)[0]
    return ladders._replace(rows=np.where(is_higher[..., None], drawn, rows))


def _finite_start(bench: Bench, position: np.ndarray) -> np.ndarray:
    noise = bench.rng.standard_normal((len(_NEARBY), bench.dim))
    rows = bench.evaluate(position + np.append(0, _NEARBY[1:])[:, None] * noise)
    slots = Slots.of(rows)
    if not (is_finite := np.isfinite(slots.likelihood)).any():
        name = "loglikelihood_fn" if np.isfinite(slots.prior).any() else "logprior_fn"
        raise ValueError(
            f"{name} is not finite at initial_position or anywhere near it. Start where both the "
            "prior and the likelihood are positive."
        )
    return rows[np.argmax(is_finite)]


def _affordable(ladders: Ladders, scans: int) -> int:
    return min(scans, max(_NUMBERS // ladders.rows[0].size, _FIRST_SCANS))


def _round(bench: Bench, ladders: Ladders, atlas: Atlas, scans: int) -> list[History]:
    job = ladders.job(bench, atlas.modes, settling.TUNING)
    histories = bench.each(lambda ladder, rows: ladder.run(job, rows, scans), ladders.rows)
    if not bench.model.draw_prior:
        prior.check_proper(bench, np.stack([each.rows[-1, 0] for each in histories]))
    return histories


def _spaced(bench: Bench, ladders: Ladders, atlas: Atlas) -> Ladders:
    """Rounds, until all swaps are rejected about equally often and no new mode turns up."""
    for number in range(1, _MAX_ROUNDS + 1):
        histories = _round(bench, ladders, atlas, _affordable(ladders, _FIRST_SCANS << number))
        late = np.stack([each.rows[len(each.rows) // 2 :] for each in histories])
        rates = schedule.rejections(ladders.rungs.beta[:-1], Slots.of(late).likelihood[..., :-1])
        has_grown = atlas.explore(np.concatenate(late[:, :, -2]))
        ladders = schedule.retuned(ladders, histories, metrics=True)
        ladders = schedule.respaced(ladders, rates, bench.capacity)
        if schedule.is_even(rates, bench.capacity) and not has_grown:
            break
    return ladders
