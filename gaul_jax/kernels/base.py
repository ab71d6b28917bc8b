"""What the kernels share: BlackJAX's shape, around a move that takes its noise as an argument."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from gaul_jax.core import positions
from gaul_jax.core.arrays import select
from gaul_jax.core.checks import check_non_negative, check_positive, concrete
from gaul_jax.core.noise import Seed, as_seed, normal_pairs, particle_keys
from gaul_jax.core.types import Key, LogDensityFn, PyTree, Scalar, Vector

Noise: TypeAlias = tuple[Vector, ...]
Leniency: TypeAlias = Callable[[Array], Scalar]  # divides a step's energy error, by the step's rise
Arguments = ParamSpec("Arguments")


def strict(rise: Array) -> Scalar:
    """The only `Leniency` that keeps the target. Warm-up's search uses another."""
    return 1


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """`step(rng_key, state)`, made of parts that `run` can also drive with bulk noise.

    Attributes:
        move: (state, noise) -> (state, info), where noise is `vectors` standard normal vectors,
            each `extra` longer than the flat position.
        draw_momentum: (rng_key, state) -> state, for a scheme that has momentum.
    """

    move: Callable[[Any, Noise], tuple[Any, Any]]
    draw_momentum: Callable[[Key, Any], Any] | None = None
    vectors: int = 2
    extra: int = 0

    def __call__(self, rng_key: Key, state: Any) -> tuple[Any, Any]:
        seed = as_seed(rng_key)
        if self.draw_momentum is not None:
            state = ensure_momentum(self.draw_momentum, seed, state)
        length = positions.size(state.position) + self.extra
        zero, slots = jnp.uint32(0), lax.iota(jnp.uint32, length)
        # Without the barrier, XLA runs the generator again for each use of the noise.
        pairs = lax.optimization_barrier(normal_pairs(seed, zero, zero, slots))
        dtype = positions.working_dtype(state.position)
        noise = pairs.real.astype(dtype), pairs.imag.astype(dtype)
        return self.move(state, noise[: self.vectors])


def ensure_momentum(draw_momentum: Callable[[Key, Any], Any], seed: Seed, state: Any) -> Any:
    """Draw the momentum of a state that was initialised without a key.

    BlackJAX's adaptation and SMC do that, and a zero or fixed momentum would bias them. This is a
    loop of at most one turn because `vmap` would make a `cond` draw at every step.
    """

    def draw(undrawn: Any) -> Any:
        return draw_momentum(particle_keys(seed, jnp.uint32(0), jnp.uint32(1)), undrawn)

    known = concrete(state.has_momentum)
    if known is not None:  # outside `jit`, the loop would be compiled again at each call
        return state if known else draw(state)
    drawn = lax.while_loop(lambda s: ~s.has_momentum, draw, lax.stop_gradient(state))
    fresh = select(state.has_momentum, state, drawn)
    # These are the same in both, and must keep their derivatives.
    kept = ("position", "logdensity", "logdensity_grad")
    return fresh._replace(**{name: getattr(state, name) for name in kept if name in state._fields})


@jax.custom_jvp
def _undifferentiated(state: PyTree) -> PyTree:
    return state


@functools.partial(_undifferentiated.defjvp, symbolic_zeros=True)
def _refuse(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)):
        return primals[0], tangents[0]
    raise TypeError(
        "gaul_metropolis cannot be differentiated: the derivative would miss the accept/reject "
        "decision. Use gaul_jax.gaul, which has none, or put jax.lax.stop_gradient on the inputs."
    )


def without_derivative(move: Callable[..., tuple[Any, Any]]) -> Callable[..., tuple[Any, Any]]:
    """For a move with a Metropolis test, which `jax.grad` would pass through as if it had none."""

    def guarded(*inputs: Any) -> tuple[Any, Any]:
        state, info = move(*inputs)
        return _undifferentiated(state), info

    return guarded


def normal_like(rng_key: Key, position: PyTree) -> PyTree:
    dtype = positions.working_dtype(position)
    flat = jax.random.normal(rng_key, (positions.size(position),), dtype)
    return positions.unflatten(flat, position)


def zeros_like(position: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, position)


def undo_if(has_failed: Array, old: Any, new: Any, **renewed: Any) -> Any:
    """Go back to the old state, but for the `renewed` fields: its momentum would fail again."""
    renewed = {name: value for name, value in renewed.items() if name in old._fields}
    return select(has_failed, old._replace(**renewed), new)


def safe_sqrt(value: Scalar) -> Array:
    """A square root whose derivative at zero is zero, so that a = 0 differentiates."""
    zero = jnp.less_equal(value, 0)
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def check_dynamics(step_size: Scalar, gradient_weight: Scalar, friction: Scalar) -> None:
    check_positive("step_size", step_size)
    check_non_negative("gradient_weight", gradient_weight)
    check_positive("friction", friction)


def cast_like(vector: Vector, *settings: Scalar) -> list[Array]:
    """Settings in the dtype of the position, which they must not promote."""
    return [jnp.asarray(setting, vector.dtype) for setting in settings]


def divergence_threshold(dim: int) -> float:
    """The energy error that marks a step as divergent. A stable step's error grows with `dim`."""
    return max(1000.0, 10.0 * dim)


def acceptance_rate(energy_error: Array) -> Array:
    return jnp.where(jnp.isfinite(energy_error), jnp.exp(-jnp.maximum(energy_error, 0)), 0)


class UnadjustedInfo(NamedTuple):
    """What a step without a Metropolis test reports.

    Attributes:
        acceptance_rate: min(1, exp(−energy_error)). Nothing is rejected; adaptation steers by it.
        energy_error: The step's discretisation error, in units of log-density.
        is_divergent: The error is huge or not finite: the step is past its stability limit.
    """

    acceptance_rate: Array
    energy_error: Array
    is_divergent: Array


def unadjusted_info(energy_error: Array, dim: int) -> UnadjustedInfo:
    stable = jnp.isfinite(energy_error) & (energy_error <= divergence_threshold(dim))
    return UnadjustedInfo(acceptance_rate(energy_error), energy_error, ~stable)


def as_algorithm(init: Callable, logdensity_fn: LogDensityFn, step: Step) -> SamplingAlgorithm:
    def init_fn(position: PyTree, rng_key: Key | None = None) -> Any:
        return init(position, logdensity_fn, rng_key)

    return SamplingAlgorithm(init_fn, step)


class Kernel(Protocol[Arguments]):
    """A BlackJAX algorithm: call it, or hand it to adaptation and SMC."""

    init: Callable[..., Any]
    build_kernel: Callable[[], Callable[..., tuple[Any, Any]]]

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> SamplingAlgorithm: ...


def blackjax_kernel(
    init: Callable[..., Any],
) -> Callable[[Callable[Arguments, SamplingAlgorithm]], Kernel[Arguments]]:
    """Give an entry point the `.init` and `.build_kernel` that BlackJAX looks for."""

    def decorate(entry_point: Callable[..., SamplingAlgorithm]) -> Kernel[Arguments]:
        def kernel(rng_key: Key, state: Any, *settings: Any, **named: Any) -> tuple[Any, Any]:
            new_state, info = entry_point(*settings, **named).step(rng_key, state)
            if isinstance(info, UnadjustedInfo):
                # Adaptation tries steps far past the stability limit, and counts on rejection.
                new_state = undo_if(info.is_divergent, state, new_state, has_momentum=False)
            return new_state, info

        # Adaptation reads this, and would pass the options of NUTS into a `**named`.
        own = list(inspect.signature(kernel).parameters.values())[:2]
        settings = inspect.signature(entry_point).parameters.values()
        vars(kernel)["__signature__"] = inspect.Signature([*own, *settings])

        # No parameter: adaptation would pass an integrator into any.
        def build_kernel() -> Callable[..., tuple[Any, Any]]:
            return kernel

        vars(entry_point).update(init=init, build_kernel=build_kernel)
        return cast(Kernel[Arguments], entry_point)

    return decorate
