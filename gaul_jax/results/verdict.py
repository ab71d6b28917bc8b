"""Warnings: what was seen, on which parameter, and what to try."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from gaul_jax.adaptation import windows
from gaul_jax.adaptation.review import energy_spread
from gaul_jax.engine.template import indexed
from gaul_jax.results.diagnostics import MIN_DRAWS, Diagnostics, diagnose
from gaul_jax.results.record import Record

_SPREAD_DRAWS = 500  # a chain, which give a variance to within a tenth
_R_HAT, _ESS_PER_CHAIN, _ESS = 1.01, 100, 400  # the limits of Vehtari et al. (2021)
_ESS_MARGIN = 2  # on the draws that are advised, since a small ESS is a noisy estimate
_MIXED = 1.05  # an R-hat that a drifting parameter never gets below
_APART = 1.2  # an R-hat at which the chains' means lie two thirds of their sd apart
_FALSE_ALARM = 0.002  # the chance that a healthy run fails an R-hat limit, over all its series
_SLOWEST_HEALTHY = 6  # draws per effective draw; warm-up aims at one or two
_UNDONE = 0.004  # of unadjusted steps; fewer bias the draws no more than the step size does
_RETRIED = 1.4  # gradients for an unadjusted step; beyond it, errors near 0.1 sd were seen
_DEAREST = 0.99  # the quantile of cost above which draws show where the retries are
_FUNNEL_SPREAD = 4.5  # centred eight schools has 6 to 8, and is biased; Student's t₃ has 1.6
_STRAIGHT_SPREAD = 1.4  # straightened funnels have under 1.1, and half hidden ones 1.9 or more
_STUCK_SHARE = 0.05  # of a chain's draws; one point with that weight moves a 5% quantile
_STUCK_DRAWS, _STUCK_STEPS = 10, 200  # a healthy chain's bunches of rejections are shorter
_RUNAWAY = 1e10  # a range far beyond any model's units, which an improper density soon covers
_BRINK = 1e-4  # of the largest float; draws that overflow holds in come far nearer than this
_COARSE = 0.1  # rounding, against the posterior's scale, that shows in the draws by itself
_SUSPECT = 0.002  # less will do to blame it for another problem, since sums add up their errors
_FOR_MEDIANS = 200  # draws, which place a median within 0.1 sd


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior."""


def judge(record: Record, found: Diagnostics) -> list[str]:
    """`found` has a series for each parameter, and then one for the log-density."""
    with np.errstate(all="ignore"):
        found = _on_own_scale(record, found)
        mixing = [*_disagreement(record, found), *_few_effective_draws(record, found)]
        problems = [*_divergences(record), *_unadjusted_retries(record), *_stuck(record), *mixing]
        causes = [
            *_improper(record, found),
            *_precision(record, _SUSPECT if problems else _COARSE),
            *(_short_warmup(record, found) if mixing else ()),
        ]
        return [*causes, *problems]


def _on_own_scale(record: Record, found: Diagnostics) -> Diagnostics:
    """A doubtful coordinate is judged by the model's value for it, where that has diagnostics.

    Chains may differ in what the model ignores, such as the whole turns of an angle.
    """
    if not record.variables:
        return found
    table, first = np.array(found), 0
    is_doubtful = np.fmax(found.r_hat, found.nested_r_hat) > _R_HAT
    is_doubtful |= np.fmin(found.ess_bulk, found.ess_tail) < _ESS
    for leaf in record.template.leaves:
        indices, first = np.arange(first, first + leaf.size).reshape(leaf.shape), first + leaf.size
        own, chosen = record.variables.values[leaf.name], is_doubtful[indices]
        if own.shape[2:] == leaf.shape and chosen.any():
            again, at = np.array(diagnose(own[:, :, chosen], record.superchains)), indices[chosen]
            table[:, at] = np.where(np.isnan(again), table[:, at], again)
    return Diagnostics(*table)


def _name(record: Record, index: int) -> str:
    return "the log-density" if index == record.template.dim else record.name_of(index)


def _culprits(record: Record, badness: np.ndarray, is_bad: np.ndarray) -> tuple[int, str]:
    """The worst series, a parameter if any is bad, and its name with a count of the others."""
    badness = np.where(is_bad, np.nan_to_num(badness, nan=np.inf), -np.inf)
    worst = int(np.argmax(badness[:-1] if is_bad[:-1].any() else badness))
    others = int(is_bad[:-1].sum()) - 1
    return worst, _name(record, worst) + (f" (and {others:,} more)" if others > 0 else "")


def _where(record: Record, is_marked: np.ndarray) -> str:
    """The parameter whose marked draws lie furthest from the rest."""
    (worst,), value = _furthest(record.draws.position, is_marked)
    leaf, at = record.template.locate(worst)
    if record.variables:  # give the value on the model's own scale
        own = record.variables.values[leaf.name]
        if own.shape[2:] == leaf.shape:
            _, value = _furthest(own[:, :, *at], is_marked)
        else:
            at, value = _furthest(own, is_marked)
    return f"where {indexed(leaf.name, at)} is near {value:.3g}"


def _furthest(draws: np.ndarray, is_marked: np.ndarray) -> tuple[tuple[Any, ...], float]:
    """The entry whose marked draws are the most unusual, and their median."""
    every = np.concatenate(draws[:, :: max(draws.shape[1] // _FOR_MEDIANS, 1)])
    marked = np.median(draws[*(at[:_FOR_MEDIANS] for at in np.nonzero(is_marked))], axis=0)
    centre = np.median(every, axis=0)
    distance = np.abs(marked - centre) / np.median(np.abs(every - centre), axis=0)
    worst = np.unravel_index(np.argmax(np.nan_to_num(distance)), distance.shape)
    return worst, marked[worst]


def _r_hat_limit(groups: int, effective_draws: np.ndarray, series: int) -> np.ndarray:
    """1.01, or what chance alone reaches in the worst of this many series."""
    spread = special.chdtri(groups - 1, _FALSE_ALARM / (2 * series)) / (groups - 1)
    return np.maximum(_R_HAT, np.sqrt(1 + spread * groups / effective_draws))


def _disagreement(record: Record, found: Diagnostics) -> Iterator[str]:
    chains, count, series = record.num_chains, record.num_draws, len(found.r_hat)
    least = chains * max(count / _SLOWEST_HEALTHY, 1)
    effective = np.fmax(np.fmin(found.ess_bulk, found.ess_tail), least)
    checks = [("Nested R-hat", found.nested_r_hat, record.superchains)]
    if record.superchains == chains or count >= MIN_DRAWS * _SLOWEST_HEALTHY:
        checks.insert(0, ("R-hat", found.r_hat, 2 * chains))
    for label, values, groups in checks:
        if (is_bad := values > _r_hat_limit(max(groups, 2), effective, series)).any():
            worst, names = _culprits(record, values, is_bad)
            yield f"{label} is {values[worst]:.3f} for {names}: the chains disagree. " + (
                "The posterior may have several modes, or be improper. Plot the traces, and do not "
                "pool these chains; remove the symmetry or tighten the priors, or use "
                f"{record.advice.tempering}."
                if values[worst] > _APART
                else f"They probably mix slowly. {record.advice.more_draws}."
            )
            return


def _few_effective_draws(record: Record, found: Diagnostics) -> Iterator[str]:
    chains, count = record.num_chains, record.num_draws
    needed = min(_ESS_PER_CHAIN * chains, _ESS)
    least = np.nan_to_num(np.minimum(found.ess_bulk, found.ess_tail))
    is_bad = least < needed
    is_bad[-1] &= len(np.unique(record.draws.logdensity)) > 1  # a uniform density's is constant
    if not is_bad.any() or (0 < count < MIN_DRAWS and chains >= needed):
        return
    worst, names = _culprits(record, -least, is_bad)
    bulk, tail = np.nan_to_num([found.ess_bulk[worst], found.ess_tail[worst]])
    wanted = _ESS_MARGIN * needed * max(count, MIN_DRAWS) / max(least[worst], chains)
    seen = f"is {bulk:.0f} in the bulk and {tail:.0f} in the tails"
    if count < MIN_DRAWS:
        seen = f"is unknown, as {count} draws a chain are too few to judge"
    remedy = record.advice.this_many.format(more=wanted - count, total=wanted)
    yield (
        f"The effective sample size (ESS) of {names} {seen}; {needed} are needed. If no other "
        f"warning gives a cause, {remedy}. If the ESS does not grow, reparameterise the model."
    )


def _divergences(record: Record) -> Iterator[str]:
    draws = record.draws
    steps = draws.divergences.size * record.steps_per_draw
    if (count := draws.divergences.sum()) > (0 if record.metropolis else _UNDONE * steps):
        yield (
            f"{count:,} of {steps:,} steps were divergent, typically "
            f"{_where(record, draws.divergences > 0)}, so that region may be under-explored. "
        ) + (
            "Look there for a funnel, and non-centre it; for a gradient that is not finite; or for "
            "a jump in the density. Mark a boundary with -inf, not with a large penalty."
            if record.metropolis
            else "Use metropolis=True."
        )
    if not record.metropolis and (count := draws.boundary_hits.sum()):
        yield (
            f"{count:,} of {steps:,} steps left the support or were divergent, typically "
            f"{_where(record, draws.boundary_hits > 0)}. Without the Metropolis correction "
            "a boundary biases the draws. Use metropolis=True, or transform the parameter."
        )


def _unadjusted_retries(record: Record) -> Iterator[str]:
    """Retries hide the undone steps that would otherwise give a funnel away."""
    if record.metropolis or record.settings.retries == 0 or record.num_draws < MIN_DRAWS:
        return
    cost = record.draws.gradients / record.steps_per_draw
    x, levels = (a[:, :: -(-record.num_draws // _SPREAD_DRAWS)] for a in record.draws[:2])
    spread = energy_spread(levels.var(axis=1).mean(), record.template.dim)
    if mapping := record.settings.noncentring:  # the steps were taken in its coordinates
        levels = levels + mapping.forward(mapping.inverse(x)).log_jacobian
        left = energy_spread(levels.var(axis=1).mean(), record.template.dim)
        spread = left if left < _STRAIGHT_SPREAD else max(left, spread)
    if cost.mean() > _RETRIED or spread > _FUNNEL_SPREAD:
        yield (
            f"The posterior's scale varies widely, as in a funnel: the energy has {spread:.1f} "
            f"times a Gaussian's variance, and retries cost {cost.mean():.2f} gradients a step, "
            f"most {_where(record, cost >= np.quantile(cost, _DEAREST))}. Without the Metropolis "
            "correction the draws are then biased. Use metropolis=True."
        )


def _stuck(record: Record) -> Iterator[str]:
    position, logdensity = record.draws.position[:, :, 0], record.draws.logdensity
    stayed = (position[:, 1:] == position[:, :-1]) & (logdensity[:, 1:] == logdensity[:, :-1])
    number = np.arange(1, record.num_draws)
    waits = number - np.maximum.accumulate(np.where(stayed, 0, number), axis=1)
    limit = max(_STUCK_SHARE * record.num_draws, _STUCK_DRAWS, _STUCK_STEPS / record.steps_per_draw)
    if (longest := waits.max(initial=0)) >= limit:
        is_marked = np.pad(waits == longest, ((0, 0), (1, 0)))
        name = record.advice.warmup
        otherwise = f", or leave {name}=None if you set it" if name else ""
        yield (
            f"Chain {np.argmax(is_marked.any(axis=1))} was stuck for {longest:,} draws, "
            f"{_where(record, is_marked)}. The step size is too large for that region. "
            f"Reparameterise the model to widen it{otherwise}."
        )


def _improper(record: Record, found: Diagnostics) -> Iterator[str]:
    if record.num_draws < MIN_DRAWS:
        return
    position = record.draws.position
    reach = np.append(position.max(axis=(0, 1)).astype(float) - position.min(axis=(0, 1)), 0)
    if (is_bad := ~(reach < _RUNAWAY) & ~(found.r_hat < _MIXED)).any():
        worst, names = _culprits(record, reach, is_bad)
        scale = " on the unconstrained scale" if record.variables else ""
        seen = f"{names} drifts without bound, over a range of {reach[worst]:.1e}{scale}"
    elif name := next(_overflowing(record), None):
        seen = f"{name} drifts as far as the largest float"
    else:
        return
    yield (
        f"The density may be improper: {seen}. Give every parameter a proper prior, and "
        f"{record.advice.sign}."
    )


def _overflowing(record: Record) -> Iterator[str]:
    """Overflow is a wall, before which the chains of an improper density can mix well."""
    template = record.template
    for leaf, draws in zip(template.leaves, template.split(record.draws.position), strict=True):
        for x in [draws, record.variables.values[leaf.name]] if record.variables else [draws]:
            size = np.maximum(x.max(axis=(0, 1)), -x.min(axis=(0, 1))).astype(float)
            if (is_near := size > _BRINK * float(jnp.finfo(x.dtype).max)).any():
                yield indexed(leaf.name, tuple(np.argwhere(is_near)[0]))


def _short_warmup(record: Record, found: Diagnostics) -> Iterator[str]:
    if not record.is_settled and record.warmup_steps < windows.MAX_STEPS:
        slowest = _name(record, int(np.argmin(found.ess_bulk[:-1])))
        yield (
            f"Warm-up had not settled after {record.warmup_steps:,} steps, so the settings are "
            f"probably poor, most of all for {slowest}. Leave {record.advice.warmup}=None to let "
            "it choose."
        )


def _precision(record: Record, limit: float) -> Iterator[str]:
    """Compare rounding with each conditional sd, and with one unit of log-density."""
    state, draws, leaves = record.state, record.draws, record.template.leaves
    dtypes = [*(leaf.dtype for leaf in leaves), state.logdensity.dtype]
    eps = np.repeat([float(jnp.finfo(x).eps) for x in dtypes], [*(x.size for x in leaves), 1])
    spacing = eps * np.append(np.abs(state.position).max(axis=0), np.abs(state.logdensity).min())
    # Rounding inside the function shows as a stair: other points with the value of a sloping one.
    is_other = draws.position[:, :, 0] != state.position[:, :1]
    is_level = is_other & (draws.logdensity == state.logdensity[:, None])
    spacing[-1] += is_level[state.logdensity_grad.any(axis=1)].sum() / max(is_level.size, 1)
    sigma, basis, lam = (np.asarray(part, float) for part in record.settings.inverse_mass_matrix)
    # Both estimate one over the conditional sd. A stuck chain spoils the second, or sits where
    # the first is zero.
    by_gradient = np.sqrt(np.mean(state.logdensity_grad.astype(float) ** 2, axis=0))
    by_metric = np.sqrt(np.maximum(1 + basis**2 @ (1 / lam - 1), 0)) / sigma
    for stiffness in (by_gradient, by_metric):
        rounding = spacing * np.append(stiffness, 1)
        if (is_bad := (eps > np.finfo(np.float64).eps) & (rounding > limit)).any():
            worst, names = _culprits(record, rounding, is_bad)
            dtype = next(x for x in dtypes if float(jnp.finfo(x).eps) == eps[worst])
            yield (
                f"Rounding in {dtype} is {rounding[worst]:.2g} of the scale on which {names} "
                "varies: low precision is the likely cause of any error. "
                f"{record.advice.precision}; or centre and scale the data."
            )
            return
