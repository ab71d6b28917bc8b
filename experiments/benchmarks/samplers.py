"""`sample` and NUTS on a `Posterior`: 4 chains of 1,000 draws, from starts uniform on (−2, 2)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import gaul_jax as gj
from experiments.posteriors.posterior import Posterior

CHAINS, DRAWS, NUTS_WARMUP = 4, 1000, 1000


class Run(NamedTuple):
    draws: np.ndarray  # (chain, draw, dim)
    warmup_gradients: int
    sampling_gradients: int
    warnings: list[str]  # for a rival, its divergences


def gaul(posterior: Posterior, seed: int) -> Run:
    result = gj.sample(jax.random.key(seed), posterior.logdensity, np.zeros(posterior.dim))
    return Run(result.draws, result.warmup_gradients, result.sampling_gradients, result.warnings)


def _rival(draws: Any, warmup_steps: Any, sampling_steps: Any, is_divergent: Any) -> Run:
    count = int(np.sum(is_divergent))
    counts = int(np.sum(warmup_steps)), int(np.sum(sampling_steps))
    return Run(np.asarray(draws), *counts, [f"{count} divergences"] if count else [])


def scattered(key: Array, chains: int, dim: int) -> Array:
    return jax.random.uniform(key, (chains, dim), minval=-2, maxval=2)


def nuts_chain(kernel: Any, key: Array, start: Array | None) -> tuple:
    """Of a NumPyro kernel: the draws, the steps before and for them, and which diverged."""

    def step(state: Any, _: None) -> tuple[Any, tuple[Any, Any, Any]]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps, state.diverging)

    state = kernel.init(key, NUTS_WARMUP, start, (), {})
    _, found = lax.scan(step, state, length=NUTS_WARMUP + DRAWS)
    draws, steps, is_divergent = jax.tree.map(lambda x: x[NUTS_WARMUP:], found)
    return draws, found[1][:NUTS_WARMUP], steps, is_divergent


def numpyro(posterior: Posterior, seed: int) -> Run:
    """One compiled program. Under `vmap` every chain would pay for the deepest tree."""
    from numpyro.infer import NUTS

    def chain(key: Array) -> tuple:
        start_key, key = jax.random.split(key)
        kernel = NUTS(potential_fn=lambda x: -posterior.logdensity(x))
        return nuts_chain(kernel, key, scattered(start_key, 1, posterior.dim)[0])

    keys = jax.random.split(jax.random.key(seed), CHAINS)
    return _rival(*jax.jit(functools.partial(lax.map, chain))(keys))


def nutpie(posterior: Posterior, seed: int, adaptation: str = "diag") -> Run:
    """It reaches the log-density through Python, so its gradients count and its seconds do not."""
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    jax.config.update("jax_cpu_enable_async_dispatch", False)  # which would slow each call
    both = jax.jit(lambda x: jnp.append(*jax.value_and_grad(posterior.logdensity)(x)))

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = np.asarray(both(x), np.float64)
        return found[0], found[1:]

    model = from_pyfunc(
        posterior.dim,
        lambda: evaluate,
        lambda *_: lambda x: {"x": np.array(x)},
        [np.dtype(np.float64)],
        [shape := (posterior.dim,)],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, shape),
    )
    options = {"adaptation": adaptation, "cores": 1, "progress_bar": False}
    trace = sample(model, draws=DRAWS, chains=CHAINS, seed=seed + 1, **options)
    stats, tuning = trace["sample_stats"], trace["warmup_sample_stats"]
    arrays = trace["posterior"]["x"], tuning["n_steps"], stats["n_steps"], stats["diverging"]
    return _rival(*(array.values for array in arrays))
