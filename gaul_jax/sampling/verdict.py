"""Warnings: what is wrong with a run, the likely cause, and the next step."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from scipy import special

from gaul_jax.adaptation import schedule
from gaul_jax.adaptation.review import energy_spread
from gaul_jax.sampling.diagnostics import MIN_DRAWS, Diagnostics
from gaul_jax.sampling.record import Record

_ESS_PER_CHAIN = 100  # for up to four chains
_R_HAT = 1.01
_FALSE_ALARM = 0.002  # the chance that a healthy run fails an R-hat limit, over all its series
_SLOWEST_HEALTHY = 6  # draws per effective draw
_UNDONE = 0.004  # of unadjusted steps; fewer bias the draws no more than the step size does
_RETRIED = 1.4  # gradients for an unadjusted step; beyond it, errors near 0.1 sd were seen
_FUNNEL_SPREAD = 4.5  # centred eight schools has 6 to 8, and is biased; Student's t₃ has 1.6
_RUNAWAY = 1e10
_COARSE, _SUSPECT = 0.1, 0.002  # rounding, against the posterior's own scale
_MORE_DRAWS = "Take more draws with gaul_jax.resume"
_USE_FLOAT64 = 'Call jax.config.update("jax_enable_x64", True) first, and start from float64'


class SamplingWarning(UserWarning):
    """The draws of `sample` or `resume` may not represent the posterior."""


def judge(record: Record, found: Diagnostics) -> list[str]:
    """`found` has a series for each parameter, and then one for the log-density."""
    with np.errstate(all="ignore"):
        mixing = [*_disagreement(record, found), *_few_effective_draws(record, found)]
        problems = [*_divergences(record), *_unadjusted_retries(record), *_stuck(record), *mixing]
        causes = [*_improper(record, found), *_short_warmup(record)] if mixing else []
        return [*_precision(record, bool(problems)), *causes, *problems]


def _name(record: Record, index: int) -> str:
    return "the log-density" if index == record.template.dim else record.template.name_of(index)


def _culprits(record: Record, badness: np.ndarray, is_bad: np.ndarray) -> tuple[int, str]:
    """The worst series, a parameter if any is bad, and its name with a count of the others."""
    badness = np.where(is_bad, np.nan_to_num(badness, nan=np.inf), -np.inf)
    worst = int(np.argmax(badness[:-1] if is_bad[:-1].any() else badness))
    others = int(is_bad[:-1].sum()) - 1
    return worst, _name(record, worst) + (f" (and {others:,} more)" if others > 0 else "")


def _r_hat_limit(groups: int, effective_draws: np.ndarray, series: int) -> np.ndarray:
    """1.01, or what chance alone reaches in the worst of this many series."""
    spread = special.chdtri(groups - 1, _FALSE_ALARM / (2 * series)) / (groups - 1)
    return np.maximum(_R_HAT, np.sqrt(1 + spread * groups / effective_draws))


def _disagreement(record: Record, found: Diagnostics) -> Iterator[str]:
    chains, count, series = record.num_chains, record.num_draws, len(found.r_hat)
    least = chains * max(count / _SLOWEST_HEALTHY, 1)
    effective = np.fmax(np.fmin(found.ess_bulk, found.ess_tail), least)
    checks = [("Nested R-hat", found.nested_r_hat, record.superchains)]
    if record.superchains == chains or count >= 4 * _SLOWEST_HEALTHY:
        checks.insert(0, ("R-hat", found.r_hat, 2 * chains))
    for label, values, groups in checks:
        is_bad = values > _r_hat_limit(max(groups, 2), effective, series)
        if not is_bad.any():
            continue
        worst, names = _culprits(record, values, is_bad)
        advice = f"They probably mix slowly. {_MORE_DRAWS}, or reparameterise the model."
        if values[worst] > 1.2:
            advice = (
                "The posterior may have several modes, or be improper. Plot the traces, and do not "
                "pool these chains; remove the symmetry or tighten the priors, or use tempered SMC."
            )
        yield f"{label} is {values[worst]:.3f} for {names}: the chains disagree. {advice}"
        return


def _few_effective_draws(record: Record, found: Diagnostics) -> Iterator[str]:
    needed = _ESS_PER_CHAIN * min(record.num_chains, 4)
    if record.num_draws < MIN_DRAWS:
        if record.num_chains < needed or record.num_draws == 0:
            yield f"{record.num_draws} draws a chain are too few to judge by ESS. {_MORE_DRAWS}."
        return
    least = np.minimum(found.ess_bulk, found.ess_tail)
    is_bad = ~(least >= needed)
    is_bad[-1] &= np.ptp(record.draws.logdensity) > 0  # it is constant for a uniform density
    if is_bad.any():
        worst, names = _culprits(record, -least, is_bad)
        bulk, tail = np.nan_to_num([found.ess_bulk[worst], found.ess_tail[worst]])
        yield (
            f"The effective sample size (ESS) of {names} is {bulk:.0f} in the bulk and {tail:.0f} "
            f"in the tails; {needed} are needed. The run is too short for this posterior. "
            f"{_MORE_DRAWS}. If the ESS does not grow, reparameterise the model."
        )


def _most_unusual(record: Record, is_marked: np.ndarray) -> str:
    """The parameter whose marked draws lie furthest from the rest."""
    position = record.draws.position
    every = position[:, :: max(record.num_draws // 100, 1)].reshape(-1, position.shape[2])
    chain, draw = (index[:200] for index in np.nonzero(is_marked))
    marked, centre = position[chain, draw], np.median(every, axis=0)
    scale = np.median(np.abs(every - centre), axis=0)
    distance = np.nan_to_num(np.abs(np.median(marked, axis=0) - centre) / scale)
    worst = int(np.argmax(distance))
    return f"{_name(record, worst)} is near {np.median(marked[:, worst]):.3g}"


def _divergences(record: Record) -> Iterator[str]:
    draws = record.draws
    steps = draws.divergences.size * record.steps_per_draw
    count = int(draws.divergences.sum())
    if count > (0 if record.metropolis else _UNDONE * steps):
        remedy = "Reparameterise (non-centre) the model, or give it a longer num_warmup."
        yield (
            f"{count:,} of {steps:,} steps were divergent, typically where "
            f"{_most_unusual(record, draws.divergences > 0)}. The curvature there is too high for "
            "the step size, or the gradient is not finite, so that region may be under-explored. "
            + (remedy if record.metropolis else "Use metropolis=True.")
        )
    if not record.metropolis and (count := int(draws.boundary_hits.sum())):
        yield (
            f"{count:,} of {steps:,} steps left the support or were divergent, typically where "
            f"{_most_unusual(record, draws.boundary_hits > 0)}. Without the Metropolis correction "
            "a boundary biases the draws. Use metropolis=True, or transform the parameter."
        )


def _unadjusted_retries(record: Record) -> Iterator[str]:
    """Retries hide the undone steps that would otherwise give a funnel away."""
    if record.metropolis or record.settings.retries == 0 or record.num_draws < MIN_DRAWS:
        return
    cost = record.draws.gradients / record.steps_per_draw
    spread = energy_spread(record.draws.logdensity.var(axis=1).mean(), record.template.dim)
    if cost.mean() > _RETRIED or spread > _FUNNEL_SPREAD:
        yield (
            "The posterior's scale varies widely, as in a funnel: the energy has "
            f"{spread:.1f} times a Gaussian's variance, and retries cost {cost.mean():.2f} "
            "gradients a step, most where "
            f"{_most_unusual(record, cost >= np.quantile(cost, 0.99))}. Without the Metropolis "
            "correction the draws are then biased. Use metropolis=True."
        )


def _stuck(record: Record) -> Iterator[str]:
    position, logdensity = record.draws.position[:, :, 0], record.draws.logdensity
    stayed = (position[:, 1:] == position[:, :-1]) & (logdensity[:, 1:] == logdensity[:, :-1])
    number = np.arange(1, record.num_draws)
    waits = number - np.maximum.accumulate(np.where(stayed, 0, number), axis=1)
    longest = int(waits.max(initial=0))
    if longest >= max(record.num_draws // 20, 10) and longest * record.steps_per_draw >= 200:
        is_marked = np.pad(waits == longest, ((0, 0), (1, 0)))
        yield (
            f"Chain {np.argmax(is_marked.any(axis=1))} was stuck for {longest:,} draws, where "
            f"{_most_unusual(record, is_marked)}. The step size is too large for that region. "
            "Reparameterise the model, or give it a longer num_warmup."
        )


def _improper(record: Record, found: Diagnostics) -> Iterator[str]:
    if record.num_draws < MIN_DRAWS:
        return
    position = record.draws.position
    reach = np.append(position.max(axis=(0, 1)).astype(float) - position.min(axis=(0, 1)), 0)
    is_bad = ~(reach < _RUNAWAY) & ~(found.r_hat < 1.05)
    if is_bad.any():
        worst, names = _culprits(record, reach, is_bad)
        yield (
            f"The density may be improper: {names} drifts without bound, over a range of "
            f"{reach[worst]:.1e}. Give every parameter a proper prior, and check that the "
            "function returns the log-density and not its negative."
        )


def _short_warmup(record: Record) -> Iterator[str]:
    if not record.is_settled and record.warmup_steps < schedule.MAX_STEPS:
        yield (
            f"Warm-up had not settled after {record.warmup_steps:,} steps, so the settings are "
            "probably poor. Leave num_warmup=None to let it choose its own length."
        )


def _precision(record: Record, has_problems: bool) -> Iterator[str]:
    """Compare rounding with one unit of log-density, and with each conditional sd."""
    state, leaves = record.state, record.template.leaves
    eps = np.concatenate([np.full(x.size, float(jnp.finfo(x.dtype).eps)) for x in leaves])
    spacing = eps * np.abs(state.position).max(axis=0)
    of_density = np.finfo(state.logdensity.dtype).eps * np.abs(state.logdensity).min()
    is_narrow = np.append(eps > 1e-10, state.logdensity.dtype != np.float64)
    sigma, basis, lam = (np.asarray(part, float) for part in record.settings.inverse_mass_matrix)
    # Both estimate one over the conditional sd. A stuck chain spoils the second, or sits where
    # the first is zero.
    by_gradient = np.sqrt(np.mean(state.logdensity_grad.astype(float) ** 2, axis=0))
    by_metric = np.sqrt(np.maximum(1 + basis**2 @ (1 / lam - 1), 0)) / sigma
    if noncentring := record.settings.noncentring:
        by_metric = by_metric / noncentring.scale(state.position).max(axis=0)
    for stiffness in (by_gradient, by_metric):
        rounding = np.append(spacing * stiffness, of_density)
        is_bad = is_narrow & (rounding > (_SUSPECT if has_problems else _COARSE))
        if is_bad.any():
            worst, names = _culprits(record, rounding, is_bad)
            yield (
                f"Rounding in float32 or less is {rounding[worst]:.2g} of the scale on which "
                f"{names} varies: low precision is the likely cause of any error. {_USE_FLOAT64}; "
                "or centre and scale the data."
            )
            return
