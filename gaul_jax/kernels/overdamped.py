"""The unadjusted Langevin algorithm: the paper's overdamped baseline."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array

from gaul_jax.core.checks import check_positive
from gaul_jax.core.metric import as_metric
from gaul_jax.core.positions import as_floats, evaluate, flatten, unflatten
from gaul_jax.core.types import Key, LogDensityFn, PyTree, Scalar
from gaul_jax.kernels import base


class ULAState(NamedTuple):
    position: PyTree
    logdensity: Array
    logdensity_grad: PyTree


def init(position: PyTree, logdensity_fn: LogDensityFn, rng_key: Key | None = None) -> ULAState:
    position = as_floats(position)
    return ULAState(position, *evaluate(logdensity_fn, position))


@base.blackjax_kernel(init)
def ula(
    logdensity_fn: LogDensityFn, step_size: Scalar, inverse_mass_matrix: Any = None
) -> SamplingAlgorithm:
    """The unadjusted Langevin algorithm, x ← x − h∇f(x) + √(2h) z, with f = −logdensity.

    It is stable when h · largest curvature < 2, and its bias is of first order in h.

    Args:
        logdensity_fn: Maps a position, any pytree of floats, to its log-density up to a constant.
        step_size: h > 0.
        inverse_mass_matrix: As for `gaul`.

    Returns:
        A BlackJAX `SamplingAlgorithm`, with the info of `gaul`. Its `acceptance_rate` is MALA's.

    Examples:
        >>> import jax, jax.numpy as jnp, gaul_jax as gj
        >>> algorithm = gj.ula(lambda x: -x @ x / 2, 0.2)
        >>> states, _ = gj.run(jax.random.key(0), algorithm, jnp.zeros((10_000, 2)), 100)
        >>> print(f"{states.position.var():.1f}")  # 1 / (1 − h/2)
        1.1
    """
    check_positive("step_size", step_size)
    metric = as_metric(inverse_mass_matrix)

    def move(state: ULAState, noise: base.Noise) -> tuple[ULAState, base.UnadjustedInfo]:
        x = flatten(state.position)
        (h,) = base.cast_like(x, step_size)

        force = metric.force(flatten(state.logdensity_grad))
        displacement = h * force + jnp.sqrt(2 * h) * noise[0]
        position = unflatten(x + metric.displacement(displacement), state.position)
        logdensity, gradient = evaluate(logdensity_fn, position)

        new_force = metric.force(flatten(gradient))
        kinetic = jnp.sum((force + new_force) * (displacement / 2 + h / 4 * (new_force - force)))
        error = (state.logdensity - logdensity).astype(x.dtype) + kinetic
        return ULAState(position, logdensity, gradient), base.unadjusted_info(error, x.size)

    return base.as_algorithm(init, logdensity_fn, base.Step(move, vectors=1))
