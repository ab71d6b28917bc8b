"""GAUL by splitting: B A O A B on two momenta that share one gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from gaul_jax.core.arrays import select
from gaul_jax.core.checks import check_positive
from gaul_jax.core.metric import as_metric
from gaul_jax.core.positions import as_floats, evaluate, flatten, unflatten
from gaul_jax.core.types import Key, LogDensityFn, PyTree, Scalar
from gaul_jax.kernels import base, straightening
from gaul_jax.kernels.retries import check_retries
from gaul_jax.kernels.subdivision import subdivide


class GAULState(NamedTuple):
    """`momentum` is p and `adjustment_momentum` is q. Both are whitened by the metric."""

    position: PyTree
    momentum: PyTree
    adjustment_momentum: PyTree
    logdensity: Array
    logdensity_grad: PyTree
    has_momentum: Array


class RetriedInfo(NamedTuple):
    """What a step with `retries` reports. The energy error is that of the first try."""

    acceptance_rate: Array
    energy_error: Array
    is_divergent: Array
    num_gradients: Array


def init(position: PyTree, logdensity_fn: LogDensityFn, rng_key: Key | None = None) -> GAULState:
    position = as_floats(position)
    zeros = base.zeros_like(position)
    state = GAULState(position, zeros, zeros, *evaluate(logdensity_fn, position), jnp.array(False))
    return state if rng_key is None else draw_momentum(rng_key, state)


def draw_momentum(rng_key: Key, state: Any) -> Any:
    p, q = (base.normal_like(key, state.position) for key in jax.random.split(rng_key))
    return state._replace(momentum=p, adjustment_momentum=q, has_momentum=jnp.array(True))


def adjustment_step(h: Array, a: Array) -> Array:
    """δ = √(2ah), the length of the leapfrog step that the gradient adjustment amounts to."""
    return base.safe_sqrt(2 * a * h)


def kick(p: Array, q: Array, force: Array, h: Array, delta: Array) -> tuple[Array, Array]:
    """B: half a step of both momenta. `force` is −∇f."""
    return p + h / 2 * force, q + delta / 2 * force


def drift(p: Array, q: Array, h: Array, delta: Array) -> Array:
    """A: half a step's displacement."""
    return h / 2 * p + delta / 2 * q


def refresh(p: Array, noise: base.Noise, h: Array, gamma: Array) -> tuple[Array, Array]:
    """O: p is partly redrawn, and q wholly."""
    return jnp.exp(-gamma * h) * p + jnp.sqrt(-jnp.expm1(-2 * gamma * h)) * noise[0], noise[1]


@base.blackjax_kernel(init)
def gaul(
    logdensity_fn: LogDensityFn,
    step_size: Scalar,
    inverse_mass_matrix: Any = None,
    *,
    gradient_weight: Scalar,
    friction: Scalar,
    max_energy_error: Scalar | None = None,
    retries: int | Array | None = None,
    noncentring: Any = None,
) -> SamplingAlgorithm:
    """Unadjusted GAUL, by the splitting B A O A B. One gradient a step.

    With f = −logdensity and δ = √(2ah):

        B   p −= (h/2)∇f(x)    q −= (δ/2)∇f(x)
        A   x += (h/2)p + (δ/2)q
        O   p ← e^(−γh) p + √(1 − e^(−2γh)) z    q ← z'

    On a Gaussian the law of x is exact at any stable step: (h² + 2ah) · largest curvature < 4.
    Elsewhere its bias shrinks with the step. The dynamics are those of Zuo, Osher and Li,
    *Gradient-adjusted underdamped Langevin dynamics for sampling*.

    Args:
        logdensity_fn: Maps a position, any pytree of floats, to its log-density up to a constant.
        step_size: h > 0.
        inverse_mass_matrix: None, a vector, a matrix or BlackJAX's `LowRankInverseMassMatrix`,
            over the flattened position. The target's covariance is a good one.
        gradient_weight: a ≥ 0. Zero gives underdamped Langevin (BAOAB).
        friction: γ > 0.
        max_energy_error: If given, a step with a larger energy error is undone and flagged as
            divergent, and the momenta are drawn afresh. The chain then avoids regions that are too
            stiff for its step, instead of being thrown out of them.
        retries: If given, from 0 to 8. A step whose energy error is beyond ±`max_energy_error` is
            taken again in 4, 16, 64, … parts, and undone only if this many retries all fail. The
            chain can then enter a stiff region. Under `vmap`, every chain pays for any retry.
        noncentring: From the `parameters` of a result in which `sample` learned coordinates. The
            steps and the metric then apply to those. The state stays in the user's own.

    Returns:
        A BlackJAX `SamplingAlgorithm`. Its info has `acceptance_rate`, `energy_error` and
            `is_divergent`; and with `retries` also `num_gradients`.

    Examples:
        >>> import jax, jax.numpy as jnp, gaul_jax as gj
        >>> algorithm = gj.gaul(lambda x: -x @ x / 2, 1.0, gradient_weight=0.2, friction=1.0)
        >>> states, _ = gj.run(jax.random.key(0), algorithm, jnp.zeros((10_000, 2)), 50)
        >>> print(f"{states.position.var():.1f}")
        1.0
    """
    base.check_dynamics(step_size, gradient_weight, friction)
    if max_energy_error is not None:
        check_positive("max_energy_error", max_energy_error)
    if retries is not None:
        check_retries(retries)
        if max_energy_error is None:
            raise ValueError("retries needs a max_energy_error, above which a step is retried")
    metric = as_metric(inverse_mass_matrix)
    density = straightening.density(logdensity_fn, noncentring)

    def advance(state: GAULState, h: Array, delta: Array, stir: Callable) -> tuple[Any, Array]:
        """B A O A B, with `stir` as O; and its energy error."""
        x, p, q = map(flatten, (state.position, state.momentum, state.adjustment_momentum))
        force = metric.force(flatten(state.logdensity_grad))
        p, q = kick(p, q, force, h, delta)
        displacement = drift(p, q, h, delta)
        p, q = stir(p, q)
        displacement += drift(p, q, h, delta)
        position = unflatten(x + metric.displacement(displacement), state.position)
        logdensity, gradient = evaluate(density, position)
        new_force = metric.force(flatten(gradient))
        new_p, new_q = kick(p, q, new_force, h, delta)

        # The change in f, and in kinetic energy over the two kicks. O exchanges heat, not error.
        second_drift = drift(p, q, h, delta)
        work = force * (displacement - second_drift) + new_force * second_drift
        kinetic = jnp.sum(work + (h**2 + delta**2) / 8 * (new_force**2 - force**2))
        error = (state.logdensity - logdensity).astype(x.dtype) + kinetic
        momenta = unflatten(new_p, position), unflatten(new_q, position)
        return GAULState(position, *momenta, logdensity, gradient, state.has_momentum), error

    def move(
        state: GAULState, noise: base.Noise, leniency: base.Leniency = base.strict
    ) -> tuple[GAULState, Any]:
        h, a, gamma = base.cast_like(noise[0], step_size, gradient_weight, friction)
        delta = adjustment_step(h, a)

        def substep(
            state: GAULState, fraction: Array | int, is_first: Any
        ) -> tuple[GAULState, Array]:
            def stir(p: Array, q: Array) -> tuple[Array, Array]:
                return select(is_first, refresh(p, noise, h, gamma), (p, q))

            new, error = advance(state, fraction * h, fraction * delta, stir)
            return new, error / leniency(new.logdensity - state.logdensity)

        if max_energy_error is None:
            new_state, error = substep(state, 1, True)
            return new_state, base.unadjusted_info(error, noise[0].size)

        limit = base.cast_like(h, max_energy_error)[0]
        if retries is None:
            new_state, error = substep(state, 1, True)
            last_error = error
        else:
            levels = jnp.asarray(retries, jnp.int32)
            new_state, error, last_error, gradients = subdivide(substep, state, levels, limit)
        blows_up = base.unadjusted_info(last_error, noise[0].size).is_divergent
        is_undone = blows_up | (last_error > limit)
        p, q = (unflatten(z, state.position) for z in noise)
        info = base.UnadjustedInfo(base.acceptance_rate(error), error, is_undone)
        new_state = base.undo_if(is_undone, state, new_state, momentum=p, adjustment_momentum=q)
        return new_state, info if retries is None else RetriedInfo(*info, gradients)

    step = base.Step(straightening.from_x(move, noncentring), draw_momentum)
    return base.as_algorithm(init, logdensity_fn, step)
