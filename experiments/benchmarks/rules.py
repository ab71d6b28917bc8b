"""Take each rule of the warm-up out in turn: `python -m experiments.benchmarks.rules`.

A rule is taken out by giving its constant a neutral value, or by dropping its part from the
schedule. Each row names the target that this hurts most.
"""

import argparse
import contextlib
import importlib
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import gaul_jax as gj
from experiments.benchmarks.tables import markdown
from experiments.posteriors import hierarchies, synthetic
from experiments.posteriors.posterior import MEAN_TOLERANCE, Posterior, Truth, cost_of_1000
from experiments.posteriors.posteriordb import SIX
from gaul_jax.adaptation import warmup
from gaul_jax.core import cache

NEVER = 1e30
_FAILED = 10.0  # a run that warns or is wrong counts as this many times the usual cost

# A name under gaul_jax, and its neutral value. None drops a part from the schedule.
RULES: dict[str, Any] = {
    "adaptation.metric._OUTLIER": NEVER,
    "adaptation.metric._WIDENING": 0.0,
    "adaptation.metric._RIDGE": 0.0,
    "adaptation.metric.SEARCHING": 1.0,
    "adaptation.metric.AT_EDGE": 1.0,
    "adaptation.mixing._NOISE_ALLOWANCE": 0.0,
    "adaptation.review._STEADY": NEVER,
    "adaptation.warmup._STILL": NEVER,
    "adaptation.review._RISE": NEVER,
    "adaptation.review._HARD_LAG": NEVER,
    "adaptation.step_size._SEARCH_ANGLE": 0.2,
    "adaptation.step_size._MAX_SHORTENING": 1.0,
    "adaptation.step_size._ROUGH_TARGET": 0.9,
    "adaptation.friction.SEARCH_FRICTION": 0.65,
    "adaptation.friction._MAX_SPREAD": 1.0,
    "adaptation.friction._MAX_WIDTH": 1.0,
    "adaptation.friction.lengthen_proposals": None,
    "adaptation.retries.FIRST_LEVELS": 0,
    "adaptation.retries._MORE_LEVELS": 0,
    "adaptation.retries._HARD_RETRY_ERROR": 6.0,
    "adaptation.weighing._NEGLIGIBLE": NEVER,
    "adaptation.restart._MAX_HEAT": NEVER,
    "adaptation.windows._MORE_POINTS": 0,
    "adaptation.windows._HIDING_THINNING": (0.7, 0.7),
    "coordinates.learner._MAX_FITS": 0,
    "coordinates.fisher._POOR": NEVER,
    "coordinates.probes.REACHES": (),
    "coordinates.probes._WALL_POWER": 0,
    "coordinates.rotation._DENSE": NEVER,
    "coordinates.scales._VARIED": NEVER,
    "coordinates.skew._LOPSIDED": NEVER,
    "adaptation.steering._MAX_CUT": 0.0,
    "adaptation.steering._EDGE_SCORE": 0.0,
    "engine.steps._LENIENT_DIM": NEVER,
    "engine.steps._LENIENT_SHARE": 0.0,
    "engine.steps._ROUNDING_ULPS": 0.0,
}
_COMPILED_IN = ("adaptation.steering", "engine.steps")


class Case(NamedTuple):
    posterior: Callable[[], Posterior]
    options: dict[str, Any] = {}  # noqa: RUF012
    learns: bool = True  # False as in `gj.warmup`


def _one(logdensity: Callable, grid: np.ndarray) -> Posterior:
    """Of one coordinate, with its truth by quadrature."""
    truth = hierarchies.by_quadrature(grid, np.asarray(jax.vmap(logdensity)(grid)))
    return Posterior(lambda x: logdensity(x[0]), 1, truth)


def _wall() -> Posterior:
    x = np.linspace(-60, 60, 100)
    counts = np.random.default_rng(0).poisson(np.exp(0.03 * x))
    return _one(lambda b: jnp.sum(counts * b * x - jnp.exp(b * x)), np.linspace(0.02, 0.04, 2001))


def _far(distance: float = 300) -> Posterior:
    sd = np.array([1e-6, 1, 1e6])
    truth = Truth.normal(sd)._replace(mean=distance * sd)
    return Posterior(lambda x: -jnp.sum((x / sd - distance) ** 2) / 2, 3, truth)


def _slanted(posterior: Posterior) -> Posterior:
    """No coordinate is then a parent, so the shape is left to the kernel."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(posterior.dim,) * 2))[0]
    functions = (lambda x, f=f: f(x @ axes) for f in (posterior.logdensity, posterior.constrain))
    return Posterior(next(functions), posterior.dim, posterior.truth, next(functions))


def _bounded(upper: float, outside: float) -> Posterior:
    grid = np.linspace(0, min(upper, 8), 4001)[1:-1]
    return _one(lambda x: jnp.where((x > 0) & (x < upper), -(x**2) / 2, outside), grid)


def _poor_mode() -> Posterior:
    grid = np.linspace(10, 30, 2001)
    return _one(lambda x: -((jnp.abs(x) - 20) ** 2) / 2 - 60 * (x < 0), grid)


CASES = {
    **{name: Case(SIX[name]) for name in ("garch", "kilpisjarvi", "diamonds")},
    "far": Case(_far),
    "wall": Case(_wall),
    "narrow box": Case(lambda: _bounded(1e-3, -np.inf)),
    "half-normal": Case(lambda: _bounded(np.inf, -np.inf)),
    "poor mode": Case(_poor_mode),
    "groups": Case(lambda: hierarchies.groups(20)),
    "autoregression": Case(lambda: hierarchies.autoregression(30)),
    "slanted groups": Case(lambda: _slanted(hierarchies.groups(8, spread=2.0))),
    "slanted banana": Case(lambda: _slanted(synthetic.banana())),
    "garch, unadjusted": Case(SIX["garch"], {"metropolis": False}),
    "diagonal 300": Case(lambda: synthetic.diagonal_gaussian(300), {"num_draws": 400}),
    "banana, plain": Case(synthetic.banana, learns=False),
    "groups, plain": Case(lambda: hierarchies.groups(8, spread=1.5), learns=False),
    "schools, plain, unadjusted": Case(SIX["eight_schools"], {"metropolis": False}, learns=False),
    "diamonds, one chain": Case(SIX["diamonds"], {"num_chains": 1, "num_draws": 4000}),
    "heavy tails": Case(
        lambda: _one(lambda x: -2 * jnp.log1p(x**2 / 3), np.linspace(-300, 300, 60001))
    ),
}
# Too slow for every rule; give them by name.
MORE_CASES = {
    "funnel, plain": Case(lambda: hierarchies.groups(8), learns=False),
    "diagonal 10000": Case(lambda: synthetic.diagonal_gaussian(10_000)),
    "very far": Case(lambda: _far(1e9)),
}


@contextlib.contextmanager
def without(rule: str) -> Iterator[None]:
    path, _, name = f"gaul_jax.{rule}".rpartition(".")
    module, neutral = importlib.import_module(path), RULES[rule]
    if neutral is None:
        part, module, name = getattr(module, name), warmup, "SCHEDULE"
        neutral = [
            s._replace(parts=tuple(p for p in s.parts if p is not part)) for s in warmup.SCHEDULE
        ]
    is_compiled_in = rule.startswith(_COMPILED_IN)
    with mock.patch.object(module, name, neutral), contextlib.ExitStack() as stack:
        if is_compiled_in:
            cache.clear()
            stack.callback(cache.clear)
        yield


def costs(posterior: Posterior, case: Case, seeds: int) -> list[float | None]:
    """None for a run that warns or is wrong."""
    found: list[float | None] = []
    for seed in range(seeds):
        key, noncentring = jax.random.key(seed), "learn" if case.learns else None
        start = np.zeros(posterior.dim)
        run = gj.sample(key, posterior.logdensity, start, noncentring=noncentring, **case.options)
        is_sound = not run.warnings and posterior.errors(run.draws).mean < 2 * MEAN_TOLERANCE
        counts = run.warmup_gradients, run.sampling_gradients
        found.append(cost_of_1000(run.draws, *counts) if is_sound else None)
    return found


def table(rows: dict[str, dict[str, list]]) -> str:
    def typical(rule: str, case: str) -> float:
        usual = np.median(
            [cost for row in rows.values() for cost in row.get(case, []) if cost] or [1]
        )
        return float(np.exp(np.mean(np.log([c or _FAILED * usual for c in rows[rule][case]]))))

    lines = []
    for rule in filter(rows.__contains__, RULES):
        ratios = {case: typical(rule, case) / typical("", case) for case in rows[rule]}
        worst = max(ratios, key=ratios.__getitem__)
        failed = sum(cost is None for each in rows[rule].values() for cost in each)
        mean = np.exp(np.mean(np.log(list(ratios.values()))))
        lines.append([rule, worst, f"{ratios[worst]:.2f}", f"{mean:.2f}", str(failed)])
    return markdown(
        ["without", "most hurt", "its cost, times", "all targets", "runs failed"], lines
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*", help="parts of their names; by default all")
    parser.add_argument("--cases", nargs="+", choices=CASES | MORE_CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--out", type=Path, default=Path("results/rules.json"), help="rows in it are kept"
    )
    options = parser.parse_args(arguments)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    rows = json.loads(options.out.read_text()) if options.out.exists() else {}
    cases = CASES | MORE_CASES
    posteriors = {name: cases[name].posterior() for name in options.cases}
    for rule in ["", *(r for r in RULES if any(part in r for part in options.rules or [""]))]:
        with without(rule) if rule else contextlib.nullcontext():
            for name in (name for name in posteriors if name not in rows.setdefault(rule, {})):
                rows[rule][name] = costs(posteriors[name], cases[name], options.seeds)
        options.out.write_text(json.dumps(rows))
    print(table(rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gj.SamplingWarning)
    main()
