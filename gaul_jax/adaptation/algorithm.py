"""The warm-up of `sample` on its own, as a BlackJAX adaptation algorithm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm
from jax import Array, lax

from gaul_jax.adaptation import schedule, start
from gaul_jax.adaptation import warmup as machine
from gaul_jax.adaptation.chains import Chains, Ensemble, advance
from gaul_jax.core import positions
from gaul_jax.core.checks import check_count, concrete
from gaul_jax.core.noise import draw_seeds
from gaul_jax.core.types import Key, LogDensityFn, PyTree


class WarmupInfo(NamedTuple):
    num_steps: Array
    num_gradients: Array
    steps_per_draw: Array
    is_settled: Array


def warmup(
    logdensity_fn: LogDensityFn, *, num_chains: int | None = None, metropolis: bool = True
) -> AdaptationAlgorithm:
    """The warm-up of `sample`, for your own pipeline. It works under `jit` and `vmap`.

    Args:
        logdensity_fn: Maps a position, any pytree of floats, to its log-density up to a constant.
        num_chains: Chains that pool their estimates, and give the state a leading axis. None is
            one chain without that axis.
        metropolis: Whether to tune `gaul_metropolis`, or `gaul`.

    Returns:
        An algorithm whose `run(rng_key, position, num_steps=None)` gives
            `((state, parameters), info)`. The chains start scattered around `position`, and
            `num_steps=None` lets warm-up choose. `parameters` are the kernel's keyword arguments.
            `info` has `num_steps`, `num_gradients`, `steps_per_draw` and `is_settled`.

    Examples:
        >>> import jax, jax.numpy as jnp, gaul_jax as gj
        >>> logdensity = lambda x: -jnp.sum((x / jnp.array([0.1, 10.0])) ** 2) / 2
        >>> (state, parameters), info = gj.warmup(logdensity).run(jax.random.key(0), jnp.zeros(2))
        >>> [round(sd, 1) for sd in parameters["inverse_mass_matrix"].sigma.tolist()]
        [0.1, 10.0]
        >>> state, _ = gj.gaul_metropolis(logdensity, **parameters).step(jax.random.key(1), state)
    """
    count = 1 if num_chains is None else check_count("num_chains", num_chains)

    @jax.jit
    def tune(seeds: Array, position: PyTree, budget: Array) -> tuple[Any, Any, WarmupInfo]:
        def flat_logdensity(x: Array) -> Array:
            return logdensity_fn(positions.unflatten(x, position))

        centre = positions.flatten(position)
        ensemble = Ensemble.plan(metropolis, count, centre.size)
        state, tries = start.scatter(flat_logdensity, ensemble, seeds[0], centre)

        def window(carry: tuple[Any, ...]) -> tuple[Chains, machine.Plan, Array]:
            chains, plan, spent = carry
            how = plan.settings, plan.steering, plan.window, jnp.int32(0), plan.window.length
            chains = advance(flat_logdensity, ensemble, seeds[1], chains, *how)
            spent += chains.spent(plan.window).sum(dtype=jnp.int32)
            return *machine.close_window(chains, plan, ensemble), spent

        def goes_on(carry: tuple[Any, ...]) -> Array:
            return (carry[1].phase != machine.DONE) & jnp.any(start.is_usable(state))

        begun = *machine.begin(state, budget, metropolis), tries.sum(dtype=jnp.int32)
        chains, plan, spent = lax.while_loop(goes_on, window, begun)
        kept = jax.tree.map(lambda x: x[0] if num_chains is None else x[:count], chains.state)
        vectors = ("position", "momentum", "adjustment_momentum", "logdensity_grad")
        trees = {
            k: positions.unflatten(v, position) for k, v in kept._asdict().items() if k in vectors
        }
        info = WarmupInfo(plan.window.first_step, spent, plan.steps_per_draw, plan.is_settled)
        parameters = plan.settings.for_kernel(metropolis)
        if not metropolis:
            del parameters["retries"]
        return kept._replace(**trees), parameters, info

    def run(rng_key: Key, position: PyTree, num_steps: int | None = None) -> Any:
        budget = jnp.int32(schedule.budget("num_steps", num_steps))
        with machine.plain_arithmetic():
            state, parameters, info = tune(
                draw_seeds(rng_key, 2), positions.as_floats(position), budget
            )
        taken = concrete(info.num_steps)
        if taken is not None and taken == 0 and num_steps != 0:
            raise ValueError(
                "no start with a finite log-density and gradient was found near position"
            )
        return AdaptationResults(state, parameters), info

    return AdaptationAlgorithm(run)
