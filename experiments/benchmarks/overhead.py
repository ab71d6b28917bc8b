"""What a step adds to its gradient: `python -m experiments.benchmarks.overhead`.

The model is a simulated logistic regression with an effect for each of 1,750 groups. The bare loop
has the same noise, metric and Metropolis test, and no retries, steering, map or records. Pin the
process to one core; times are CPU times, and the least of several.
"""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from experiments.benchmarks.measurements import markdown
from gaul_jax.adaptation import start, steering, warmup
from gaul_jax.adaptation.chains import Window
from gaul_jax.coordinates import learner
from gaul_jax.core import arrays, noise
from gaul_jax.engine import model
from gaul_jax.engine.gradients import Evaluator
from gaul_jax.engine.stepper import Stepper
from gaul_jax.engine.template import Template

_ROWS, _GROUPS, _SLOPES = 2200, 1750, 14
_DIM = _GROUPS + _SLOPES + 1
_STEPS, _REPEATS, _RANKS = 1000, 7, (0, 32)
_STEP, _SEED = 0.01, np.ones(2, np.uint32)


def _logdensity(x: Array, design: Array, group: Array, y: Array) -> Array:
    logits = design @ x[1 : 1 + _SLOPES] + jnp.exp(x[0]) * x[1 + _SLOPES :][group]
    return jnp.sum(y * logits - jax.nn.softplus(logits)) - x @ x / 2


def _seconds(action: Callable[[], object]) -> float:
    began = time.process_time()
    jax.block_until_ready(action())
    return time.process_time() - began


def _microseconds(loop: Callable[[], object]) -> str:
    return f"{min(_seconds(loop) for _ in range(_REPEATS)) / _STEPS * 1e6:.0f}"


def _gradient(traced: model.Model, x: np.ndarray) -> list[str]:
    def loop(data: list[Array], x: Array) -> tuple[Array, Array]:
        def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            value, gradient = traced.density(data, carry[0])
            return carry[0] + 1e-12 * gradient, carry[1] + value

        return lax.fori_loop(0, _STEPS, step, (x, 0.0))

    program, data = jax.jit(loop), jax.device_put(traced.data)
    compiling = _seconds(lambda: program.lower(data, x).compile())
    return [f"{compiling:.1f}", *[_microseconds(lambda: program(data, x))] * len(_RANKS)]


def _bare(traced: model.Model, x: np.ndarray) -> list[str]:
    def loop(data: list[Array], directions: Array, x: Array) -> tuple[Array, ...]:
        def stretched(v: Array) -> Array:
            return v + (0.1 * (directions @ v)) @ directions

        def step(i: Array, old: tuple[Array, ...]) -> tuple[Array, ...]:
            x, p, level, force = old
            pairs = noise.normal_pairs(jnp.asarray(_SEED), i, 0 * i, jnp.arange(_DIM))
            pairs = lax.optimization_barrier(pairs)
            p = 0.9 * p + 0.3 * (pairs.real + pairs.imag)
            half = p + _STEP / 2 * force
            new_x = x + _STEP * stretched(half)
            new_level, gradient = traced.density(data, new_x)
            new_p = half + _STEP / 2 * (new_force := stretched(gradient))
            error = level - new_level + (new_p @ new_p - p @ p) / 2
            is_accepted = error < jnp.abs(pairs[0]) ** 2 / 2  # which is exponential
            new = new_x, new_p, new_level, new_force
            return arrays.select(is_accepted, new, (x, -p, level, force))

        return lax.fori_loop(0, _STEPS, step, (x, 0 * x, -jnp.inf, 0 * x))

    program, data = jax.jit(loop), jax.device_put(traced.data)
    inputs = [(data, jnp.eye(rank, _DIM), x) for rank in _RANKS]
    compiling = _seconds(lambda: program.lower(*inputs[-1]).compile())
    return [f"{compiling:.1f}", *(_microseconds(functools.partial(program, *a)) for a in inputs)]


def _ours(traced: model.Model, x: np.ndarray, noncentring: str | None) -> list[str]:
    stepper, points = Stepper(traced, 1, True, None), Evaluator(traced)(x[None])
    mapping = learner.first_map(noncentring, _DIM, x.dtype)
    state, plan = learner.begin(start.states(points, _SEED, True), 0, True, False, mapping)
    compiling = _seconds(lambda: stepper.prepare(state, _SEED, plan))
    compiling += _seconds(lambda: stepper.run(state, _SEED, plan))  # of no steps

    def timed(rank: int) -> str:
        metric = plan.settings.inverse_mass_matrix
        metric = metric._replace(lam=np.where(np.arange(len(metric.lam)) < rank, 1.1, 1))
        frozen = plan._replace(steering=steering.FROZEN, window=Window(0, _STEPS, 20))
        frozen = frozen.with_settings(inverse_mass_matrix=metric, step_size=_STEP)
        frozen = warmup.typed(frozen, x.dtype)
        return _microseconds(lambda: stepper.run(state, _SEED, frozen))

    return [f"{compiling:.1f}", *map(timed, _RANKS)]


def main() -> None:
    rng = np.random.default_rng(0)
    design, group = rng.normal(size=(_ROWS, _SLOPES)), rng.integers(_GROUPS, size=_ROWS)
    x, args = 0.1 * rng.normal(size=_DIM), (design, group, 1.0 * (rng.random(_ROWS) < 0.5))
    traced = model.trace(_logdensity, Template.of(x), args)
    lines = [["the gradient alone", *_gradient(traced, x)], ["a bare loop", *_bare(traced, x)]]
    with arrays.on_host():
        lines.append(["ours, noncentring=None", *_ours(traced, x, None)])
        lines.append(["ours, with no map learned", *_ours(traced, x, "learn")])
    print(markdown(["", "compiling, s", *(f"µs a step at rank {r}" for r in _RANKS)], lines))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
