"""One small hierarchy, many data sets, one `vmap`: `python -m experiments.benchmarks.many_fits`.

Each sampler runs 4 chains of 1,000 draws on each data set, after its default warm-up. The time that
NUTS spends on its draws is then scaled, so that its median ESS equals ours.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import numpy as np
from jax import Array, lax

import gaul_jax as gj
from experiments import calibration
from experiments.benchmarks.measurements import markdown
from experiments.benchmarks.samplers import CHAINS, DRAWS, NUTS_WARMUP, scattered
from experiments.posteriors.posterior import least_ess


def _timed(function: Callable[..., Any], *batches: Any) -> tuple[Any, float, float]:
    """The result under `vmap`, and the seconds to compile and to run."""
    began = time.perf_counter()
    program = jax.jit(jax.vmap(function)).lower(*batches).compile()
    compiled = time.perf_counter()
    result = jax.block_until_ready(program(*batches))
    return result, compiled - began, time.perf_counter() - compiled


def _nuts_warmup(model: calibration.Model, key: Array, y: Array) -> Any:
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, lambda x: model.logdensity(x, y), adaptation_info_fn=lambda *_: None
    )
    start_key, key = jax.random.split(key)
    starts = scattered(start_key, CHAINS, len(model.names))
    run = functools.partial(adaptation.run, num_steps=NUTS_WARMUP)
    return jax.vmap(run)(jax.random.split(key, CHAINS), starts)[0]


def _nuts_draws(model: calibration.Model, key: Array, y: Array, tuned: Any) -> Array:
    def chain(key: Array, state: Any, parameters: dict[str, Any]) -> Array:
        kernel = blackjax.nuts(lambda x: model.logdensity(x, y), **parameters)

        def step(state: Any, key: Array) -> tuple[Any, Array]:
            state, _ = kernel.step(key, state)
            return state, state.position

        return lax.scan(step, state, jax.random.split(key, DRAWS))[1]

    return jax.vmap(chain)(jax.random.split(key, CHAINS), *tuned)


def _median_ess(draws: Array) -> float:
    return float(np.median([np.nan_to_num(least_ess(each)) for each in np.asarray(draws)]))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="of data sets")
    parser.add_argument("--model", choices=calibration.MODELS, default="hierarchical")
    options = parser.parse_args(arguments)
    model = calibration.MODELS[options.model]
    data = calibration.simulate(model, options.count)[1]
    keys = jax.random.split(jax.random.key(0), (3, options.count))

    def ours(key: Array, y: Array) -> Any:
        start = np.zeros(len(model.names))
        return gj.sample_pure(key, model.logdensity, start, args=(y,), noncentring=None)

    (draws, info), compiling, running = _timed(ours, keys[0], data)
    ess, total = _median_ess(draws), compiling + running
    lines = [["sample_pure", *(f"{x:.0f}" for x in (compiling, running, ess, total))]]
    print(*lines[0], f"({np.sum(~info.is_healthy)} not healthy)", flush=True)

    tuned, *warmup = _timed(functools.partial(_nuts_warmup, model), keys[1], data)
    draws, *sampling = _timed(functools.partial(_nuts_draws, model), keys[2], data, tuned)
    their_ess = _median_ess(draws)
    theirs = sum(warmup) + sampling[0] + sampling[1] * ess / their_ess
    lines.append(["NUTS", *(f"{x:.0f}" for x in (*np.add(warmup, sampling), their_ess, theirs))])
    print(markdown(["sampler", "compile, s", "run, s", "median ESS", "s to our ESS"], lines))
    print(f"\nNUTS / ours: {theirs / total:.1f}")


if __name__ == "__main__":
    main()
