"""Run one declared experiment: each method from the same particles, measured along the way."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

import gaul_jax as gj
from experiments.paper import Record
from experiments.paper.declarations import EXPERIMENTS, Experiment
from experiments.paper.methods import KERNELS, Method, methods
from gaul_jax import measures, theory
from gaul_jax.core.progress import is_shown

QUICK_PARTICLES = 500
_READINGS = 50
_KEPT_PARTICLES, _SCATTERED, _BINS = 4000, 600, 32  # for the figures
_BLOW_UP = 100  # times the initial KL, which no stable run comes near


def initial_positions(rng_key: Array, experiment: Experiment, particles: int) -> Array:
    shape = (particles, experiment.target.dim)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(rng_key)))
    return jax.numpy.asarray(rng.normal(0, experiment.initial_variance**0.5, shape))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _simulate(
    experiment: Experiment,
    measure: Callable[[Array], measures.Reading],
    scheme: str,
    settings: dict[str, float],
    rng_key: Array,
    positions: Array,
) -> tuple[Array, measures.Reading]:
    """The settings are traced, so methods that share a scheme share its compiled program."""
    states, history = gj.run(
        rng_key,
        KERNELS[scheme](experiment.target.logdensity, experiment.step_size, **settings),
        positions,
        experiment.num_steps,
        observe=lambda states: measure(states.position),
        every=experiment.num_steps // _READINGS,
        progress=is_shown(),
    )
    return states.position[:_KEPT_PARTICLES], history


def exact_readings(
    experiment: Experiment, method: Method, steps: np.ndarray, particles: int
) -> tuple[list[float], float]:
    """A Gaussian run's exact KL at each step, and the standard error of the last reading."""
    truth, dim = experiment.variances, experiment.target.dim
    variances = theory.covariance_after(
        1 / truth,
        experiment.step_size,
        steps,
        initial_variance=experiment.initial_variance,
        **method.for_theory,
    )[..., 0, 0]
    # The delta method, plus the χ² scatter that remains when the law is right.
    first_order = np.sum((variances[-1] / truth - 1) ** 2) / (2 * particles)
    error = np.sqrt(first_order + dim * (dim + 1) / (4 * particles**2))
    return [theory.gaussian_kl(row, truth) for row in variances], float(error)


def _for_figure(experiment: Experiment, positions: np.ndarray) -> Record:
    """The share of the particles that are in view; and their histogram, or some of them."""
    points, (low, high) = positions[:, [0, -1]].astype(float), experiment.view
    is_visible = ((points >= low) & (points <= high)).all(axis=1)
    found = {"in_view": is_visible.mean()}
    if experiment.target.dim > 1:
        return found | {"points": points[is_visible][:_SCATTERED].T.round(2).tolist()}
    counts, edges = np.histogram(points[is_visible, 0], _BINS, (low[0], high[0]))
    return found | {"density": (counts / len(points) / np.diff(edges)).tolist()}


def run_experiment(name: str, quick: bool) -> Record:
    experiment = EXPERIMENTS[name]
    particles = QUICK_PARTICLES if quick else experiment.particles
    measure: measures.GaussianKL | measures.HistogramKL
    if experiment.box is None:
        measure = measures.GaussianKL(experiment.variances)
    else:
        measure = measures.HistogramKL(experiment.target.logdensity, *experiment.box, bins=50)
    start_key, run_key = jax.random.split(jax.random.key(0))
    positions = initial_positions(start_key, experiment, particles)
    initial_kl, floor = float(jax.jit(measure)(positions).kl), measure.floor(particles)
    steps = np.arange(_READINGS + 1) * (experiment.num_steps // _READINGS)

    rows, runs = [], {}
    contenders = methods(experiment.gradient_weight, experiment.min_curvature)
    for label in ("overdamped", "underdamped", "euler", "splitting"):
        method = contenders[label]
        final, history = jax.device_get(_simulate(experiment, measure, *method, run_key, positions))
        kl = float(history.kl[-1])
        row: dict[str, Any] = {
            "method": label,
            "status": "ok" if kl < _BLOW_UP * initial_kl else "diverged",
            "particles": particles,
            "step_size": experiment.step_size,
            "steps": experiment.num_steps,
            "kl": kl,
            "floor": floor,
            "outside": int(history.outside[-1]),
            "non_finite": int(history.diverged[-1]),
        }
        runs[label] = {
            "kl": [initial_kl, *history.kl.tolist()],
            **_for_figure(experiment, final),
        }
        if experiment.box is None:
            runs[label]["exact_kl"], error = exact_readings(experiment, method, steps, particles)
            row |= {"exact_kl": runs[label]["exact_kl"][-1], "kl_error": error}
        rows.append(row)
    return {"rows": rows, "runs": runs, "times": (steps * experiment.step_size).tolist()}
