"""The errors of `temper` over many seeds, and what BlackJAX's SMC would take to match them."""

import functools
import time
from collections.abc import Callable

import jax
import numpy as np

import gaul_jax as gj
from experiments.benchmarks import tables
from experiments.benchmarks.rows import Row, where
from experiments.tempering import peers
from experiments.tempering.problems import PROBLEMS, Problem

_SEEDS, _PEER_SEEDS = 8, 4
_FINEST = 0.01  # the peer is asked for no smaller error than this, whatever `temper` reached


def jobs(seed: int) -> list[Row]:
    return [{"problem": name} for name in PROBLEMS if seed == 0]


def _temper(problem: Problem, key: jax.Array) -> peers.Outcome:
    result = gj.temper(key, problem.logprior, problem.loglikelihood, problem.start)
    found = result.log_evidence, result.log_evidence_error, bool(result.warnings)
    return peers.Outcome(result.draws, None, *found)


def _runs(problem: Problem, sampler: Callable[[jax.Array], peers.Outcome], seeds: int) -> list[Row]:
    def run(seed: int) -> Row:
        began = time.perf_counter()
        draws, weights, evidence, reported, has_warned = sampler(jax.random.key(seed))
        seconds, truth = time.perf_counter() - began, problem.log_evidence
        errors = problem.share_error(draws, weights), 0 if truth is None else evidence - truth
        return {"seconds": seconds, "errors": errors, "reported": reported, "warned": has_warned}

    return list(map(run, range(seeds)))


def measure(problem: str) -> Row:
    built = PROBLEMS[problem]()
    return {
        "has_evidence": built.log_evidence is not None,
        "ours": _runs(built, functools.partial(_temper, built), _SEEDS),
        "smc": [_runs(built, each, _PEER_SEEDS) for each in peers.smc(built)],
    }


def _rms(runs: list[Row]) -> np.ndarray:
    return np.sqrt(np.mean(np.square([run["errors"] for run in runs]), axis=0))


def _compiled(runs: list[Row]) -> float:
    return float(np.mean([run["seconds"] for run in runs[1:]]))


def _seconds(row: Row) -> list[float]:
    """Ours and the peer's with compiling, and then without.

    The peer's error is taken to fall as the root of its particles' number, which favours it.
    """
    ours, settings = row["ours"], row["smc"]
    goal = np.maximum(_rms(ours), _FINEST)
    theirs = min(np.max(_rms(runs) / goal) ** 2 * _compiled(runs) for runs in settings)
    compiling = settings[0][0]["seconds"] - _compiled(settings[0])  # they share one program
    return [ours[0]["seconds"], theirs + compiling, _compiled(ours), theirs]


def _leads(row: Row) -> np.ndarray:
    """With compiling and without. As elsewhere, a run of ours that warned allows no lead."""
    ours, theirs = np.reshape(_seconds(row), (2, 2)).T
    return np.minimum(theirs / ours, 1 if any(run["warned"] for run in row["ours"]) else np.inf)


def report(rows: list[Row]) -> dict[str, str]:
    lines = []
    for row in (row for name in PROBLEMS for row in where(rows, problem=name)):
        errors = np.abs([run["errors"] for run in row["ours"]])
        (share, evidence), reported = errors.max(axis=0), [run["reported"] for run in row["ours"]]
        covered = f"{np.sum(errors[:, 1] <= 2 * np.array(reported))} of {len(errors)}"
        known = [f"{evidence:.3f}", covered] if row["has_evidence"] else ["unknown", ""]
        times = [tables.number(x) or "failed" for x in _seconds(row)]
        warned = str(sum(run["warned"] for run in row["ours"]))
        first = row["problem"].replace("_", " "), f"{share:.3f}" if share else "one mode"
        lines.append([*first, *known, warned, ", ".join(times[:2]), ", ".join(times[2:])])
    leads = map(tables.geometric_mean, np.transpose([x for x in map(_leads, rows) if x[0] > 0]))
    lines.append(["Lead, geometric mean", *[""] * 4, *(f"**{tables.number(x)}**" for x in leads)])
    header = ["Target", "Worst share error", "Worst evidence error", "Within two reported errors"]
    header += ["Warned", "Seconds: ours, SMC", "Once compiled"]
    return {"tempering": tables.markdown(header, lines)}
