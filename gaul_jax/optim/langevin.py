"""GAUL as an Optax transformation: a sampler in a training loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gaul_jax.core.checks import check_key
from gaul_jax.core.noise import Seed, draw_seeds, particle_keys
from gaul_jax.core.types import Key, PyTree
from gaul_jax.kernels import leafwise
from gaul_jax.optim.settings import check_floats, check_setting, value_at


class LangevinState(NamedTuple):
    """The noise is a function of `seed` and `count`: plain integers, which any checkpoint holds."""

    count: Array  # type: ignore[assignment]
    seed: Seed
    momentum: PyTree
    adjustment_momentum: PyTree


def gaul(
    learning_rate: optax.ScalarOrSchedule,
    *,
    gradient_weight: optax.ScalarOrSchedule,
    friction: optax.ScalarOrSchedule,
    rng_key: Key,
    temperature: optax.ScalarOrSchedule = 1.0,
    scheme: leafwise.Scheme = "splitting",
) -> optax.GradientTransformationExtraArgs:
    """Sample from exp(−loss / temperature), in place of minimising the loss.

    **The loss sets the target.** For the posterior given n data points, use either

        loss = n · (the batch's mean negative log-likelihood) − log prior,    temperature = 1
        loss = (the batch's mean negative log-likelihood) − (log prior) / n,  temperature = 1 / n

    A mean loss at temperature 1 gives the posterior of a single data point. Whatever clips or
    rescales the gradients before this transformation, or the updates after it, changes the target.

    An update is one step of `sggaul` with g = −∇loss, from rest at first. It follows

        dx = (p − a∇loss) dt + √(2aT) dB,    dp = −(∇loss + γp) dt + √(2γT) dB'

    of Zuo, Osher and Li, *Gradient-adjusted underdamped Langevin dynamics for sampling*.

    Args:
        learning_rate: The time step h > 0. Any of the four numbers may be a schedule.
        gradient_weight: a ≥ 0. Zero gives underdamped Langevin.
        friction: γ > 0.
        rng_key: A JAX key, for all the noise. Under `vmap`, give each network its own.
        temperature: T ≥ 0. Zero gives an optimiser.
        scheme: "splitting", or "euler" for the paper's step.

    Returns:
        An Optax transformation. Its state holds two copies of the parameters, or one for Euler.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from gaul_jax import optim
        >>> sampler = optim.gaul(0.5, gradient_weight=0.5, friction=1.0, rng_key=jax.random.key(0))
        >>> @jax.jit
        ... def step(x, state):
        ...     updates, state = sampler.update(jax.grad(lambda x: x @ x / 2)(x), state)
        ...     return optax.apply_updates(x, updates), state
        >>> x = jnp.zeros(10_000)
        >>> state = sampler.init(x)
        >>> for _ in range(50):
        ...     x, state = step(x, state)
        >>> print(f"{x.var():.1f}")
        1.0
    """
    check_setting("learning_rate", learning_rate)
    check_setting("gradient_weight", gradient_weight, allow_zero=True)
    check_setting("friction", friction)
    check_setting("temperature", temperature, allow_zero=True)
    check_key(rng_key)
    leafwise.check_scheme(scheme)

    def init(params: PyTree) -> LangevinState:
        check_floats(params)
        (seed,) = draw_seeds(rng_key, 1)
        return LangevinState(jnp.zeros((), jnp.int32), seed, *leafwise.at_rest(params, scheme))

    def update(updates: PyTree, state: Any, params: PyTree = None, **_: Any) -> tuple[PyTree, Any]:
        leafwise.check_gradient("updates", updates, state.momentum)
        displacement, p, q = leafwise.advance(
            particle_keys(state.seed, state.count, jnp.int32(0)),
            (state.momentum, state.adjustment_momentum),
            jax.tree.map(jnp.negative, updates),
            scheme,
            step_size=value_at(state.count, learning_rate),
            gradient_weight=value_at(state.count, gradient_weight),
            friction=value_at(state.count, friction),
            temperature=value_at(state.count, temperature),
        )
        new_state = LangevinState(optax.safe_increment(state.count), state.seed, p, q)
        return optax.tree.cast_like(displacement, p), new_state

    return optax.GradientTransformationExtraArgs(init, update)
