"""Warnings: what was seen, on which parameter, and what to try."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gaul_jax.adaptation import windows
from gaul_jax.core.arrays import on_host
from gaul_jax.engine.template import indexed
from gaul_jax.results import faults
from gaul_jax.results.diagnostics import MIN_DRAWS, Diagnostics, diagnose
from gaul_jax.results.faults import Check, Faults
from gaul_jax.results.record import Record

_ESS_MARGIN = 2  # on the draws that are advised, since a small ESS is a noisy estimate
_APART = 1.2  # an R-hat at which the chains' means lie two thirds of their sd apart
_DEAREST = 0.99  # the quantile of cost above which draws show where the retries are
_FOR_MEDIANS = 200  # draws, which place a median within 0.1 sd


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior."""


def judge(record: Record, found: Diagnostics) -> list[str]:
    """`found` has a series for each parameter, and then one for the log-density."""
    with on_host():
        seen = faults.find(record, found := _on_own_scale(record, found))
        mixing = [*_disagreement(record, seen), *_few_effective_draws(record, found, seen.ess)]
        return [
            *_improper(record, seen),
            *_precision(record, seen.rounding),
            *(_short_warmup(record, found) if mixing else ()),
            *_divergences(record, seen),
            *_unadjusted_retries(record, seen.funnel),
            *_stuck(record, seen.stuck),
            *mixing,
        ]


def _on_own_scale(record: Record, found: Diagnostics) -> Diagnostics:
    """A doubtful coordinate is judged by the model's value for it, where that has diagnostics.

    Chains may differ in what the model ignores, such as the whole turns of an angle.
    """
    if not record.variables:
        return found
    table, first = np.array(found), 0
    is_doubtful = np.fmax(found.r_hat, found.nested_r_hat) > faults.R_HAT
    is_doubtful |= np.fmin(found.ess_bulk, found.ess_tail) < faults.ESS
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


def _disagreement(record: Record, seen: Faults) -> Iterator[str]:
    for label, (values, is_bad) in ("R-hat", seen.r_hat), ("Nested R-hat", seen.nested_r_hat):
        if is_bad.any():
            worst, names = _culprits(record, values, is_bad)
            yield f"{label} is {values[worst]:.3f} for {names}: the chains disagree. " + (
                "The posterior may have several modes, or be improper. Plot the traces, and do not "
                "pool these chains; remove the symmetry or tighten the priors, or use "
                f"{record.advice.tempering}."
                if values[worst] > _APART
                else f"They probably mix slowly. {record.advice.more_draws}."
            )
            return


def _few_effective_draws(record: Record, found: Diagnostics, ess: Check) -> Iterator[str]:
    if not ess:
        return
    chains, count, least = record.num_chains, record.num_draws, ess.value
    needed, (worst, names) = faults.needed_ess(chains), _culprits(record, -least, ess.is_bad)
    bulk, tail = np.nan_to_num([found.ess_bulk[worst], found.ess_tail[worst]])
    wanted = _ESS_MARGIN * needed * max(count, MIN_DRAWS) / max(least[worst], chains)
    seen = f"is {bulk:.0f} in the bulk and {tail:.0f} in the tails"
    if count < MIN_DRAWS:
        seen = f"is unknown, as {count} draws a chain are too few to judge"
    remedy = record.advice.this_many(wanted - count, wanted)
    yield (
        f"The effective sample size (ESS) of {names} {seen}; {needed} are needed. If no other "
        f"warning gives a cause, {remedy}. If the ESS does not grow, reparameterise the model."
    )


def short_of_target(record: Record, found: Diagnostics, target: float) -> Iterator[str]:
    with on_host():
        least = found.least_ess[:-1]
    if least.min() < target:
        yield (
            f"Sampling stopped at its limit of {record.num_draws:,} draws a chain, short of "
            f"target_ess={target:g}: {record.name_of(int(least.argmin()))} has {least.min():.0f}."
        )


def _divergences(record: Record, seen: Faults) -> Iterator[str]:
    draws = record.draws
    steps = record.num_chains * record.sampling_steps
    if seen.divergences:
        yield (
            f"{seen.divergences.value:,.0f} of {steps:,} steps were divergent, typically "
            f"{_where(record, draws.divergences > 0)}, so that region may be under-explored. "
        ) + (
            "Look there for a funnel, and non-centre it; for a gradient that is not finite; or for "
            "a jump in the density. Mark a boundary with -inf, not with a large penalty."
            if record.metropolis
            else "Use metropolis=True."
        )
    if seen.boundary_hits:
        yield (
            f"{seen.boundary_hits.value:,.0f} of {steps:,} steps left the support or were "
            f"divergent, typically {_where(record, draws.boundary_hits > 0)}. Without the "
            "Metropolis correction a boundary biases the draws. Use metropolis=True, or transform "
            "the parameter."
        )


def _unadjusted_retries(record: Record, funnel: Check) -> Iterator[str]:
    if funnel:
        spread, cost = funnel.value, record.draws.gradients / record.strides
        yield (
            f"The posterior's scale varies widely, as in a funnel: the energy has {spread:.1f} "
            f"times a Gaussian's variance, and retries cost {cost.mean():.2f} gradients a step, "
            f"most {_where(record, cost >= np.quantile(cost, _DEAREST))}. Without the Metropolis "
            "correction the draws are then biased. Use metropolis=True."
        )


def _stuck(record: Record, stuck: Check) -> Iterator[str]:
    if stuck:
        waits, longest = stuck.value, stuck.value.max()
        is_marked = np.pad(waits == longest, ((0, 0), (1, 0)))
        name = record.advice.warmup
        otherwise = f", or leave {name}=None if you set it" if name else ""
        yield (
            f"Chain {np.argmax(is_marked.any(axis=1))} was stuck for {longest:,} draws, "
            f"{_where(record, is_marked)}. The step size is too large for that region. "
            f"Reparameterise the model to widen it{otherwise}."
        )


def _improper(record: Record, seen: Faults) -> Iterator[str]:
    if seen.drift:
        reach, (worst, names) = seen.drift.value, _culprits(record, *seen.drift)
        scale = " on the unconstrained scale" if record.variables else ""
        drift = f"{names} drifts without bound, over a range of {reach[worst]:.1e}{scale}"
    elif name := next(_overflowing(record, seen.overflow), None):
        drift = f"{name} drifts as far as the largest float"
    else:
        return
    yield (
        f"The density may be improper: {drift}. Give every parameter a proper prior, and "
        f"{record.advice.sign}."
    )


def _overflowing(record: Record, overflow: Check) -> Iterator[str]:
    yield from map(record.name_of, np.flatnonzero(overflow.is_bad).tolist())
    if record.variables and record.num_draws >= MIN_DRAWS:
        for leaf in record.template.leaves:
            x = record.variables.values[leaf.name]
            size = np.maximum(x.max(axis=(0, 1)), -x.min(axis=(0, 1))).astype(float)
            yield from (
                indexed(leaf.name, (*at,)) for at in np.argwhere(size > faults.brink(x.dtype))
            )


def _short_warmup(record: Record, found: Diagnostics) -> Iterator[str]:
    if not record.is_settled and record.warmup_steps < windows.MAX_STEPS:
        slowest = _name(record, int(np.argmin(found.ess_bulk[:-1])))
        yield (
            f"Warm-up had not settled after {record.warmup_steps:,} steps, so the settings are "
            f"probably poor, most of all for {slowest}. Leave {record.advice.warmup}=None to let "
            "it choose."
        )


def _precision(record: Record, estimates: Check) -> Iterator[str]:
    for rounding, is_bad in zip(*estimates, strict=True):
        if is_bad.any():
            worst, names = _culprits(record, rounding, is_bad)
            is_level = worst == record.template.dim
            dtype = (
                record.state.logdensity if is_level else record.template.locate(worst)[0]
            ).dtype
            yield (
                f"Rounding in {dtype} is {rounding[worst]:.2g} of the scale on which {names} "
                "varies: low precision is the likely cause of any error. "
                f"{record.advice.precision}; or centre and scale the data."
            )
            return
