"""Time of one step under `gj.run`, beside a plain `vmap` and BlackJAX's SGLD and MALA.

Run as `python -m experiments.benchmarks.particles [--quick]`.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array, lax

import gaul_jax as gj
from gaul_jax.core.types import Key

# (key, initial positions) -> final positions
Contender = Callable[[Key, Array], Array]

EULER = "gj.run, gaul_euler"
PLAIN = "plain vmap, Euler GAUL"
SGLD = "vmap of blackjax.sgld"
GAUL = "gj.run, gaul"
MALA = "scan of blackjax.mala"

_CHAIN_DIM = 10


class Timing(NamedTuple):
    """Seconds to compile; wall and CPU nanoseconds per particle and step, in each round."""

    compile_seconds: float
    wall: np.ndarray
    cpu: np.ndarray


def _under_run(algorithm: SamplingAlgorithm, steps: int) -> Contender:
    return lambda key, start: gj.run(key, algorithm, start, steps)[0].position


def _under_vmap(step: Callable, key: Key, states: Any, steps: int) -> Any:
    """The usual way to move an ensemble: a key for each particle and step."""
    count = len(jax.tree.leaves(states)[0])

    def advance(states: Any, key: Key) -> tuple[Any, None]:
        return jax.vmap(step)(jax.random.split(key, count), states), None

    return lax.scan(advance, states, jax.random.split(key, steps))[0]


def many_particles(steps: int) -> dict[str, Contender]:
    """On the paper's two-dimensional mixture."""
    logdensity = gj.targets.mixture().logdensity
    h, a, gamma = 0.01, 1.0, 2.0
    gradient = jax.grad(logdensity)

    def euler(key: Key, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, p), force = state, gradient(state[0])
        z1, z2 = (jax.random.normal(k, x.shape) for k in jax.random.split(key))
        return (
            x + h * (a * force + p) + (2 * a * h) ** 0.5 * z1,
            p + h * (force - gamma * p) + (2 * gamma * h) ** 0.5 * z2,
        )

    def plain(key: Key, start: Array) -> Array:
        momentum_key, key = jax.random.split(key)
        momentum = jax.random.normal(momentum_key, start.shape)
        return _under_vmap(euler, key, (start, momentum), steps)[0]

    def sgld(key: Key, start: Array) -> Array:
        algorithm = blackjax.sgld(lambda x, _: gradient(x))
        return _under_vmap(lambda key, x: algorithm.step(key, x, None, h), key, start, steps)

    ours = gj.gaul_euler(logdensity, h, gradient_weight=a, friction=gamma)
    return {EULER: _under_run(ours, steps), PLAIN: plain, SGLD: sgld}


def one_chain(steps: int) -> dict[str, Contender]:
    """On a Gaussian with unequal variances."""
    logdensity = gj.targets.gaussian(np.linspace(0.5, 2, _CHAIN_DIM)).logdensity
    ours = gj.gaul(logdensity, 0.3, gradient_weight=0.2, friction=1.0)

    def under_scan(algorithm: SamplingAlgorithm) -> Contender:
        def chain(key: Key, start: Array) -> Array:
            def advance(state: Any, key: Key) -> tuple[Any, None]:
                return algorithm.step(key, state)[0], None

            state = lax.scan(advance, algorithm.init(start[0]), jax.random.split(key, steps))[0]
            return state.position[None]

        return chain

    return {
        GAUL: _under_run(ours, steps),
        "scan of gaul": under_scan(ours),
        MALA: under_scan(blackjax.mala(logdensity, 0.2)),
    }


def measure(
    contenders: dict[str, Contender], start: Array, steps: int, rounds: int
) -> dict[str, Timing]:
    """The contenders take turns, so that a change in the machine's load falls on all alike."""
    key, programs, timings = jax.random.key(0), {}, {}
    for name, contender in contenders.items():
        began = time.perf_counter()
        programs[name] = jax.jit(contender).lower(key, start).compile()
        timings[name] = Timing(time.perf_counter() - began, np.empty(rounds), np.empty(rounds))
        if not np.isfinite(programs[name](key, start)).all():
            raise RuntimeError(f"{name} diverged, so its time would mean nothing")
    scale = 1e9 / (len(start) * steps)
    for i in range(rounds):
        for name, program in programs.items():
            wall, cpu = time.perf_counter(), time.process_time()
            program(key, start).block_until_ready()
            timings[name].wall[i] = scale * (time.perf_counter() - wall)
            timings[name].cpu[i] = scale * (time.process_time() - cpu)
    return timings


def report(title: str, timings: dict[str, Timing], ours: str, aims: dict[str, float]) -> None:
    print(f"\n{title}\n{'':<24}{'ns a step':>10}{'range':>16}{'CPU ns':>9}{'compile s':>11}")
    for name, (compile_seconds, wall, cpu) in timings.items():
        spread = f"{wall.min():.1f}-{wall.max():.1f}"
        figures = f"{np.median(wall):>10.1f}{spread:>16}{np.median(cpu):>9.1f}"
        print(f"{name:<24}{figures}{compile_seconds:>11.2f}")
    for name, aim in aims.items():
        ratio = np.median(timings[name].wall) / np.median(timings[ours].wall)
        print(f"{ours} is {ratio:.2f} times as fast as the {name} (aim: {aim:g})")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to check that it runs")
    quick = parser.parse_args(arguments).quick
    particles, steps, chain_steps, rounds = (2**12, 8, 1000, 2) if quick else (2**19, 50, 10**5, 5)
    print(f"JAX {jax.__version__}, {jax.device_count()} {jax.default_backend()} device(s), float32")

    timings = measure(many_particles(steps), jnp.zeros((particles, 2)), steps, rounds)
    title = f"{particles:,} particles on the 2-D mixture, {steps} steps; times are per particle"
    report(title, timings, EULER, {PLAIN: 3.5, SGLD: 1})

    timings = measure(one_chain(chain_steps), jnp.zeros((1, _CHAIN_DIM)), chain_steps, rounds)
    report(f"One chain at d = {_CHAIN_DIM}, {chain_steps:,} steps", timings, GAUL, {MALA: 3})


if __name__ == "__main__":
    main()
