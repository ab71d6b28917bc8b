"""Time and memory of one minibatch step on a network of a million weights, beside BlackJAX's SGHMC.

Run as `python -m experiments.networks.step_time [--quick]`.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from blackjax.sgmcmc import diffusions
from blackjax.sgmcmc.gradients import grad_estimator

from gaul_jax import optim
from gaul_jax.core.positions import size
from gaul_jax.core.types import Key, PyTree
from gaul_jax.kernels.minibatch import sggaul

# With one integration step, `blackjax.sghmc` never uses its gradient, and XLA removes it. That is
# the harder mark to meet. The integrator does the like work: one gradient, and one move.
ONE_STEP = "blackjax.sghmc, 1 integration step"
INTEGRATOR = "SGHMC's integrator, momentum kept"
_STEP_SIZE = 1e-4
_DATA_SIZE = 1000


class Contender(NamedTuple):
    """`step(rng_key, state, minibatch)` returns the next state."""

    state: PyTree
    step: Callable[[Key, Any, Any], Any]


class Measurement(NamedTuple):
    """Seconds for one step, in each round; bytes of the state, and of the step's temporaries."""

    seconds: np.ndarray
    state_bytes: int
    scratch_bytes: int


def _network(rng_key: Key, widths: Sequence[int]) -> PyTree:
    keys = jax.random.split(rng_key, len(widths) - 1)
    return [
        (jax.random.normal(key, (fan_in, fan_out)) / fan_in**0.5, jnp.zeros(fan_out))
        for key, (fan_in, fan_out) in zip(keys, itertools.pairwise(widths), strict=True)
    ]


def _loglikelihood(layers: PyTree, example: tuple[jax.Array, jax.Array]) -> jax.Array:
    x, y = example
    for weights, bias in layers[:-1]:
        x = jax.nn.relu(x @ weights + bias)
    weights, bias = layers[-1]
    return -jnp.sum((x @ weights + bias - y) ** 2) / 2


def _logprior(layers: PyTree) -> Any:
    return -optax.tree.norm(layers, squared=True) / 2


def contenders(layers: PyTree) -> dict[str, Contender]:
    gradient = grad_estimator(_logprior, _loglikelihood, _DATA_SIZE)
    dynamics: dict[str, Any] = {"gradient_weight": 0.01, "friction": 1.0}
    sampler = optim.gaul(_STEP_SIZE, rng_key=jax.random.key(0), **dynamics)

    def from_algorithm(algorithm: Any) -> Contender:
        return Contender(algorithm.init(layers), lambda *args: algorithm.step(*args, _STEP_SIZE))

    def integrator_step(rng_key: Key, state: Any, minibatch: Any) -> Any:
        return diffusions.sghmc()(rng_key, *state, gradient(state[0], minibatch), _STEP_SIZE)

    def optax_step(_: Key, state: Any, minibatch: Any) -> Any:
        loss_gradient = jax.tree.map(jnp.negative, gradient(state[0], minibatch))
        updates, sampler_state = sampler.update(loss_gradient, state[1])
        return optax.apply_updates(state[0], updates), sampler_state

    return {
        ONE_STEP: from_algorithm(blackjax.sghmc(gradient, num_integration_steps=1)),
        INTEGRATOR: Contender((layers, optax.tree.zeros_like(layers)), integrator_step),
        "sggaul, splitting": from_algorithm(sggaul(gradient, **dynamics)),
        "sggaul, Euler": from_algorithm(sggaul(gradient, scheme="euler", **dynamics)),
        "optim.gaul": Contender((layers, sampler.init(layers)), optax_step),
    }


def _bytes(tree: PyTree) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def measure(
    field: dict[str, Contender], minibatch: Any, rounds: int, steps: int, clock: Callable[[], float]
) -> dict[str, Measurement]:
    """Time the contenders in turn, round after round, so that a busy spell slows them alike."""
    keys = list(jax.random.split(jax.random.key(1), steps))
    compiled = {
        name: jax.jit(step, donate_argnums=1).lower(keys[0], state, minibatch).compile()
        for name, (state, step) in field.items()
    }
    seconds: dict[str, list[float]] = {name: [] for name in field}
    for _, (name, step) in itertools.product(range(rounds), compiled.items()):
        state = step(keys[0], jax.tree.map(jnp.copy, field[name].state), minibatch)
        jax.block_until_ready(state)
        start = clock()
        for key in keys:
            state = step(key, state, minibatch)
        jax.block_until_ready(state)
        seconds[name].append((clock() - start) / steps)

    def measurement(name: str) -> Measurement:
        memory: Any = compiled[name].memory_analysis()
        state_bytes = _bytes(field[name].state)
        return Measurement(np.array(seconds[name]), state_bytes, memory.temp_size_in_bytes)

    return {name: measurement(name) for name in field}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny network, to check the code")
    parser.add_argument("--batch", type=int, default=100, help="examples in a minibatch")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args(arguments)
    if options.batch < 1:
        parser.error("--batch must be 1 or more")

    widths, rounds = ((100, 10), 2) if options.quick else ((784, 700, 640, 10), 9)
    network_key, x_key, y_key = jax.random.split(jax.random.key(0), 3)
    layers = _network(network_key, widths)
    minibatch = (
        jax.random.normal(x_key, (options.batch, widths[0])),
        jax.random.normal(y_key, (options.batch, widths[-1])),
    )
    clock = time.process_time if options.cpu_time else time.perf_counter
    results = measure(contenders(layers), minibatch, rounds, 10, clock)

    print(f"{size(layers):,} weights, batch {options.batch}; medians of {rounds} rounds")
    print("Memory is in copies of the weights.")
    print(f"{'':36}{'ms':>7}{'÷ sghmc':>10}{'÷ integrator':>14}{'state':>8}{'scratch':>9}")
    for name, (seconds, state_bytes, scratch_bytes) in results.items():
        ratios = [np.median(seconds / results[peer].seconds) for peer in (ONE_STEP, INTEGRATOR)]
        print(
            f"{name:36}{1e3 * np.median(seconds):7.2f}{ratios[0]:10.2f}{ratios[1]:14.2f}"
            f"{state_bytes / _bytes(layers):8.2f}{scratch_bytes / _bytes(layers):9.2f}"
        )


if __name__ == "__main__":
    main()
