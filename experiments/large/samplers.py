"""Each sampler, from a model to 4 chains of 1,000 draws, with its default warm-up.

A sampler reads the data and imports its library first, and returns the work that is to be timed.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.benchmarks.samplers import CHAINS, DRAWS, NUTS_WARMUP, nuts_chain
from experiments.large import languages
from experiments.large.models import CASES, PROGRAMS, stan_data
from gaul_jax import Result

_CALLS, _REPEATS = 500, 5  # of a gradient; the quickest repeat counts


class Run(NamedTuple):
    draws: dict[str, np.ndarray]  # constrained, as (chain, draw, ...)
    gradients: int  # with those of warm-up
    warnings: list[str]  # for a rival, its divergences


def _ours(result: Result) -> Run:
    return Run(result.draws, result.warmup_gradients + result.sampling_gradients, result.warnings)


def _theirs(draws: dict[str, np.ndarray], gradients: Any, divergences: Any) -> Run:
    return Run(draws, int(gradients), [f"{int(divergences)} divergences"] * bool(divergences))


def gaul(name: str, seed: int) -> Callable[[], Run]:
    from gaul_jax.interop.numpyro import sample

    model = languages.in_numpyro(CASES[name].model())
    return lambda: _ours(sample(jax.random.key(seed), model))


def numpyro(name: str, seed: int) -> Callable[[], Run]:
    """In one compiled program, which takes less time than `MCMC.run` with its eager set-up."""
    from numpyro.infer import NUTS

    model = languages.in_numpyro(CASES[name].model())

    def chain(key: jax.Array) -> tuple:
        draws, *counts = nuts_chain(kernel := NUTS(model), key, None)
        return jax.vmap(kernel.postprocess_fn((), {}))(draws), *counts

    def run() -> Run:
        keys = jax.random.split(jax.random.key(seed), CHAINS)
        found = jax.device_get(jax.jit(functools.partial(jax.lax.map, chain))(keys))
        draws, warmup, sampling, is_divergent = found
        return _theirs(draws, warmup.sum() + sampling.sum(), is_divergent.sum())

    return run


def nutpie(name: str, seed: int) -> Callable[[], Run]:
    """On the PyMC model under Numba. It is compiled once beforehand, so every cache is warm."""
    import nutpie

    model = languages.in_pymc(CASES[name].model())
    nutpie.compile_pymc_model(model)

    def run() -> Run:
        options = {"draws": DRAWS, "chains": CHAINS, "cores": 1, "progress_bar": False}
        trace = nutpie.sample(nutpie.compile_pymc_model(model), seed=seed + 1, **options)
        draws = {each.name: trace["posterior"][each.name].values for each in model.free_RVs}
        steps = (trace[key]["n_steps"].values for key in ("warmup_sample_stats", "sample_stats"))
        return _theirs(draws, sum(map(np.sum, steps)), trace["sample_stats"]["diverging"].sum())

    return run


def gaul_stan(name: str, seed: int) -> Callable[[], Run]:
    import stanli  # noqa: F401

    from gaul_jax.interop.stan import sample

    data = stan_data(name)
    return lambda: _ours(sample(jax.random.key(seed), PROGRAMS[name], data))


def stan(name: str, seed: int) -> Callable[[], Run]:
    import stanli

    data = stan_data(name)

    def run() -> Run:
        model = stanli.Model(stan_file=PROGRAMS[name], data=data)
        lengths = {"chains": CHAINS, "warmup": NUTS_WARMUP, "samples": DRAWS, "save_warmup": True}
        fit = model.sample(seed=seed + 1, parallel_chains=1, refresh=0, **lengths)
        names = {each.partition("[")[0] for each in model.constrained_names}
        draws = {each: fit.draws(each)[:, -DRAWS:] for each in names}
        stats = dict(zip(stanli.SAMPLER_COLUMNS, np.moveaxis(fit.sampler_stats, 2, 0), strict=True))
        divergences = stats["divergent__"][:, -DRAWS:].sum()
        return _theirs(draws, stats["n_leapfrog__"].sum(), divergences)

    return run


def stan_microseconds(name: str) -> tuple[float, float]:
    """Of a gradient that Python asks of Stan itself, and of one inside a JAX loop."""
    import stanli

    from gaul_jax.core import positions
    from gaul_jax.interop.stan.adapter import Stan

    model = stanli.Model(stan_file=PROGRAMS[name], data=stan_data(name))
    x, adapter = np.zeros(model.n_unconstrained), Stan(PROGRAMS[name], stan_data(name)).adapter()

    def step(_: int, position: dict) -> dict:
        gradient = positions.evaluate(adapter.logdensity_fn, position)[1]
        return jax.tree.map(lambda a, b: a + 1e-12 * b, position, gradient)

    in_jax = jax.jit(functools.partial(jax.lax.fori_loop, 0, _CALLS, step))

    def timed(loop: Callable[[], object]) -> float:
        began = time.perf_counter()
        loop()
        return (time.perf_counter() - began) / _CALLS * 1e6

    loops = (
        lambda: [model.log_prob_grad(x)[0] for _ in range(_CALLS)],
        lambda: jax.block_until_ready(in_jax(adapter.like)),
    )
    alone, called = np.min([list(map(timed, loops)) for _ in range(_REPEATS)], axis=0)
    return alone, called


SAMPLERS = {each.__name__: each for each in (gaul, numpyro, nutpie, gaul_stan, stan)}
