"""Any kernel in other coordinates: it steps on the density of y, and its state stays in x."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gaul_jax.core.arrays import plain_arithmetic, select
from gaul_jax.core.metric import check_size
from gaul_jax.core.points import Points, restored, straightened
from gaul_jax.core.positions import evaluate, flatten, unflatten, with_gradient
from gaul_jax.core.types import LogDensityFn, PyTree, Vector


def _laid_out(mapping: Any) -> Any:
    if not hasattr(mapping, "laid_out"):
        raise TypeError(
            "noncentring must be None, or come from the parameters of a result; "
            f"got {type(mapping).__name__}"
        )
    with plain_arithmetic():
        return mapping.laid_out()


def _fitted_to(mapping: Any, vector: Vector) -> Any:
    check_size("noncentring", mapping.dim, vector)
    # Slopes stay in float32, since reading them is much of what a map costs.
    leaves = jax.tree.map(jnp.asarray, mapping)
    return jax.tree.map(lambda a: a.astype(vector.dtype) if a.dtype == jnp.float64 else a, leaves)


def density(logdensity_fn: LogDensityFn, mapping: Any) -> LogDensityFn:
    """The log-density of y, which has the structure of x. A `mapping` of None changes nothing."""
    if mapping is None:
        return logdensity_fn
    mapping = _laid_out(mapping)

    def value_and_grad(y: PyTree) -> tuple[Array, PyTree]:
        with plain_arithmetic():
            image = _fitted_to(mapping, flatten(y)).forward(flatten(y))
        value, gradient = evaluate(logdensity_fn, unflatten(image.position, y))
        with plain_arithmetic():
            pulled = unflatten(image.pull(flatten(gradient)), y)
        return value + image.log_jacobian.astype(value.dtype), pulled

    return with_gradient(value_and_grad)


def from_x(move: Callable[..., Any], mapping: Any) -> Callable[..., Any]:
    """Turn a move on `density` into one whose states are in x."""
    if mapping is None:
        return move
    mapping = _laid_out(mapping)

    def converted(convert: Callable[..., Any], state: Any) -> Any:
        x, gradient = flatten(state.position), flatten(state.logdensity_grad)
        with plain_arithmetic():
            new = convert(_fitted_to(mapping, x), Points(x, state.logdensity, gradient))
        x, gradient = (unflatten(v, state.position) for v in (new.position, new.logdensity_grad))
        return state._replace(position=x, logdensity=new.logdensity, logdensity_grad=gradient)

    def moved(state: Any, *noise: Any) -> Any:
        old = converted(straightened, state)
        new, info = move(old, *noise)
        # There and back is not exact, and a rejected step must not drift.
        stayed = new._replace(**{name: getattr(state, name) for name in Points._fields})
        has_moved = jnp.any(flatten(new.position) != flatten(old.position))
        return select(has_moved, converted(restored, new), stayed), info

    return moved
