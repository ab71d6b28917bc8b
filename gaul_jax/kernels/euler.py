"""GAUL by Euler–Maruyama, as the paper has it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array

from gaul_jax.core.checks import check_noise_exists, check_positive_definite, concrete
from gaul_jax.core.metric import as_metric, check_size, matvec
from gaul_jax.core.positions import as_floats, evaluate, flatten, unflatten
from gaul_jax.core.types import Key, LogDensityFn, PyTree, Scalar, Vector
from gaul_jax.kernels import base


class EulerState(NamedTuple):
    """`momentum` is p, whitened by the metric."""

    position: PyTree
    momentum: PyTree
    logdensity: Array
    logdensity_grad: PyTree
    has_momentum: Array


def init(position: PyTree, logdensity_fn: LogDensityFn, rng_key: Key | None = None) -> EulerState:
    position = as_floats(position)
    zeros = base.zeros_like(position)
    state = EulerState(position, zeros, *evaluate(logdensity_fn, position), jnp.array(False))
    return state if rng_key is None else draw_momentum(rng_key, state)


def draw_momentum(rng_key: Key, state: Any) -> Any:
    momentum = base.normal_like(rng_key, state.position)
    return state._replace(momentum=momentum, has_momentum=jnp.array(True))


def euler_step(
    p: Array, force: Array, noise: base.Noise, h: Array, a: Array, gamma: Array
) -> tuple[Array, Array]:
    """The displacement of x, and the new p, for C = I. `force` is −∇f."""
    displacement = h * (a * force + p) + base.safe_sqrt(2 * a * h) * noise[0]
    return displacement, p + h * (force - gamma * p) + jnp.sqrt(2 * gamma * h) * noise[1]


def _preconditioned_step(preconditioner: Any) -> Callable[..., tuple[Array, Array]]:
    """`euler_step` for the paper's C, worked in the eigenbasis of C."""
    matrix = jnp.asarray(preconditioner, float)
    eigenvalues, basis = jnp.linalg.eigh(matrix) if matrix.ndim == 2 else (matrix, None)

    def step(
        p: Vector, force: Vector, noise: base.Noise, h: Array, a: Array, gamma: Array
    ) -> tuple[Vector, Vector]:
        if matrix.ndim:
            check_size("preconditioner", len(matrix), p)
        c = eigenvalues.astype(p.dtype)
        velocity, own, shared = (
            v if basis is None else matvec(basis.T, v) for v in (a * force + p, *noise)
        )
        # The noise of x has variance 2ac, and covariance 1 − c with the noise of p.
        coupling = (1 - c) / jnp.sqrt(2 * gamma)
        x_noise = base.safe_sqrt(2 * a * c - coupling**2) * own + coupling * shared
        displacement = h * c * velocity + jnp.sqrt(h) * x_noise
        _, p = euler_step(p, force, noise, h, a, gamma)
        return (displacement if basis is None else matvec(basis, displacement)), p

    return step


def _check_preconditioner(preconditioner: Any, gradient_weight: Scalar, friction: Scalar) -> None:
    check_positive_definite("preconditioner", preconditioner)
    matrix, a, gamma = map(concrete, (preconditioner, gradient_weight, friction))
    if matrix is None or a is None or gamma is None:
        return
    c = np.linalg.eigvalsh(matrix.astype(float)) if matrix.ndim == 2 else np.atleast_1d(matrix)
    check_noise_exists(c, float(a), float(gamma))


@base.blackjax_kernel(init)
def gaul_euler(
    logdensity_fn: LogDensityFn,
    step_size: Scalar,
    inverse_mass_matrix: Any = None,
    *,
    gradient_weight: Scalar,
    friction: Scalar,
    preconditioner: Any = None,
) -> SamplingAlgorithm:
    """The paper's scheme: Euler–Maruyama steps of GAUL. One gradient a step.

    With f = −logdensity and C = I, both lines reading the old (x, p):

        x ← x + h(−a∇f(x) + p) + √(2ah) z₁
        p ← p + h(−∇f(x) − γp) + √(2γh) z₂

    Its bias is of first order in h, on Gaussians too. Use it to reproduce Zuo, Osher and Li;
    prefer `gaul` otherwise.

    Args:
        logdensity_fn: Maps a position, any pytree of floats, to its log-density up to a constant.
        step_size: h > 0.
        inverse_mass_matrix: As for `gaul`.
        gradient_weight: a ≥ 0. Zero gives underdamped Langevin.
        friction: γ > 0.
        preconditioner: The paper's C: a scalar, a vector or a matrix. x then drifts by
            C(−a∇f + p), and the noise has covariance h[[2aC, I − C], [I − C, 2γI]], which exists
            only if 4aγc ≥ (1 − c)² for each eigenvalue c. With a metric, C acts on the whitened x.

    Returns:
        A BlackJAX `SamplingAlgorithm`, with the info of `gaul`.

    Examples:
        >>> import jax, jax.numpy as jnp, gaul_jax as gj
        >>> algorithm = gj.gaul_euler(lambda x: -x @ x / 2, 0.2, gradient_weight=1.0, friction=3.0)
        >>> states, _ = gj.run(jax.random.key(0), algorithm, jnp.zeros((10_000, 2)), 100)
        >>> print(f"{states.position.var():.1f}")  # the truth is 1.0
        1.2
    """
    base.check_dynamics(step_size, gradient_weight, friction)
    metric = as_metric(inverse_mass_matrix)
    scheme: Callable[..., tuple[Array, Array]] = euler_step
    if preconditioner is not None:
        _check_preconditioner(preconditioner, gradient_weight, friction)
        scheme = _preconditioned_step(preconditioner)

    def move(state: EulerState, noise: base.Noise) -> tuple[EulerState, base.UnadjustedInfo]:
        x, p = flatten(state.position), flatten(state.momentum)
        h, a, gamma = base.cast_like(x, step_size, gradient_weight, friction)

        force = metric.force(flatten(state.logdensity_grad))
        displacement, p = scheme(p, force, noise, h, a, gamma)
        position = unflatten(x + metric.displacement(displacement), state.position)
        logdensity, gradient = evaluate(logdensity_fn, position)

        # Euler takes f to be linear over the step. This is the energy that it misses.
        change = (state.logdensity - logdensity).astype(x.dtype)
        error = jnp.abs(change + jnp.sum(force * displacement))
        momentum = unflatten(p, position)
        new_state = EulerState(position, momentum, logdensity, gradient, state.has_momentum)
        return new_state, base.unadjusted_info(error, x.size)

    return base.as_algorithm(init, logdensity_fn, base.Step(move, draw_momentum))
