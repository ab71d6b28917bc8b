"""`sample` and the NUTS samplers behind one interface, each with its own default warm-up.

All run 4 chains of 1,000 draws, from starts uniform on (−2, 2).
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import blackjax
import jax
import numpy as np
from jax import Array, lax

import gaul_jax as gj
from experiments.posteriors.posterior import Posterior

CHAINS, DRAWS, NUTS_WARMUP = 4, 1000, 1000


class Run(NamedTuple):
    draws: np.ndarray  # (chain, draw, dim)
    warmup_gradients: int
    sampling_gradients: int
    warnings: list[str]  # for NUTS, its divergences


Sampler: TypeAlias = Callable[[int], Run]  # of a seed


def gaul(posterior: Posterior, **options: Any) -> Sampler:
    def run(seed: int) -> Run:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gj.SamplingWarning)
            start = np.zeros(posterior.dim)
            result = gj.sample(
                jax.random.key(seed), posterior.logdensity, start, progress=False, **options
            )
        return Run(
            result.draws, result.warmup_gradients, result.sampling_gradients, result.warnings
        )

    return run


def _nuts_run(draws: Any, warmup_steps: Any, sampling_steps: Any, is_divergent: Any) -> Run:
    count = int(np.sum(is_divergent))
    counts = int(np.sum(warmup_steps)), int(np.sum(sampling_steps))
    return Run(np.asarray(draws), *counts, [f"{count} divergences"] if count else [])


def _chain_by_chain(chain: Callable[[Array, Array], tuple], dim: int) -> Sampler:
    """One compiled program. Under `vmap` every chain would pay for the deepest tree."""

    @jax.jit
    def chains(seed: int) -> tuple:
        start_key, key = jax.random.split(jax.random.key(seed))
        starts = jax.random.uniform(start_key, (CHAINS, dim), minval=-2, maxval=2)
        return lax.map(lambda pair: chain(*pair), (jax.random.split(key, CHAINS), starts))

    return lambda seed: _nuts_run(*chains(seed))


def blackjax_nuts(posterior: Posterior, *, diagonal: bool) -> Sampler:
    def chain(key: Array, start: Array) -> tuple:
        warmup_key, key = jax.random.split(key)
        (state, parameters), tuning = blackjax.window_adaptation(
            blackjax.nuts,
            posterior.logdensity,
            is_mass_matrix_diagonal=diagonal,
            adaptation_info_fn=lambda _, info, __: info.num_integration_steps,
        ).run(warmup_key, start, NUTS_WARMUP)
        kernel = blackjax.nuts(posterior.logdensity, **parameters)

        def step(state: Any, key: Array) -> tuple[Any, tuple[Any, Any, Any]]:
            state, info = kernel.step(key, state)
            return state, (state.position, info.num_integration_steps, info.is_divergent)

        _, (draws, steps, is_divergent) = lax.scan(step, state, jax.random.split(key, DRAWS))
        return draws, tuning, steps, is_divergent

    return _chain_by_chain(chain, posterior.dim)


def numpyro_nuts(posterior: Posterior) -> Sampler:
    from numpyro.infer import NUTS

    def chain(key: Array, start: Array) -> tuple:
        kernel = NUTS(potential_fn=lambda x: -posterior.logdensity(x))

        def step(state: Any, _: None) -> tuple[Any, tuple[Any, Any, Any]]:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps, state.diverging)

        state = kernel.init(key, NUTS_WARMUP, start)
        _, (draws, steps, is_divergent) = lax.scan(step, state, length=NUTS_WARMUP + DRAWS)
        return draws[-DRAWS:], steps[:-DRAWS], steps[-DRAWS:], is_divergent[-DRAWS:]

    return _chain_by_chain(chain, posterior.dim)


def nutpie_low_rank(posterior: Posterior) -> Sampler:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    value_and_grad = jax.jit(jax.value_and_grad(posterior.logdensity))

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_grad(x)
        return float(value), np.asarray(gradient, np.float64)

    shape = (posterior.dim,)
    model = from_pyfunc(
        posterior.dim,
        lambda: evaluate,
        lambda *_: lambda x: {"x": np.array(x)},
        [np.dtype(np.float64)],
        [shape],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, shape),
    )

    def run(seed: int) -> Run:
        options = {"adaptation": "low_rank", "cores": 1, "progress_bar": False}
        trace = nutpie.sample(model, draws=DRAWS, chains=CHAINS, seed=seed + 1, **options)
        stats, tuning = trace["sample_stats"], trace["warmup_sample_stats"]
        arrays = trace["posterior"]["x"], tuning["n_steps"], stats["n_steps"], stats["diverging"]
        return _nuts_run(*(array.values for array in arrays))

    return run


SAMPLERS: dict[str, Callable[[Posterior], Sampler]] = {
    "gaul": gaul,
    "nutpie": nutpie_low_rank,
    "blackjax": functools.partial(blackjax_nuts, diagonal=True),
    "blackjax_dense": functools.partial(blackjax_nuts, diagonal=False),
    "numpyro": numpyro_nuts,
}
