"""Large models, beside NumPyro's NUTS, nutpie and Stan."""

import time
from pathlib import Path

import jax
import numpy as np

from experiments import plotting
from experiments.benchmarks import tables
from experiments.benchmarks.rows import Row, where
from experiments.benchmarks.tables import geometric_mean, number
from experiments.large import samplers
from experiments.large.models import CASES, PROGRAMS
from experiments.posteriors.posterior import MEAN_TOLERANCE, least_ess

_RIVALS = {"numpyro": "NumPyro", "nutpie": "nutpie"}
_SHARED = 15  # the most numbers in a variable that is compared between samplers
_STANDARD_ERRORS = 4


def jobs(seed: int) -> list[Row]:
    pairs = ((name, sampler) for name in CASES for sampler in samplers.SAMPLERS)
    usable = (pair for pair in pairs if "stan" not in pair[1] or pair[0] in PROGRAMS)
    return [{"model": name, "sampler": sampler, "seed": seed} for name, sampler in usable]


def measure(model: str, sampler: str, seed: int) -> Row:
    jax.config.update("jax_enable_x64", True)
    run = samplers.SAMPLERS[sampler](model, seed)
    began = time.perf_counter()
    draws, gradients, warnings = run()
    row: Row = {"seconds": time.perf_counter() - began, "gradients": gradients}
    flat = {name: np.reshape(x, (*x.shape[:2], -1)) for name, x in sorted(draws.items())}
    every = np.concatenate(list(flat.values()), axis=2)
    shared = np.concatenate([x for x in flat.values() if x.shape[2] <= _SHARED], axis=2)
    row |= {"dim": every.shape[2], "ess": np.nan_to_num(least_ess(every)), "warnings": warnings}
    row |= {"mean": shared.mean(axis=(0, 1)), "sd": shared.std(axis=(0, 1))}
    return row | ({"µs": samplers.stan_microseconds(model)} if sampler == "gaul_stan" else {})


def judged(rows: list[Row]) -> list[Row]:
    """A run `is_wrong` if a shared mean is far from that of the other runs of NUTS, pooled."""

    def is_wrong(row: Row) -> bool:
        same = where(rows, model=row["model"])
        if not (others := [x for x in same if x is not row and "gaul" not in x["sampler"]]):
            return False
        weights = np.array([max(x["ess"], 1) for x in others])
        mean, sd = (np.average([x[key] for x in others], 0, weights) for key in ("mean", "sd"))
        error = (1 / weights.sum() + 1 / max(row["ess"], 1)) ** 0.5
        return bool(max(abs(row["mean"] - mean) / sd) > MEAN_TOLERANCE + _STANDARD_ERRORS * error)

    return [row | {"is_wrong": is_wrong(row)} for row in rows]


def _runs(rows: list[Row], *names: str) -> dict[str, list[list[Row]]]:
    found = {model: [where(rows, model=model, sampler=name) for name in names] for model in CASES}
    return {model: runs for model, runs in found.items() if all(runs)}


def _cell(runs: list[Row]) -> str:
    """With the measured seconds too, if they were stretched."""
    measured = number(geometric_mean(row["seconds"] for row in runs))
    stretched = tables.marked(runs, tables.seconds)
    return stretched if stretched.rstrip("†‡") == measured else f"{stretched} ({measured})"


def _leads(runs: list[list[Row]]) -> list[float]:
    """Over each rival, and over the better."""
    ours, *rivals = runs
    return [tables.lead(ours, x, tables.seconds) for x in (*([each] for each in rivals), rivals)]


def _headline(by_model: dict[str, list[list[Row]]]) -> str:
    leads = {model: _leads(runs) for model, runs in by_model.items()}
    numpyro, nutpie, best = (number(geometric_mean(x)) for x in zip(*leads.values(), strict=True))
    losses = [
        f"{CASES[model].kind} ({number(1 / x[-1])} times as long)"
        for model, x in leads.items()
        if 0 < x[-1] < 1
    ]
    ours = [row for runs in by_model.values() for row in runs[0]]
    warned, wrong = (sum(bool(row[key]) for row in ours) for key in ("warnings", "is_wrong"))
    return (
        f"In geometric mean over {len(leads)} large models, NumPyro's NUTS takes **{numpyro}** "
        f"times our seconds, nutpie **{nutpie}** times, and the better of the two on each model "
        f"**{best}** times. Our losses are: {', '.join(losses) or 'none'}. Of our {len(ours)} "
        f"runs, {warned} warned and {wrong} were wrong."
    )


def _each(runs: list[list[Row]], key: str, unit: float = 1) -> str:
    return ", ".join(number(geometric_mean(max(row[key], 1) / unit for row in x)) for x in runs)


def _stan(by_model: dict[str, list[list[Row]]]) -> str:
    lines, leads = [], [_leads(runs)[0] for runs in by_model.values()]
    for (model, runs), lead in zip(by_model.items(), leads, strict=True):
        alone, called = np.min([row["µs"] for row in runs[0]], axis=0)
        costs = _each(runs, "gradients", 1000), number(alone), number(called - alone)
        lines.append([model, *map(_cell, runs), number(lead), *costs])
    header = ["Model", "Seconds: ours", "Stan's NUTS", "Lead", "Thousands of gradients"]
    lines.append(["Geometric mean", "", "", f"**{number(geometric_mean(leads))}**", "", "", ""])
    return tables.markdown([*header, "A gradient, µs", "Added by the call, µs"], lines)


def report(rows: list[Row]) -> dict[str, str]:
    rows = judged(rows)
    by_model = _runs(rows, "gaul", *_RIVALS)
    lines = [
        [
            *(model, CASES[model].kind, f"{runs[0][0]['dim']:,}", *map(_cell, runs)),
            *(number(_leads(runs)[-1]), _each(runs, "ess"), _each(runs, "gradients", 1000)),
        ]
        for model, runs in by_model.items()
    ]
    header = ["Model", "Kind", "Dimension", "Seconds: ours", *_RIVALS.values(), "Lead", "ESS"]
    return {
        "headline": _headline(by_model),
        "large": tables.markdown([*header, "Thousands of gradients"], lines),
        "stan": _stan(_runs(rows, "gaul_stan", "stan")),
    }


def plot(rows: list[Row], figures: Path) -> None:
    by_model = _runs(rows, "gaul", *_RIVALS)
    axes = (figure := plotting.new_figure(3.3)).subplots()
    styles = {"gaul-jax": "metropolis", "NumPyro's NUTS": "nuts", "nutpie": "overdamped"}
    for index, (label, style) in enumerate(styles.items()):
        values = [geometric_mean(map(tables.seconds, runs[index])) for runs in by_model.values()]
        heights, colour = np.arange(len(values)) + 0.27 * (index - 1), plotting.COLOURS[style]
        bars = axes.barh(heights, values, 0.25, color=colour, label=label)
        axes.bar_label(bars, list(map(number, values)), padding=2, fontsize="small")
    labels = [f"{CASES[k].kind}\n{k}, d = {runs[0][0]['dim']:,}" for k, runs in by_model.items()]
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xscale="log", xlabel="seconds on one core, from the model to an ESS of 400 or more")
    axes.set_xlim(left=10)
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3)
    plotting.save_figure(figure, figures / "large.png")
