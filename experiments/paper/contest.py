"""The fair contest: each method at its own best step, judged by its KL from the true target.

A method's score is the number of steps, and so of gradients, from which that KL stays below
`TOLERANCE`. Only the step is tuned; a and γ are those of the paper's experiments.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array, lax

import gaul_jax as gj
from experiments.paper import Record
from experiments.paper.declarations import EXPERIMENTS, Experiment
from experiments.paper.methods import KERNELS, Method, methods
from experiments.paper.runner import initial_positions
from gaul_jax import measures, theory
from gaul_jax.core.progress import is_shown, progress_bar

TOLERANCE = 0.01
TARGETS = [name for name in EXPERIMENTS if name != "gaussian20_coarse"]
# Compilation is most of a quick run, so it takes one of the targets that need particles.
_QUICK_TARGETS = ["narrow", "wide", "gaussian20", "mixture"]

_CHUNK = 16  # steps between decisions on whether to go on
# A run has failed if it is still far at time _PATIENCE/√m, taken as steps within these limits.
_PATIENCE, _MIN_STEPS, _MAX_STEPS = 15.0, 50, 1000
_PAST_THE_BEST = 2  # times the best score, where the search down the ladder of steps ends

Scores = dict[float, float]  # by step size; inf where the tolerance is never kept


def exact_scores(experiment: Experiment, method: Method, quick: bool) -> Scores:
    """On a Gaussian, the recursion gives the score at any step without noise."""
    curvatures = 1 / experiment.variances
    limit = theory.stability_limit(curvatures, **method.for_theory)

    def score(step_size: float) -> float:
        return theory.mixing_steps(
            curvatures,
            step_size,
            initial_variance=experiment.initial_variance,
            tolerance=TOLERANCE,
            distance="kl",
            towards="target",
            **method.for_theory,
        )

    return {h: score(h) for h in (limit * np.geomspace(0.999, 0.01, 40 if quick else 150)).tolist()}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _last_far_step(
    experiment: Experiment,
    is_far: Callable[[Array], Array],
    scheme: str,
    settings: dict[str, float],
    rng_key: Array,
    positions: Array,
    give_up: int,
) -> Array:
    """Run until the particles have stayed near for as long again as they took to get there."""
    algorithm = KERNELS[scheme](experiment.target.logdensity, **settings)
    resumed = SamplingAlgorithm(lambda state: state, algorithm.step)  # type: ignore[arg-type,misc]
    start_key, run_key = jax.random.split(rng_key)

    def undecided(carry: tuple) -> Array:
        _, done, last_far = carry
        return (last_far < give_up) & (done < 2 * (last_far + _CHUNK))

    def advance(carry: tuple) -> tuple:
        states, done, last_far = carry
        key = jax.random.fold_in(run_key, done)
        states, far = gj.run(key, resumed, states, _CHUNK, observe=lambda s: is_far(s.position))
        latest = jnp.where(far, done + 1 + jnp.arange(_CHUNK), last_far).max()
        return states, done + _CHUNK, latest

    states, _ = gj.run(start_key, algorithm, positions, 0)
    return lax.while_loop(undecided, advance, (states, jnp.array(0), jnp.array(0)))[2]


def particle_scorer(experiment: Experiment, quick: bool) -> Callable[[Method], Scores]:
    """Elsewhere, the distance is the histogram KL from the true bin masses, less its floor."""
    assert experiment.box is not None
    particles, bins, rungs_per_octave = (2000, 10, 1) if quick else (10_000, 20, 2)
    measure = measures.HistogramKL(
        experiment.target.logdensity, *experiment.box, bins=bins, integrate=True
    )
    max_time = _PATIENCE / math.sqrt(experiment.min_curvature)
    threshold = TOLERANCE + measure.floor(particles)
    start_key, run_key = jax.random.split(jax.random.key(0))
    positions = initial_positions(start_key, experiment, particles)

    def is_far(ensemble: Array) -> Array:
        return measure(ensemble).kl > threshold

    def scores(method: Method) -> Scores:
        found: Scores = {}
        for h in (2.0 ** np.arange(1, -10, -1 / rungs_per_octave)).tolist():
            give_up = int(np.clip(max_time / h, _MIN_STEPS, _MAX_STEPS))
            settings = {"step_size": h, **method.settings}
            last = int(
                _last_far_step(
                    experiment, is_far, method.scheme, settings, run_key, positions, give_up
                )
            )
            found[h] = last + 1 if last < give_up else math.inf
            if found[h] > _PAST_THE_BEST * min(found.values()):
                break
        return found

    return scores


def run_contest(quick: bool) -> Record:
    rows, runs = [], {}
    names = _QUICK_TARGETS if quick else TARGETS
    for name in progress_bar(len(names), "contest", show=is_shown(), iterable=names):
        experiment = EXPERIMENTS[name]
        scorer: Callable[[Method], Scores]
        if experiment.box is None:
            scorer = functools.partial(exact_scores, experiment, quick=quick)
        else:
            scorer = particle_scorer(experiment, quick)
        contenders = methods(experiment.gradient_weight, experiment.min_curvature)
        runs[name] = {label: list(scorer(method).items()) for label, method in contenders.items()}
        for label, scores in runs[name].items():
            step_size, steps = min(scores, key=lambda pair: pair[1])
            best = {"status": "ok", "step_size": step_size, "steps": steps}
            outcome = best if math.isfinite(steps) else {"status": "not reached"}
            rows.append({"target": name, "method": label, **outcome})
    return {"rows": rows, "runs": runs}
