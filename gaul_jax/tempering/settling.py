"""Chains at one β, with no swaps: they find a metric, and the Gaussian of the mode they are in."""

from typing import NamedTuple

import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix as LowRank

from gaul_jax.adaptation import metric as fisher
from gaul_jax.adaptation import step_size
from gaul_jax.adaptation.steering import Steering
from gaul_jax.tempering import evidence
from gaul_jax.tempering.ladders import Bench, History, Rungs, truncated
from gaul_jax.tempering.program import BLOCK, Slots
from gaul_jax.tempering.reference import Gaussian, Mode

# A scan draws a new momentum, so a rejection costs less than in `sample`, and the aim is lower.
TUNING = Steering(target=0.8, gain=0.25, delay=16.0, is_searching=False)
GUESS = 0.5  # a log-step, over `step_size.first`, that a whitened Gaussian accepts
STEPS = 4  # in a scan: about a quarter turn of a whitened Gaussian
GROWING = 2.0  # how far a scale may grow in a window. It is not `SETTLING`, which widens a metric.
RUNAWAY = 1e13  # beyond any model's units, and short of the metric's own limit
_MIN_SCANS, _MAX_SCANS, _POINTS_PER_DIM = 4, 32, 3  # in a window
_MAX_WINDOWS, _STEADY, _RISE = 60, 0.7, 1.0  # the last is in log-density, times 1 + √dim
_FIT_WINDOWS = 3  # the length of the last window, in ordinary ones
_MARGIN, _MARGIN_SDS = 3.0, 3.0  # of log(density / Gaussian) within a mode


def window(dim: int, slots: int) -> int:
    return int(np.clip(_POINTS_PER_DIM * dim // slots, _MIN_SCANS, _MAX_SCANS))


def _fisher(metric: LowRank, x: np.ndarray, g: np.ndarray, room: float) -> LowRank:
    x, g = (np.asarray(rows, float).reshape(-1, rows.shape[-1]) for rows in (x, g))
    x, g = fisher.whiten(metric, x, g)
    return fisher.estimate(metric, x, g, np.any(x != 0, axis=1), np.float64(room))


def _sd(metric: LowRank) -> np.ndarray:
    return metric.sigma * np.sqrt(1 + metric.U**2 @ (metric.lam - 1))


def _confined(metric: LowRank, positions: np.ndarray) -> LowRank:
    """Between hard edges the gradient says nothing of the width."""
    spread = positions.reshape(-1, positions.shape[-1]).std(axis=0, dtype=float)
    factor = np.where(spread > 0, np.minimum(fisher.MAX_OVER_SD * spread / _sd(metric), 1), 1)
    return metric._replace(sigma=metric.sigma * factor)


def remeasured(metric: LowRank, beta: float, before: Slots, after: Slots, room: float) -> LowRank:
    """From the changes over each scan's steps, which unlike the positions never span two modes."""
    moves = after.position - before.position, after.at(beta)[1] - before.at(beta)[1]
    return _confined(_fisher(metric, *moves, room), after.position)


class Settled(NamedTuple):
    rows: np.ndarray
    metric: LowRank
    is_steady: bool


def first_metric(row: np.ndarray, beta: float) -> LowRank:
    gradient = Slots.of(row).at(beta)[1].astype(float)
    return fisher.first(np.maximum(np.abs(gradient), 1)[None])  # it vanishes at a mode


def settle(bench: Bench, row: np.ndarray, beta: float, metric: LowRank) -> Settled:
    """The warm-up's search, for one block of chains from one point."""
    rows, scans = np.tile(row, (BLOCK, 1)), window(bench.dim, BLOCK)
    level, is_steady = Slots.of(row).at(beta)[0], False
    for _ in range(_MAX_WINDOWS):
        job = bench.job(Rungs.alike(beta, metric, GUESS, BLOCK), STEPS, step_size.SEARCHING)
        history = bench.ladders[0].run(job, rows, scans)
        rows, old, before, after = history.last, metric, history.before, history.after
        if np.all(before.position == after.position):
            shortening = np.exp(after.log_step[-1].mean(dtype=float) - GUESS)
            metric = metric._replace(sigma=metric.sigma * shortening)
            continue
        metric = remeasured(metric, beta, before, after, fisher.SEARCHING)
        previous, level = level, np.median(after.at(beta)[0][-1])
        change = np.abs(np.log(_sd(metric) / _sd(old))).max()
        is_steady = change < _STEADY and level - previous < _RISE * (1 + bench.dim**0.5)
        if is_steady or np.ptp(after.position[-1], axis=0).max() > RUNAWAY:
            break
    return Settled(rows, metric, bool(is_steady))


def _highest(bench: Bench, settled: Settled) -> History:
    """Chains may have fallen into several modes, so all start again from one."""
    best = settled.rows[np.argmax(Slots.of(settled.rows).at(1.0)[0])]
    job = bench.job(Rungs.alike(1.0, settled.metric, GUESS, BLOCK), STEPS, step_size.SEARCHING)
    scans = window(bench.dim, BLOCK)
    history = bench.ladders[0].run(job, np.tile(best, (BLOCK, 1)), (1 + _FIT_WINDOWS) * scans)
    return History(history.rows[scans:], history.sources[scans:])


def fit(bench: Bench, settled: Settled) -> tuple[Mode, Slots]:
    """The mode that the chains are in, and points from it."""
    points = _highest(bench, settled).after
    points = Slots(*(part.reshape(-1, *part.shape[2:]) for part in points))
    x, (logdensity, g) = points.position.astype(float), points.at(1.0)
    metric = _fisher(settled.metric, x - x.mean(axis=0), g - g.mean(axis=0), fisher.SETTLING)
    metric = truncated(_confined(metric, x))
    gaussian = Gaussian.around(x.mean(axis=0), metric)
    if not points.outside.any():  # the mean gradient is then zero, and its noise is that of x
        force = fisher.whiten(metric, x[:1], g.mean(axis=0, dtype=float)[None])[1][0]
        force += metric.U @ ((metric.lam**0.5 - 1) * (force @ metric.U))
        shifted = gaussian._replace(mean=gaussian.mean + metric.sigma * force)
        gaussian = min(gaussian, shifted, key=lambda q: np.std(logdensity - q.logdensity(x)))
    drawn = Slots.of(bench.evaluate(gaussian.draw(bench.rng, len(x))))
    excess = logdensity - gaussian.logdensity(x)
    log_mass = evidence.bridge(drawn.at(1.0)[0] - gaussian.logdensity(drawn.position), excess)[0]
    log_mass = log_mass if np.isfinite(log_mass) else excess.min()
    margin = _MARGIN + max(np.median(excess) - log_mass, 0) + _MARGIN_SDS * excess.std()
    return Mode(gaussian, log_mass, margin), points
