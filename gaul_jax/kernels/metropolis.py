"""GAUL with a Metropolis correction: O, then the proposal B A A B."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array, lax

from gaul_jax.core.checks import (
    check_count,
    check_non_negative,
    check_positive,
    check_range,
    concrete,
)
from gaul_jax.core.metric import as_metric
from gaul_jax.core.positions import as_floats, evaluate, flatten, unflatten, working_dtype
from gaul_jax.core.types import Key, LogDensityFn, PyTree, Scalar
from gaul_jax.kernels import base, splitting, straightening
from gaul_jax.kernels.retries import RETRY_ERROR, Point, check_retries, try_once, try_with_retries

_MAX_INTEGRATION_STEPS = 1024  # times 4⁸ retries still fits an int32
_LEAST_SQUEEZE = 0.25  # of c², at a third of a turn; a longer step is still valid, but not exact


class MetropolisState(NamedTuple):
    """`momentum` is p, whitened by the metric. `slice` is the uniform variable u in [−1, 1]."""

    position: PyTree
    momentum: PyTree
    slice: Array
    logdensity: Array
    logdensity_grad: PyTree
    has_momentum: Array


class MetropolisInfo(NamedTuple):
    """What a step reports.

    Attributes:
        acceptance_rate: min(1, exp(−energy_error)).
        energy_error: Of the first try. It is +inf outside the support, where the log-density is
            NaN or −inf, and NaN where anything else was not finite.
        is_accepted: Whether the chain moved.
        is_divergent: The last try, too, had an energy error that was huge or not finite.
        is_outside: The last try left the support. Such a step is also divergent.
        num_gradients: `num_integration_steps`, unless the step was retried or given up.
    """

    acceptance_rate: Array
    energy_error: Array
    is_accepted: Array
    is_divergent: Array
    is_outside: Array
    num_gradients: Array


def init(
    position: PyTree, logdensity_fn: LogDensityFn, rng_key: Key | None = None
) -> MetropolisState:
    position = as_floats(position)
    undrawn = base.zeros_like(position), jnp.zeros((), working_dtype(position))
    evaluated = evaluate(logdensity_fn, position)
    state = MetropolisState(position, *undrawn, *evaluated, jnp.array(False))
    return state if rng_key is None else draw_momentum(rng_key, state)


def draw_momentum(rng_key: Key, state: MetropolisState) -> MetropolisState:
    momentum_key, slice_key = jax.random.split(rng_key)
    return state._replace(
        momentum=base.normal_like(momentum_key, state.position),
        slice=jax.random.uniform(slice_key, (), state.slice.dtype, -1, 1),
        has_momentum=jnp.array(True),
    )


def _mark_failure(energy: Array, logdensity: Array) -> Array:
    """+inf outside the support and NaN for any other failure. Neither is below any ceiling."""
    failure = jnp.where(logdensity > -jnp.inf, jnp.nan, jnp.inf)
    return jnp.where(jnp.isfinite(energy), energy, failure.astype(energy.dtype))


def _check_length(steps: int | Array) -> bool:
    """Whether there may be more than one."""
    if concrete(steps) is None:
        return True
    return check_count("num_integration_steps", steps, 1, _MAX_INTEGRATION_STEPS) > 1


@base.blackjax_kernel(init)
def gaul_metropolis(
    logdensity_fn: LogDensityFn,
    step_size: Scalar,
    inverse_mass_matrix: Any = None,
    *,
    gradient_weight: Scalar,
    friction: Scalar,
    curvature: Scalar = 0.0,
    jitter: Scalar = 0.2,
    retries: int | Array = 0,
    max_energy_error: Scalar = RETRY_ERROR,
    num_integration_steps: int | Array = 1,
    noncentring: Any = None,
) -> SamplingAlgorithm:
    """GAUL with a Metropolis correction: exact at any step size. One gradient a step.

    A step refreshes the momenta (O), proposes B A A B in the moves of `gaul`, and accepts by the
    change in f + |p|²/2 + |q|²/2. A rejection keeps x and negates p; a proposal that is not finite
    is rejected. The uniform variable of the test lives in the state and drifts slowly, so that
    rejections come in bunches and reverse the chain less often (Neal 2020).

    Args:
        logdensity_fn: Maps a position, any pytree of floats, to its log-density up to a constant.
            It may be NaN or −inf outside the support.
        step_size: h > 0.
        inverse_mass_matrix: As for `gaul`.
        gradient_weight: a ≥ 0. Zero gives generalised HMC with one leapfrog step.
        friction: γ > 0.
        curvature: κ ≥ 0. With ε² = h² + 2ah and c² = 1 − κε²/4, kicks are divided by c and drifts
            multiplied by it. On a Gaussian with this precision under the metric, a step of
            κε² ≤ 3 is then an exact rotation, and is always accepted. Any value keeps the target.
        jitter: Each step's length is scaled by a uniform draw from 1 ± jitter, in [0, 1).
        retries: Levels of delayed rejection, from 0 to 8, for targets such as funnels. A step
            with a large energy error is tried again in 4, 16, 64, … shorter steps. Under `vmap`,
            every chain pays for the one that needs most.
        max_energy_error: A rejected step with a smaller error than this is not retried, since an
            ordinary rejection costs less.
        num_integration_steps: How many times a proposal repeats B A A B, at a gradient each. O then
            covers as many times h. A few help a chain along a curved ridge, where single steps
            are often turned back.
        noncentring: As for `gaul`.

    Returns:
        A BlackJAX `SamplingAlgorithm`. Its info has `acceptance_rate`, `energy_error`,
            `is_accepted`, `is_divergent`, `is_outside` and `num_gradients`.

    Examples:
        >>> import jax, jax.numpy as jnp, gaul_jax as gj
        >>> gamma = lambda x: jnp.log(x) - x  # NaN below zero; the mean is 2
        >>> algorithm = gj.gaul_metropolis(gamma, 1.0, gradient_weight=0.1, friction=0.5)
        >>> states, _ = gj.run(jax.random.key(0), algorithm, jnp.ones(20_000), 100)
        >>> print(f"{states.position.mean():.1f}")
        2.0
    """
    base.check_dynamics(step_size, gradient_weight, friction)
    check_non_negative("curvature", curvature)
    check_range("jitter", jitter, 0, 1, include_low=True)
    check_positive("max_energy_error", max_energy_error)
    needs_loop = check_retries(retries) | _check_length(num_integration_steps)
    metric = as_metric(inverse_mass_matrix)

    density = straightening.density(logdensity_fn, noncentring)

    def move(
        state: MetropolisState, noise: base.Noise, leniency: base.Leniency = base.strict
    ) -> tuple[MetropolisState, MetropolisInfo]:
        p = flatten(state.momentum)
        h, a, gamma = base.cast_like(p, step_size, gradient_weight, friction)
        kappa, spread = base.cast_like(p, curvature, jitter)
        delta = splitting.adjustment_step(h, a)
        epsilon = jnp.sqrt(h**2 + delta**2)
        length = epsilon * (1 + spread * lax.erf(noise[0][-1] * 0.5**0.5))

        duration = h * base.cast_like(p, num_integration_steps)[0]
        p, q = splitting.refresh(p, (noise[0][:-1], noise[1][:-1]), duration, gamma)
        u = jnp.mod(state.slice + 1 + jnp.minimum(gamma * duration / 4, 0.45), 2) - 1

        # B A A B is a leapfrog step of length ε for this mix of p and q, and leaves the rest alone.
        velocity = (h * p + delta * q) / epsilon

        force = metric.force(flatten(state.logdensity_grad))

        def leapfrog(point: Point, fraction: Array) -> Point:
            dt = fraction * length
            c = jnp.sqrt(jnp.maximum(1 - kappa * dt**2 / 4, _LEAST_SQUEEZE))
            v = point.velocity + dt / (2 * c) * point.force
            x = flatten(point.position) + metric.displacement(dt * c * v)
            position = unflatten(x, state.position)
            logdensity, gradient = evaluate(density, position)
            force = metric.force(flatten(gradient))
            v = v + dt / (2 * c) * force
            kinetic = jnp.sum((v - velocity) * (v + velocity)) / 2
            rise = (logdensity - state.logdensity).astype(v.dtype)
            energy = _mark_failure((kinetic - rise) / leniency(rise), logdensity)
            return Point(position, v, force, logdensity, gradient, energy)

        evaluated = state.logdensity, state.logdensity_grad
        start = Point(state.position, velocity, force, *evaluated, jnp.zeros_like(u))
        ceiling = -jnp.log(jnp.maximum(jnp.abs(u), jnp.finfo(u.dtype).eps))
        if needs_loop:
            steps, levels = (jnp.asarray(n, jnp.int32) for n in (num_integration_steps, retries))
            limit = jnp.asarray(max_energy_error, p.dtype)
            outcome = try_with_retries(leapfrog, start, ceiling, steps, levels, limit)
        else:
            outcome = try_once(leapfrog, start, ceiling)

        end = lax.cond(outcome.is_accepted, lambda: outcome.proposal, lambda: start)
        p = jnp.where(outcome.is_accepted, p + h / epsilon * (end.velocity - velocity), -p)
        new_state = MetropolisState(
            end.position,
            unflatten(p, state.position),
            u * jnp.exp(end.energy),  # keeps the height |u|·exp(−energy)
            end.logdensity,
            end.logdensity_grad,
            state.has_momentum,
        )
        info = MetropolisInfo(
            base.acceptance_rate(outcome.first_energy),
            outcome.first_energy,
            outcome.is_accepted,
            ~(outcome.last_energy <= base.divergence_threshold(p.size)),
            jnp.isposinf(outcome.last_energy),
            outcome.num_gradients,
        )
        return new_state, info

    in_x = base.without_derivative(straightening.from_x(move, noncentring))
    return base.as_algorithm(init, logdensity_fn, base.Step(in_x, draw_momentum, extra=1))
