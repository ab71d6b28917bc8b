"""Tune on training rows, then run and score each method, on one split after another."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from experiments.networks import model
from experiments.networks.methods import INTEGRATION_STEPS, METHODS
from experiments.networks.splits import Split, hold_out
from gaul_jax.core.types import Key

BATCH_SIZE = 100


class Budget(NamedTuple):
    """What each method gets. `gradients` counts minibatch gradients for one particle."""

    gradients: int
    repeats: int = 10
    particles: int = 20
    tuning_particles: int = 2
    checkpoints: int = 80


BUDGETS = {"concrete": Budget(5_000), "power plant": Budget(15_000)}


def checkpoints(budget: Budget) -> np.ndarray:
    """Gradient counts, evenly spaced in the logarithm, at which every method ends a step."""
    steps = np.geomspace(1, budget.gradients // INTEGRATION_STEPS, budget.checkpoints)
    return INTEGRATION_STEPS * np.unique(steps.round().astype(np.int32))


@functools.partial(jax.jit, static_argnames=("name", "particles"))
def run_ensemble(
    rng_key: Key, name: str, candidate: dict[str, Any], split: Split, particles: int, stops: Array
) -> tuple[Array, model.Scores]:
    """The final training RMSE, and the held-out scores after each of `stops` gradients."""
    method, training = METHODS[name], jnp.asarray(split.training)
    algorithm, step_size = method.build(len(training), **candidate)
    stops = stops // method.gradients
    weight_keys, momentum_keys, chain_keys = jax.random.split(rng_key, (3, particles))

    def step(chain_key: Key, state: Any, index: Array) -> Any:
        batch_key, step_key = jax.random.split(jax.random.fold_in(chain_key, index))
        minibatch = training[jax.random.randint(batch_key, (BATCH_SIZE,), 0, len(training))]
        decay = 1 if method.from_paper else jnp.cos(jnp.pi / 2 * index / stops[-1]) ** 2
        return algorithm.step(step_key, state, minibatch, decay * step_size)

    def step_all(index: Array, states: Any) -> Any:
        return jax.vmap(step, (0, 0, None))(chain_keys, states, index)

    def ensemble(states: Any) -> Array:
        weights = getattr(states, "position", states)
        return model.with_residual_noise(weights, training) if method.from_paper else weights

    def segment(states: Any, bounds: tuple[Array, Array]) -> tuple[Any, model.Scores]:
        states = lax.fori_loop(*bounds, step_all, states)
        return states, model.score(ensemble(states), jnp.asarray(split.held_out), split.scale)

    weights = jax.vmap(model.initial_weights, (0, None))(weight_keys, training.shape[1] - 1)
    states = jax.vmap(algorithm.init)(weights, momentum_keys)
    states, history = lax.scan(segment, states, (jnp.pad(stops[:-1], (1, 0)), stops))
    return model.score(ensemble(states), training, split.scale).rmse, history


def _trial_errors(rng_key: Key, name: str, split: Split, budget: Budget) -> np.ndarray:
    """The held-out RMSE of each candidate; infinite where it diverged."""
    candidates = METHODS[name].candidates
    stacked = jax.tree.map(lambda *values: np.array(values, np.float32), *candidates)
    end = jnp.asarray(checkpoints(budget)[-1:])

    def trial(candidate: dict[str, Any]) -> Array:
        return run_ensemble(rng_key, name, candidate, split, budget.tuning_particles, end)[1].rmse

    errors = np.asarray(jax.vmap(trial)(stacked))[:, 0]
    return np.where(np.isfinite(errors), errors, np.inf)


def run_method(
    rng_key: Key, name: str, errors: np.ndarray, split: Split, budget: Budget
) -> dict[str, Any]:
    """One run of the candidate with the least of `errors`. It counts, however it ends."""
    candidate, stops = METHODS[name].candidates[int(np.argmin(errors))], checkpoints(budget)
    training_rmse, history = run_ensemble(rng_key, name, candidate, split, budget.particles, stops)
    return {
        "tuning_rmse": errors.tolist(),
        "chosen": candidate,
        "training_rmse": float(training_rmse),
        **{measure: float(values[-1]) for measure, values in history._asdict().items()},
        "epochs": (stops * BATCH_SIZE / len(split.training)).tolist(),
        "rmse_history": history.rmse.tolist(),
    }


def run_repeat(
    data: Split, repeat: int, budget: Budget, advance: Callable[[], Any] = lambda: None
) -> dict[str, dict[str, Any]]:
    """One 90/10 split. Tuning sees only the 90%, which it divides again, 80/20.

    The paper's methods also run on one target: that on which the worst of them does best.
    """
    rng = np.random.default_rng(repeat)
    split = hold_out(data, 0.1, rng)
    inner = hold_out(split, 0.2, rng)
    tuning_key, run_key = jax.random.split(jax.random.key(repeat))
    records = {}
    for name in METHODS:
        errors = _trial_errors(tuning_key, name, inner, budget)
        records[name] = run_method(run_key, name, errors, split, budget)
        advance()
    shared = [name for name in METHODS if METHODS[name].from_paper]
    worst = np.max([records[name]["tuning_rmse"] for name in shared], axis=0)
    for name in shared:
        records[name]["shared_rmse"] = run_method(run_key, name, worst, split, budget)["rmse"]
    return records
