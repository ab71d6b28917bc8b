"""What a run found, whether it is long enough, and the warnings that only tempering can give."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gaul_jax.results.diagnostics import Diagnostics
from gaul_jax.results.record import Record
from gaul_jax.tempering import evidence
from gaul_jax.tempering.drawing import Run
from gaul_jax.tempering.evidence import Estimate
from gaul_jax.tempering.model import Model
from gaul_jax.tempering.rounding import Rounding
from gaul_jax.tempering.scouting import WEIGHTY

# Each pair is what a run aims for, and what it warns beyond.
_SHARE_ERROR = 0.011, 0.016  # a share is then within 0.05 by three standard errors
_EVIDENCE_ERROR = 0.04, 0.08  # and the log evidence within 0.2
_ROUND_TRIPS = 24, 12  # over all the ladders
_EFFECTIVE = 0.25  # of the draws, as an aim; `results.faults` has the limit
_GAP, _GAP_ERRORS = 0.1, 4.0  # between the two estimates of the evidence, that chance explains
# After n arrivals, a share of 3/n may be unseen, at 95% ("the rule of three"). That is two errors.
_UNSEEN = 1.5


class Findings(NamedTuple):
    by_ladder: Estimate  # of the log evidence, which does not depend on the prior's constant
    by_reference: Estimate  # which does
    round_trips: np.ndarray  # (ladder,)
    shares: np.ndarray  # (ladder, mode)
    share_errors: np.ndarray  # (mode,)
    hits: np.ndarray  # (ladder, mode): scouts and round trips that ended there, with no jump
    rounding: Rounding = Rounding()

    @classmethod
    def of(cls, run: Run, model: Model) -> "Findings":
        scans, beta = run.scans, run.ladders.rungs.beta[:-1]
        is_in = (scans.mode == np.arange(len(run.modes))[:, None, None]).astype(np.float32)
        estimates = (
            evidence.from_prior(beta, np.moveaxis(scans.likelihood, 2, 0)),
            evidence.from_reference(scans.at_reference, scans.at_posterior),
        )
        (first, first_error), (second, second_error) = estimates
        lacks_mass = first - second > _GAP_ERRORS * np.hypot(first_error, second_error)
        rounding = Rounding.of(model, run, lacks_mass)
        by_ladder, by_reference = (Estimate(x - rounding.bias, error) for x, error in estimates)
        return cls(
            by_ladder,
            by_reference,
            scans.has_arrived.sum(axis=1),
            is_in.mean(axis=2).T,
            evidence.error_of_mean(is_in),
            run.hits + np.sum(is_in * scans.has_arrived, axis=2).T,
            rounding,
        )

    @property
    def is_inconsistent(self) -> bool:
        (first, first_error), (second, second_error) = self.by_ladder, self.by_reference
        # A ladder that starts from a part of the prior comes out too high, and that is no fault.
        gap = second - first if self.rounding.cuts_prior else abs(second - first)
        return gap > _GAP + _GAP_ERRORS * np.hypot(first_error, second_error)

    @property
    def log_evidence(self) -> Estimate:
        if self.is_inconsistent:
            return self.by_ladder
        if self.rounding.cuts_prior:
            return self.by_reference
        return min(self.by_ladder, self.by_reference, key=lambda estimate: estimate.error)

    @property
    def reported(self) -> Estimate:
        """With room in its error for rounding, and for a mode that nothing has reached."""
        value, error = self.log_evidence
        unseen = _UNSEEN / (float(self.hits.sum()) + _UNSEEN)
        return Estimate(value, math.hypot(error, self.rounding.error) + unseen)

    def is_enough(self, found: Diagnostics, draws: int) -> bool:
        return bool(
            self.share_errors.max() <= _SHARE_ERROR[0]
            and self.log_evidence.error <= _EVIDENCE_ERROR[0]
            and self.round_trips.sum() >= _ROUND_TRIPS[0]
            and not np.any(np.fmin(found.ess_bulk, found.ess_tail) < _EFFECTIVE * draws)
        )


def judge(run: Run, findings: Findings, record: Record) -> list[str]:
    return [
        *_rare_modes(run, findings, record),
        *_unsettled_shares(run, findings, record),
        *_few_round_trips(findings),
        *_doubtful_evidence(findings, record),
        *_rounded(findings.rounding, record),
    ]


def unfinished(stop: BaseException, record: Record) -> str:
    cause = "" if isinstance(stop, KeyboardInterrupt) else f" by {stop!r}"
    return (
        f"The run was interrupted{cause} before it was fully judged. The draws are kept, but it "
        f"may be too short or lack a mode: check {record.advice.summary}."
    )


def _mode(run: Run, index: int, record: Record) -> str:
    """By the coordinate that sets it furthest apart from the other modes."""
    means = np.array([mode.gaussian.mean for mode in run.modes])
    distance = np.abs(means - means[index]).sum(axis=0) / run.modes[index].gaussian.sigma
    at = int(np.argmax(distance))
    scale = " on the unconstrained scale" if record.variables else ""
    return f"the mode where {record.name_of(at)} is near {means[index, at]:.3g}{scale}"


def _rare_modes(run: Run, findings: Findings, record: Record) -> Iterator[str]:
    """The ladders share the modes that they find, so agreement in the draws would hide this."""
    finders = np.sum(findings.hits > 0, axis=0)
    missed = findings.shares.mean(axis=0) * (finders < len(run.hits))
    if missed.sum() > WEIGHTY:
        worst = int(np.argmax(missed))
        yield (
            f"The ladders disagree on which modes there are: {finders[worst]} of {len(run.hits)} "
            f"found {_mode(run, worst, record)} on their own, and it has {missed[worst]:.0%} of "
            "the draws. It is too narrow to be found reliably, so others like it may be missing, "
            "and the shares and the evidence may be wrong. Narrow the prior, or compare runs "
            "that start in each mode that you suspect."
        )


def _unsettled_shares(run: Run, findings: Findings, record: Record) -> Iterator[str]:
    worst = int(np.argmax(np.nan_to_num(findings.share_errors, nan=np.inf)))
    if not findings.share_errors[worst] <= _SHARE_ERROR[1]:
        shares = ", ".join(f"{share:.2f}" for share in findings.shares[:, worst])
        yield (
            f"The ladders disagree on the share of {_mode(run, worst, record)}: they give "
            f"{shares}. Do not trust the shares. Take more draws, or narrow the prior."
        )


def _few_round_trips(findings: Findings) -> Iterator[str]:
    trips = findings.round_trips
    if trips.sum() < _ROUND_TRIPS[1] or trips.min() == 0:
        yield (
            f"The ladders made too few round trips between the prior and the posterior: "
            f"{', '.join(map(str, trips))}. Modes may be missing, and the shares and the evidence "
            "may be wrong. The prior may be improper, or far wider than the posterior. Narrow it, "
            "non-centre any hierarchy in it, or take more draws."
        )


def _doubtful_evidence(findings: Findings, record: Record) -> Iterator[str]:
    ladder, reference = findings.by_ladder, findings.by_reference
    if findings.is_inconsistent:
        yield (
            f"The prior may be improper or not normalised: its integral comes out as "
            f"exp({reference.value - ladder.value:.2f}), where it should be 1. log_evidence is "
            f"{ladder.value:.2f} ± {ladder.error:.2f}, for the prior once normalised; with the "
            f"prior as written it is {reference.value:.2f} ± {reference.error:.2f}. If the prior "
            "is normalised, the ladders have not covered it, and the shares may be wrong: "
            + ("non-centre it." if record.variables else "pass draw_prior, or non-centre it.")
        )
    elif not findings.log_evidence.error <= _EVIDENCE_ERROR[1]:
        yield (
            f"The log evidence has an error of {findings.log_evidence.error:.2g}, which may itself "
            "be too low. Take more draws, narrow the prior, or reparameterise the model."
        )


def _rounded(rounding: Rounding, record: Record) -> Iterator[str]:
    if rounding.cuts_posterior:
        yield (
            "The posterior reaches values at which the prior underflows, overflows or is lost to "
            "rounding, so a part of it may be missing from the draws and the evidence. Narrow the "
            "prior, or write it on the log scale."
        )
    if rounding.error > _EVIDENCE_ERROR[1]:
        yield (
            f"Rounding leaves an error of {rounding.error:.2g} in the log evidence, since the "
            f"model adds up large terms. More draws will not help. {record.advice.precision}."
        )
