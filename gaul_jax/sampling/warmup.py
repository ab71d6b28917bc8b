"""The warm-up of `sample` on its own, as a BlackJAX adaptation algorithm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm
from jax import Array

from gaul_jax.adaptation import start as starts
from gaul_jax.adaptation import windows
from gaul_jax.adaptation.chains import Ensemble
from gaul_jax.core import positions
from gaul_jax.core.arrays import plain_arithmetic
from gaul_jax.core.checks import concrete
from gaul_jax.core.noise import draw_seeds
from gaul_jax.core.types import Key, LogDensityFn, PyTree
from gaul_jax.engine import loop, model, programs
from gaul_jax.engine.template import Template


class WarmupInfo(NamedTuple):
    num_steps: Array
    num_gradients: Array
    steps_per_draw: Array
    is_settled: Array


def warmup(
    logdensity_fn: LogDensityFn,
    *,
    num_chains: int | None = None,
    metropolis: bool = True,
    start: str = "scatter",
) -> AdaptationAlgorithm:
    """The warm-up of `sample`, for your own pipeline. It works under `jit` and `vmap`.

    Args:
        logdensity_fn: Maps a position, any pytree of floats, to its log-density up to a constant.
        num_chains: Chains that pool their estimates, and give the state a leading axis. None is
            one chain without that axis, or as many as there are starts.
        metropolis: Whether to tune `gaul_metropolis`, or `gaul`.
        start: As for `sample`: "scatter", "exact" or "per_chain".

    Returns:
        An algorithm whose `run(rng_key, position, num_steps=None)` gives
            `((state, parameters), info)`. `num_steps=None` lets warm-up choose. `parameters` are
            the kernel's keyword arguments. `info` has `num_steps`, `num_gradients`,
            `steps_per_draw` and `is_settled`.

    Examples:
        >>> import jax, jax.numpy as jnp, gaul_jax as gj
        >>> logdensity = lambda x: -jnp.sum((x / jnp.array([0.1, 10.0])) ** 2) / 2
        >>> (state, parameters), info = gj.warmup(logdensity).run(jax.random.key(0), jnp.zeros(2))
        >>> [round(sd, 1) for sd in parameters["inverse_mass_matrix"].sigma.tolist()]
        [0.1, 10.0]
        >>> state, _ = gj.gaul_metropolis(logdensity, **parameters).step(jax.random.key(1), state)
    """
    starts.check(start, None, num_chains)

    def run(rng_key: Key, position: PyTree, num_steps: int | None = None) -> Any:
        budget, position = windows.budget("num_steps", num_steps), positions.as_floats(position)
        like, count = starts.check(start, position, num_chains)
        centres = starts.centres(start, position, count or 1)
        with plain_arithmetic():
            density, data, _ = model.trace(logdensity_fn, Template.of(like), (), may_be_traced=True)
            program = programs.pure(_tune, density, metropolis, start)
            found = program(data, draw_seeds(rng_key, 2), centres, jnp.int32(budget))
        state, settings, info, usable = found
        if (usable := concrete(usable)) is not None and not usable.all():
            raise ValueError(starts.failure(start, int(np.argmin(usable))))
        state = jax.tree.map(lambda x: x[:count] if count else x[0], state)
        vectors = {"position", "momentum", "adjustment_momentum", "logdensity_grad"}
        trees = {
            k: positions.unflatten(getattr(state, k), like) for k in vectors & {*state._fields}
        }
        parameters = settings.for_kernel(metropolis)
        if not metropolis:
            del parameters["retries"]
        return AdaptationResults(state._replace(**trees), parameters), info

    return AdaptationAlgorithm(run)


def _tune(
    logdensity_fn: LogDensityFn,
    metropolis: bool,
    start: str,
    seeds: Array,
    centres: Array,
    budget: Any,
) -> tuple[Any, ...]:
    ensemble = Ensemble.plan(metropolis, len(centres), centres.shape[1])
    state, plan, usable, tries = loop.begin(
        logdensity_fn, ensemble, start, seeds[0], centres, budget, None
    )
    state, plan, spent = loop.tune(logdensity_fn, ensemble, seeds[1], state, plan)
    info = WarmupInfo(plan.window.first_step, tries + spent, plan.steps_per_draw, plan.is_settled)
    return state, plan.settings, info, usable
