"""The rungs: how many, where, and with what metrics and steps."""

from typing import NamedTuple

import numpy as np

from gaul_jax.adaptation import step_size
from gaul_jax.adaptation.retries import FIRST_LEVELS
from gaul_jax.adaptation.steering import FROZEN, Steering
from gaul_jax.tempering import settling
from gaul_jax.tempering.ladders import LADDERS, Bench, History, Job, Rungs
from gaul_jax.tempering.program import BLOCK, Slots
from gaul_jax.tempering.reference import Mode
from gaul_jax.tempering.settling import Settled

_POPULATION = 2 * BLOCK  # chains in the first climb
_CLIMB_ESS, _CLIMB_REJECTION = 0.5, 0.4  # a share of the points; and the swaps that it would reject
_GAPS = np.logspace(-36, 0, 37)  # between rungs: float32 holds no smaller one
_REFINEMENT = np.logspace(0, 1, 24, endpoint=False)
_RUNGS_PER_BARRIER = 1.7  # 2 is best (Syed et al. 2022), and the count is then rounded up
_FLOOR = 0.01  # added to each rejection rate, so that no two rungs coincide
_UNEVEN = 0.25  # by which the worst rejection rate may pass the mean
_RESCUE_COST = 100  # gradients; at a jump in the density, retries cost more and rescue nothing
_TURN, _MIN_STEPS, _MAX_STEPS = 2.2, 3, 12  # a scan's length in whitened time, and its steps


class Ladders(NamedTuple):
    """The last slot is the reference's, and copies the posterior's settings."""

    rungs: Rungs
    rows: np.ndarray  # (ladder, slot, column)
    # Only the prior's and the posterior's rungs retry, since a block waits for any retry. A state
    # that is stuck on another rung is swapped to one of these in time.
    retries: tuple[int, int] = FIRST_LEVELS, FIRST_LEVELS

    def job(self, bench: Bench, modes: list[Mode], steer: Steering = FROZEN) -> Job:
        return bench.job(self.rungs, self.steps, steer, modes=modes, retries_at_ends=self.retries)

    @property
    def steps(self) -> int:
        first = step_size.first(len(self.rungs.metrics[0].sigma))["step_size"]
        typical = first * np.exp(np.median(self.rungs.log_step))
        return int(np.clip(np.ceil(_TURN / typical), _MIN_STEPS, _MAX_STEPS))


def next_gap(likelihood: np.ndarray) -> float:
    """The longest rise in β that leaves the reweighted points half their ESS."""

    def longest(gaps: np.ndarray) -> float:
        weights = np.exp(gaps[:, None] * (likelihood - likelihood.max()))
        ess = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
        return gaps[max(np.sum(ess >= _CLIMB_ESS * len(likelihood)) - 1, 0)]

    return longest(longest(_GAPS) * _REFINEMENT)


def climb(bench: Bench, prior: Settled, fallback: np.ndarray) -> Ladders:
    """A first ladder, by a small run of sequential Monte Carlo from the prior.

    `fallback` has rows to go on from, if the likelihood is zero wherever the prior's chains went.
    """
    beta, metric, log_step = 0.0, prior.metric, settling.GUESS
    rows, stages = np.resize(prior.rows, (_POPULATION, prior.rows.shape[1])), []
    scans = settling.window(bench.dim, _POPULATION)
    while True:
        rungs = Rungs.alike(beta, metric, log_step, _POPULATION)
        job = bench.job(rungs, settling.STEPS, settling.TUNING._replace(is_searching=True))
        history = bench.ladders[0].run(job, rows, scans)
        metric = settling.remeasured(metric, beta, history.before, history.after, settling.GROWING)
        log_step = float(np.median(history.after.log_step[-1]))
        stages.append((beta, metric, log_step, history.last[:: _POPULATION // LADDERS]))
        if beta == 1:
            break
        pool = history.rows[1:].reshape(-1, rows.shape[1])
        pool = pool[np.isfinite(Slots.of(pool).likelihood)]
        pool = pool if len(pool) else fallback
        likelihood = Slots.of(pool).likelihood.astype(float)
        gap = next_gap(likelihood) if len(stages) < 2 * bench.capacity else 1
        gap = min(gap, 1 - beta)
        weights = np.exp(gap * (likelihood - likelihood.max()))
        beta = 1.0 if gap == 1 - beta else beta + gap
        rows = bench.rng.choice(pool, _POPULATION, p=weights / weights.sum())
    betas, metrics, log_steps, kept = zip(*stages, stages[-1], strict=True)
    found = Ladders(Rungs(np.array(betas), [*metrics], np.array(log_steps)), np.stack(kept, axis=1))
    return respaced(found, np.full(len(stages) - 1, _CLIMB_REJECTION), bench.capacity)


def rejections(beta: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """For each pair of neighbours, from (..., rung). No spacing helps with a zero likelihood."""
    gain = -np.diff(beta) * np.diff(likelihood.reshape(-1, len(beta)), axis=1)
    is_finite = np.isfinite(gain)
    rejected = np.where(is_finite, -np.expm1(np.minimum(gain, 0)), 0)
    return rejected.sum(axis=0) / np.maximum(is_finite.sum(axis=0), 1)


def _slots(barrier: float, capacity: int) -> int:
    return min(BLOCK * int(np.ceil((_RUNGS_PER_BARRIER * barrier + 2) / BLOCK)), capacity)


def is_even(rates: np.ndarray, capacity: int) -> bool:
    is_long_enough = _slots(rates.sum() * (1 - _UNEVEN), capacity) <= len(rates) + 2
    return is_long_enough and rates.max() < rates.mean() + _UNEVEN


def respaced(ladders: Ladders, rates: np.ndarray, capacity: int) -> Ladders:
    """Rungs at equal shares of the barrier. Each takes the settings of the nearest old one."""
    old, barrier = ladders.rungs.beta[:-1], np.append(0, np.cumsum(rates + _FLOOR))
    levels = np.linspace(0, barrier[-1], _slots(rates.sum(), capacity) - 1)
    place = np.interp(levels, barrier, np.arange(len(old)))
    # Rungs are about geometric, once they have left the prior.
    beta = np.exp(np.interp(place, np.arange(1, len(old)), np.log(old[1:]))) * np.minimum(place, 1)
    nearest = np.maximum(np.rint(place).astype(int), place > 0)
    nearest = np.append(nearest, nearest[-1])
    rungs = ladders.rungs.take(nearest)._replace(beta=np.append(beta[:-1], [1.0, 1.0]))
    return ladders._replace(rungs=rungs, rows=ladders.rows[:, nearest])


def retuned(ladders: Ladders, histories: list[History], *, metrics: bool) -> Ladders:
    """The steps that the ladders steered to, pooled; and new metrics."""
    rows, rungs = np.stack([history.last for history in histories]), ladders.rungs
    steered = [each.after.log_step[len(each.rows) // 2 :] for each in histories]
    log_step = np.mean(steered, axis=(0, 1), dtype=float)
    log_step[-1] = log_step[-2]
    if metrics:
        before = np.concatenate([each.rows_before for each in histories])
        after = np.concatenate([each.rows[1:] for each in histories])
        new = [
            settling.remeasured(
                metric, beta, Slots.of(before[:, i]), Slots.of(after[:, i]), settling.GROWING
            )
            for i, (beta, metric) in enumerate(zip(rungs.beta[:-1], rungs.metrics, strict=False))
        ]
        rungs = rungs._replace(metrics=[*new, new[-1]])
    return Ladders(rungs._replace(log_step=log_step), rows, _retries(ladders, histories))


def _retries(ladders: Ladders, histories: list[History]) -> tuple[int, int]:
    """An end gives them up when they more than double its cost, and to no purpose."""
    ends = Slots.of(np.concatenate([each.rows[1:, [0, -2]] for each in histories]))
    extra = ends.gradients.mean(axis=0) - ladders.steps
    are_kept = extra < ladders.steps + _RESCUE_COST * ends.rescued.mean(axis=0)
    hot, cold = np.multiply(ladders.retries, are_kept).tolist()
    return hot, cold
