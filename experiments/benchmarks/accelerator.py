"""On whatever device JAX has, beside BlackJAX: `python -m experiments.benchmarks.accelerator`.

It is in float32, needs no download, and checks each answer. A CPU gets smaller sizes.
"""

import functools
import json
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import gaul_jax as gj
from experiments.benchmarks import calibration, tables
from experiments.benchmarks.rows import Row, where
from experiments.benchmarks.samplers import CHAINS, DRAWS, NUTS_WARMUP, scattered
from experiments.posteriors import hierarchies
from experiments.posteriors.posterior import Posterior, least_ess

_MANY_CHAINS, _FEW_DRAWS = 1024, 20
_CHEES_WARMUP = 400  # steps, in which its step and length settle on this model
_STEP, _STEPS = 0.02, 500  # of the particles: ten units of time
_BIAS = 0.03  # of a moment, that Euler steps of that length may have
_KEY = functools.partial(jax.random.key, 0)


class Sizes(NamedTuple):
    particles: int
    few_chains_dim: int
    many_chains_dim: int
    data_sets: int


def _sizes() -> Sizes:
    on_cpu = jax.default_backend() == "cpu"
    return Sizes(2**18, 5000, 500, 200) if on_cpu else Sizes(2**24, 5000, 5000, 4000)


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.device_get(function()), time.perf_counter() - began


def _particles(is_ours: bool) -> Row:
    """The paper's mixture of two unit normals, whose mean is 0 and whose covariance is known."""
    centre, count = np.array([0.5, 0.5]), _sizes().particles
    logdensity, start = gj.targets.mixture(centre).logdensity, jnp.zeros((count, 2))

    def ours() -> Array:
        algorithm = gj.gaul_euler(logdensity, _STEP, gradient_weight=1.0, friction=2.0)
        return gj.run(_KEY(), algorithm, start, _STEPS)[0].position

    def step(x: Array, key: Array) -> tuple[Array, None]:
        sgld = blackjax.sgld(lambda x, _: jax.grad(logdensity)(x))
        move = jax.vmap(lambda key, x: sgld.step(key, x, None, _STEP))
        return move(jax.random.split(key, count), x), None

    theirs = jax.jit(lambda x: lax.scan(step, x, jax.random.split(_KEY(), _STEPS))[0])
    x, seconds = _timed(ours if is_ours else lambda: theirs(start))
    errors = np.append(x.mean(axis=0), np.cov(x.T) - np.eye(2) - np.outer(centre, centre))
    size = f"{count:,} particles, {_STEPS} steps"
    return {"size": size, "seconds": seconds, "is_wrong": not np.abs(errors).max() < _BIAS}


def _nuts(logdensity: Callable[[Array], Array], dim: int, key: Array) -> Array:
    """A CPU takes the chains in turn, so that none waits for another's tree."""

    def chain(key: Array) -> Array:
        start_key, warmup_key, key = jax.random.split(key, 3)
        tuner = blackjax.window_adaptation(
            blackjax.nuts, logdensity, adaptation_info_fn=lambda *_: None
        )
        (state, settings), _ = tuner.run(warmup_key, scattered(start_key, 1, dim)[0], NUTS_WARMUP)
        return _draws(blackjax.nuts(logdensity, **settings).step, DRAWS, key, state)

    keys = jax.random.split(key, CHAINS)
    return lax.map(chain, keys) if jax.default_backend() == "cpu" else jax.vmap(chain)(keys)


def _draws(step: Callable[[Array, Any], Any], count: int, key: Array, state: Any) -> Array:
    def draw(state: Any, key: Array) -> tuple[Any, Array]:
        state = step(key, state)[0]
        return state, state.position

    return lax.scan(draw, state, jax.random.split(key, count))[1]


def _chees(logdensity: Callable[[Array], Array], dim: int, key: Array) -> Array:
    """BlackJAX's sampler for many chains, with Hoffman, Radul and Sountsov's optimiser."""
    start_key, warmup_key, key = jax.random.split(key, 3)
    options: Any = {"mass_matrix_estimation": "diagonal", "adaptation_info_fn": lambda *_: None}
    tuner: Any = blackjax.chees_adaptation(logdensity, _MANY_CHAINS, **options)
    starts, optimiser = scattered(start_key, _MANY_CHAINS, dim), optax.adam(0.025, b1=0, b2=0.95)
    (states, settings), _ = tuner.run(warmup_key, starts, 0.1, optimiser, _CHEES_WARMUP)
    chain = functools.partial(_draws, blackjax.dhmc(logdensity, **settings).step, _FEW_DRAWS)
    return jax.vmap(chain)(jax.random.split(key, _MANY_CHAINS), states)


def _chains(chains: int, is_ours: bool) -> Row:
    """A centred hierarchy of classes in schools, whose two sds are known by quadrature."""
    is_few, sizes = chains == CHAINS, _sizes()
    posterior: Posterior = hierarchies.nested(sizes[1] if is_few else sizes[2])
    logdensity, dim, notes = posterior.logdensity, posterior.dim, list[str]()

    def ours() -> np.ndarray:
        options = {"num_chains": chains, "num_draws": DRAWS if is_few else _FEW_DRAWS}
        result = gj.sample(_KEY(), logdensity, np.zeros(dim), **options)  # type: ignore[arg-type]
        notes.extend(result.warnings)
        return result.draws

    theirs = jax.jit(functools.partial(_nuts if is_few else _chees, logdensity, dim))
    draws, seconds = _timed(ours if is_ours else lambda: theirs(_KEY()))
    ess, is_wrong = least_ess(posterior.quantities(draws)), not posterior.errors(draws).acceptable
    row = {"size": f"{dim:,} dimensions", "seconds": seconds, "ess": ess}
    return row | {"is_wrong": is_wrong, "warnings": notes}


def _data_sets(is_ours: bool) -> Row:
    """A small hierarchy. Each data set is from the prior, so the truth's ranks must be uniform."""
    model, count = calibration.MODELS["hierarchical"], _sizes().data_sets
    (truths, data), dim = calibration.simulate(model, count), len(model.names)

    def ours(key: Array, y: Array) -> Array:
        return gj.sample_pure(key, model.logdensity, np.zeros(dim), args=(y,), noncentring=None)[0]

    def theirs(key: Array, y: Array) -> Array:
        return _nuts(lambda x: model.logdensity(x, y), dim, key)

    fit = ours if is_ours else theirs
    in_turn = jax.default_backend() == "cpu" and not is_ours  # as `sample_pure` does by itself
    every = (lambda *all: lax.map(lambda one: fit(*one), all)) if in_turn else jax.vmap(fit)
    draws, seconds = _timed(lambda: jax.jit(every)(jax.random.split(_KEY(), count), data))
    counts = calibration.histograms(jax.vmap(calibration.ranks)(draws, truths))
    ess = np.median([least_ess(each) for each in draws[:100]])
    row = {"size": f"{count:,} data sets", "seconds": seconds, "ess": ess}
    return row | {"is_wrong": calibration.p_value(counts) < calibration.LEVEL / 10}


_TASKS: dict[str, tuple[str, Callable[[bool], Row]]] = {
    "`run` with `gaul_euler`": ("SGLD", _particles),
    "`sample`, 4 chains": ("NUTS", functools.partial(_chains, CHAINS)),
    "`sample`, 1,024 chains": ("ChEES", functools.partial(_chains, _MANY_CHAINS)),
    "`sample_pure`": ("NUTS", _data_sets),
}


def jobs(seed: int) -> list[Row]:
    pairs = ((task, is_ours) for task in _TASKS for is_ours in (True, False))
    return [{"task": task, "is_ours": is_ours} for task, is_ours in pairs if seed == 0]


def measure(task: str, is_ours: bool) -> Row:
    return {"device": jax.devices()[0].device_kind, "warnings": []} | _TASKS[task][1](is_ours)


def report(rows: list[Row]) -> dict[str, str]:
    lines = []
    for task, (rival, _) in _TASKS.items():
        ours, theirs = (where(rows, task=task, is_ours=each) for each in (True, False))
        seconds = (tables.marked(each, lambda row: row["seconds"]) for each in (ours, theirs))
        lead = tables.number(tables.lead(ours, [theirs], lambda row: row["seconds"]))
        ess = ", ".join(tables.number(row["ess"]) for row in ours + theirs if "ess" in row)
        lines.append([task, ours[0]["size"], rival, *seconds, lead, ess])
    header = [
        f"Device: {rows[0]['device']}",
        "Size",
        "BlackJAX's",
        "Seconds: ours",
        "Theirs",
        "Lead",
    ]
    return {"accelerator": tables.markdown([*header, "ESS"], lines)}


def main() -> None:
    warnings.simplefilter("ignore", gj.SamplingWarning)
    rows = []
    for job in jobs(0):
        rows.append(job | measure(**job))
        print(json.dumps(rows[-1], default=lambda x: x.tolist()), flush=True)
    print("", report(rows)["accelerator"], "", "† It warned. ‡ It was wrong.", sep="\n")
    if any(row["is_wrong"] for row in where(rows, is_ours=True)):
        raise SystemExit("An answer of ours was wrong.")


if __name__ == "__main__":
    main()
