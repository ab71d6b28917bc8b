"""What is wrong with a run, if anything. `verdict` puts it into words.

It is arithmetic in `xp`, so the record of a run may be traced.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from scipy import special

from gaul_jax.adaptation.review import energy_spread
from gaul_jax.core.arrays import switch, xp
from gaul_jax.core.points import Points, straightened
from gaul_jax.results.diagnostics import MIN_DRAWS, Diagnostics
from gaul_jax.results.record import Record

R_HAT, _ESS_PER_CHAIN, ESS = 1.01, 100, 400  # the limits of Vehtari et al. (2021)
_SPREAD_DRAWS = 500  # a chain, which give a variance to within a tenth
_MIXED = 1.05  # an R-hat that a drifting parameter never gets below
_FALSE_ALARM = 0.002  # the chance that a healthy run fails an R-hat limit, over all its series
_SLOWEST_HEALTHY = 6  # draws per effective draw; warm-up aims at three or fewer
_UNDONE = 0.004  # of unadjusted steps; fewer bias the draws no more than the step size does
_RETRIED = 1.4  # gradients for an unadjusted step; beyond it, errors near 0.1 sd were seen
_FUNNEL_SPREAD = 4.5  # centred eight schools has 6 to 8, and is biased; Student's t₃ has 1.6
_STRAIGHT_SPREAD = 1.4  # straightened funnels have under 1.1, and half hidden ones 1.9 or more
_STUCK_SHARE = 0.05  # of a chain's draws; one point with that weight moves a 5% quantile
_STUCK_DRAWS, _STUCK_STEPS = 10, 100  # a healthy chain's bunches of rejections are shorter
_RUNAWAY = 1e10  # a range far beyond any model's units, which an improper density soon covers
_BRINK = 1e-4  # of the largest float; draws that overflow holds in come far nearer than this
_COARSE = 0.1  # rounding, against the posterior's scale, that shows in the draws by itself
_SUSPECT = 0.002  # less will do to blame it for another problem, since sums add up their errors


class Check(NamedTuple):
    """What was measured, and where it is a fault. `bool` of a concrete one says if it is at all."""

    value: np.ndarray
    is_bad: np.ndarray

    def __bool__(self) -> bool:
        return bool(self.is_bad.any())


_PASSED = Check(np.zeros((), np.float32), np.zeros((), bool))


class Faults(NamedTuple):
    """The series are the parameters, and then the log-density."""

    r_hat: Check  # of each series
    nested_r_hat: Check
    ess: Check  # the lesser of bulk and tail
    divergences: Check  # their count
    boundary_hits: Check
    funnel: Check  # the spread of the energy
    stuck: Check  # at each draw but the first, for how many the chain has not moved
    drift: Check  # the range of each series
    overflow: Check  # the largest size of each parameter
    rounding: Check  # two estimates for each series, against the scale on which it varies


def are_passed(checks: Iterable[Check]) -> np.ndarray:
    return ~xp.any(xp.stack([check.is_bad.any() for check in checks]))


def find(record: Record, found: Diagnostics) -> Faults:
    mixing = *_disagreement(record, found), _few_effective_draws(record, found)
    problems = *mixing, *_failed_steps(record), _funnel(record), _stuck(record)
    rounding = _rounding(record, xp.where(are_passed(problems), _COARSE, _SUSPECT))
    return Faults(*problems, *_improper(record, found), rounding)


def _disagreement(record: Record, found: Diagnostics) -> tuple[Check, Check]:
    chains, count, series = record.num_chains, record.num_draws, len(found.r_hat)
    least = chains * max(count / _SLOWEST_HEALTHY, 1)
    effective = xp.fmax(xp.fmin(found.ess_bulk, found.ess_tail), least)

    def check(r_hat: np.ndarray, groups: int) -> Check:
        """Against 1.01, or what chance alone reaches in the worst of this many series."""
        spread = float(special.chdtri(groups - 1, _FALSE_ALARM / (2 * series))) / (groups - 1)
        return Check(r_hat, r_hat > xp.maximum(R_HAT, xp.sqrt(1 + spread * groups / effective)))

    is_telling = record.superchains == chains or count >= MIN_DRAWS * _SLOWEST_HEALTHY
    plain = check(found.r_hat, 2 * chains) if is_telling else _PASSED
    return plain, check(found.nested_r_hat, max(record.superchains, 2))


def needed_ess(chains: int) -> int:
    return min(_ESS_PER_CHAIN * chains, ESS)


def _few_effective_draws(record: Record, found: Diagnostics) -> Check:
    needed, levels = needed_ess(record.num_chains), record.draws.logdensity
    least = found.least_ess
    is_judged = not (0 < record.num_draws < MIN_DRAWS and record.num_chains >= needed)
    varies = xp.any(levels != levels[:1, :1])  # a uniform density does not
    return Check(
        least, is_judged & (least < needed) & xp.append(np.ones(len(least) - 1, bool), varies)
    )


def _failed_steps(record: Record) -> tuple[Check, Check]:
    draws = record.draws
    divergent, outside = (
        each.sum(dtype=float) for each in (draws.divergences, draws.boundary_hits)
    )
    if record.metropolis:
        return Check(divergent, divergent > 0), _PASSED
    most = _UNDONE * record.num_chains * record.sampling_steps
    return Check(divergent, divergent > most), Check(outside, outside > 0)


def _funnel(record: Record) -> Check:
    """Without Metropolis, retries hide the undone steps that would give a funnel away."""

    def measure() -> Check:
        x, levels = (a[:, :: -(-record.num_draws // _SPREAD_DRAWS)] for a in record.draws[:2])
        spread = energy_spread(levels.var(axis=1).mean(), record.template.dim)
        if mapping := record.settings.noncentring:  # the steps were taken in its coordinates
            levels = straightened(mapping, Points(x, levels, x)).logdensity
            left = energy_spread(levels.var(axis=1).mean(), record.template.dim)
            spread = xp.where(left < _STRAIGHT_SPREAD, left, xp.maximum(left, spread))
        cost = (record.draws.gradients / record.strides).mean()
        is_wide = (spread > _FUNNEL_SPREAD) & record.is_tuned  # a dropped map may have undone it
        return Check(spread.astype(np.float32), (cost > _RETRIED) | is_wide)

    if record.metropolis or record.num_draws < MIN_DRAWS:
        return _PASSED
    return switch(xp.minimum(record.settings.retries, 1), [lambda: _PASSED, measure])


def _stuck(record: Record) -> Check:
    position, logdensity = record.draws.position[:, :, 0], record.draws.logdensity
    stayed = (position[:, 1:] == position[:, :-1]) & (logdensity[:, 1:] == logdensity[:, :-1])
    number = xp.arange(1, record.num_draws)
    waits = number - xp.maximum.accumulate(xp.where(stayed, 0, number), axis=1)
    limit = max(_STUCK_SHARE * record.num_draws, _STUCK_DRAWS)
    return Check(waits, waits >= xp.maximum(limit, _STUCK_STEPS / record.steps_per_draw))


def brink(dtype: DTypeLike) -> float:
    """Overflow is a wall, before which the chains of an improper density can mix well."""
    return _BRINK * float(jnp.finfo(dtype).max)


def _improper(record: Record, found: Diagnostics) -> tuple[Check, Check]:
    if record.num_draws < MIN_DRAWS:
        return _PASSED, _PASSED
    position, leaves = record.draws.position, record.template.leaves
    high, low = position.max(axis=(0, 1)).astype(float), position.min(axis=(0, 1))
    reach, size = xp.append(high - low, 0), xp.maximum(high, -low)
    brinks = np.repeat([brink(leaf.dtype) for leaf in leaves], [leaf.size for leaf in leaves])
    return Check(reach, ~(reach < _RUNAWAY) & ~(found.r_hat < _MIXED)), Check(size, size > brinks)


def _rounding(record: Record, limit: np.ndarray) -> Check:
    """Against each conditional sd, and against one unit of log-density."""
    state, draws, leaves = record.state, record.draws, record.template.leaves
    dtypes = [*(leaf.dtype for leaf in leaves), state.logdensity.dtype]
    eps = np.repeat([float(jnp.finfo(x).eps) for x in dtypes], [*(x.size for x in leaves), 1])
    spacing = eps[:-1] * xp.abs(state.position).max(axis=0)
    sigma, basis, lam = (part.astype(float) for part in record.settings.inverse_mass_matrix)
    # Both estimate one over the conditional sd. A stuck chain spoils the second, or sits where
    # the first is zero.
    by_gradient = xp.sqrt(xp.mean((spacing * state.logdensity_grad) ** 2, axis=0))
    precision = 1 + xp.sum(basis**2 * (1 / lam - 1), axis=1)
    by_metric = spacing * xp.sqrt(xp.maximum(precision, 0)) / sigma
    # Rounding inside the function shows as a stair: other points with the value of a sloping one.
    is_stair = draws.position[:, :, 0] != state.position[:, :1]
    is_stair &= draws.logdensity == state.logdensity[:, None]
    is_stair &= state.logdensity_grad.any(axis=1, keepdims=True)
    of_level = eps[-1] * xp.abs(state.logdensity).min() + is_stair.sum() / max(is_stair.size, 1)
    rounding = xp.stack([xp.append(each, of_level) for each in (by_gradient, by_metric)])
    return Check(rounding, (eps > np.finfo(np.float64).eps) & (rounding > limit))
