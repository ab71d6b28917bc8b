"""Hessian-driven damping, from gradients alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gaul_jax.core.types import PyTree
from gaul_jax.kernels.base import cast_like, zeros_like
from gaul_jax.kernels.leafwise import check_gradient
from gaul_jax.optim.settings import check_floats, check_setting, value_at, widen


class HessianDampingState(NamedTuple):
    count: Array  # type: ignore[assignment]
    velocity: PyTree
    last_gradient: PyTree


def hessian_damping(
    learning_rate: optax.ScalarOrSchedule,
    *,
    gradient_weight: optax.ScalarOrSchedule,
    friction: optax.ScalarOrSchedule,
) -> optax.GradientTransformationExtraArgs:
    """Follow ẍ + γẋ + a∇²f ẋ + ∇f = 0 from rest. With a = 0 this is Nesterov's ODE.

    ∇²f ẋ is the rate of change of the gradient, so the last gradient stands in for the Hessian:

        v ← (v − h∇f(x) − a(∇f(x) − ∇f(x_last))) / (1 + γh)
        x ← x + hv

    It is stable when (h² + 2ah) · largest curvature < 4 + 2γh. The equation is as in Zuo, Osher
    and Li, *Gradient-adjusted underdamped Langevin dynamics for sampling*.

    Args:
        learning_rate: The time step h > 0. A gradient first moves x by about h², not h. This and
            the next two may be schedules.
        gradient_weight: a ≥ 0. It damps each direction in proportion to its curvature.
        friction: γ > 0. For a loss of least curvature m, 2√m is a good choice.

    Returns:
        An Optax transformation. Its state holds two copies of the parameters.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from gaul_jax import optim
        >>> optimiser = optim.hessian_damping(0.1, gradient_weight=0.1, friction=2.0)
        >>> x, curvature = jnp.zeros(2), jnp.array([1.0, 100.0])
        >>> state = optimiser.init(x)
        >>> for _ in range(100):
        ...     updates, state = optimiser.update(curvature * (x - 1), state)
        ...     x = optax.apply_updates(x, updates)
        >>> print(f"{x[0]:.2f} {x[1]:.2f}")
        1.00 1.00
    """
    check_setting("learning_rate", learning_rate)
    check_setting("gradient_weight", gradient_weight, allow_zero=True)
    check_setting("friction", friction)

    def init(params: PyTree) -> HessianDampingState:
        check_floats(params)
        return HessianDampingState(jnp.zeros((), jnp.int32), zeros_like(params), zeros_like(params))

    def update(updates: PyTree, state: Any, params: PyTree = None, **_: Any) -> tuple[PyTree, Any]:
        check_gradient("updates", updates, state.velocity)
        now = [value_at(state.count, s) for s in (learning_rate, gradient_weight, friction)]

        def accelerate(v: Array, gradient: Array, last: Array) -> Array:
            h, a, gamma = cast_like(v, *now)
            change = jnp.where(state.count == 0, 0, gradient - last)
            return (v - h * gradient - a * change) / (1 + gamma * h)

        gradient = optax.tree.cast_like(updates, state.velocity)
        velocity = jax.tree.map(accelerate, *widen((state.velocity, gradient, state.last_gradient)))
        displacement = jax.tree.map(lambda v: jnp.asarray(now[0], v.dtype) * v, velocity)
        displacement, velocity = (
            optax.tree.cast_like(v, gradient) for v in (displacement, velocity)
        )
        count = optax.safe_increment(state.count)
        return displacement, HessianDampingState(count, velocity, gradient)

    return optax.GradientTransformationExtraArgs(init, update)
