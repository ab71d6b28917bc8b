"""BlackJAX's adaptive tempered SMC, with a few settings to choose from."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import adaptive_tempered, resampling

from experiments.tempering.problems import Problem

_PARTICLES = 2000
_LEAPFROGS, _ACCEPTANCE = 3, 0.75  # about a quarter turn of a whitened Gaussian


class Outcome(NamedTuple):
    draws: np.ndarray
    weights: np.ndarray | None
    log_evidence: float
    reported_error: float = np.nan
    has_warned: bool = False


Sampler = Callable[[jax.Array], Outcome]


def _from_prior(problem: Problem, key: jax.Array, count: int) -> jax.Array:
    return jax.vmap(problem.draw_prior)(jax.random.split(key, count))


def smc(problem: Problem) -> list[Sampler]:
    """HMC moves, with a dense metric and a step that are set afresh at each temperature.

    The metric also uses the gradients, since the particles' covariance spans the modes.
    """
    hmc = blackjax.hmc.build_kernel()

    def moves(
        key: jax.Array, state: Any, density: Callable, step: Any, metric: Any, count: Any
    ) -> Any:
        def move(i: jax.Array, carry: Any) -> Any:
            first, second = jax.random.split(jax.random.fold_in(key, i))
            size = step * jax.random.uniform(first, minval=0.5, maxval=1.5)
            state, info = hmc(second, carry[0], density, size, metric, _LEAPFROGS)
            return state, carry[1] + info.acceptance_rate / count

        return jax.lax.fori_loop(0, count, move, (state, 0.0))

    def tempered(x: jax.Array, beta: jax.Array) -> jax.Array:
        return problem.logprior(x) + beta * problem.loglikelihood(x)

    @jax.jit
    def run(key: jax.Array, ess: float, count: int) -> Any:
        functions = problem.logprior, problem.loglikelihood, moves, blackjax.hmc.init
        kernel = adaptive_tempered.build_kernel(*functions, resampling.systematic, ess)

        def stage(carry: Any) -> Any:
            number, state, step, log_evidence = carry
            x, weights = state.particles, state.weights
            g = jnp.nan_to_num(jax.vmap(jax.grad(tempered), (0, None))(x, state.tempering_param))
            factor = jnp.linalg.cholesky(jnp.cov(x.T, aweights=weights))
            white = (jnp.cov((g @ factor).T, aweights=weights) + jnp.eye(len(factor))) / 2
            metric = factor @ jnp.linalg.solve(white, factor.T)
            shared = {"step": step, "metric": (metric + metric.T) / 2, "count": count}
            parameters = blackjax.smc.extend_params(shared)
            state, info = kernel(jax.random.fold_in(key, number), state, 1, parameters)
            step *= jnp.exp(info.update_info.mean() - _ACCEPTANCE)
            return number + 1, state, step, log_evidence + info.log_likelihood_increment

        state = adaptive_tempered.init(_from_prior(problem, jax.random.fold_in(key, 0), _PARTICLES))
        carry = 1, state, 1.1 * len(problem.start) ** -0.25, 0.0
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, stage, carry)

    def sample(ess: float, count: int, key: jax.Array) -> Outcome:
        _, state, _, log_evidence = jax.device_get(run(key, ess, count))
        return Outcome(state.particles, state.weights, float(log_evidence))

    settings = (0.5, 2), (0.5, 6), (0.9, 1), (0.9, 3)
    return [functools.partial(sample, *each) for each in settings]
