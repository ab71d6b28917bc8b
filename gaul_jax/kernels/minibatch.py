"""GAUL with stochastic gradients, in the shape of BlackJAX's `sgnht`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from blackjax.base import SamplingAlgorithm

from gaul_jax.core.checks import check_key, check_non_negative, check_positive
from gaul_jax.core.metric import as_metric
from gaul_jax.core.positions import as_floats, flatten, unflatten
from gaul_jax.core.types import Key, PyTree, Scalar, Vector
from gaul_jax.kernels import base, leafwise

__all__ = ["sggaul"]

GradEstimator = Callable[[PyTree, Any], PyTree]


class SGGAULState(NamedTuple):
    """`momentum` is p and `adjustment_momentum` is q, or None for Euler. Both are whitened."""

    position: PyTree
    momentum: PyTree
    adjustment_momentum: PyTree


def init(
    position: PyTree, rng_key: Key | None = None, *, scheme: leafwise.Scheme = "splitting"
) -> SGGAULState:
    leafwise.check_scheme(scheme)
    position = as_floats(position)
    momenta = leafwise.at_rest(position, scheme)
    if rng_key is not None:
        check_key(rng_key)
        momenta = base.normal_like(rng_key, momenta)
    return SGGAULState(position, *momenta)


def build_kernel() -> Callable[..., SGGAULState]:
    def kernel(
        rng_key: Key,
        state: SGGAULState,
        grad_estimator: GradEstimator,
        minibatch: Any,
        step_size: Scalar,
        temperature: Scalar = 1.0,
        **settings: Any,
    ) -> SGGAULState:
        algorithm: Any = sggaul(grad_estimator, **settings)
        return algorithm.step(rng_key, state, minibatch, step_size, temperature)

    return kernel


def sggaul(
    grad_estimator: GradEstimator,
    inverse_mass_matrix: Any = None,
    *,
    gradient_weight: Scalar,
    friction: Scalar,
    scheme: leafwise.Scheme = "splitting",
) -> SamplingAlgorithm:
    """Stochastic-gradient GAUL. It stands where `blackjax.sgnht` or `sghmc` does.

    With g one minibatch's estimate of ∇log π(x), temperature T and δ = √(2ah), a step is

        B B   p += h g    q += δ g
        A     x += (h/2)p + (δ/2)q
        O     p ← e^(−γh) p + √(T(1 − e^(−2γh))) z    q ← √T z'
        A     x += (h/2)p + (δ/2)q

    This is `gaul` with the half kicks of successive steps joined, and it targets π^(1/T). The
    minibatch's noise adds heat in proportion to h; a smaller step, more friction or control
    variates reduce it. Nothing checks a step, and one past (h² + 2ah) · largest curvature = 4
    diverges. The dynamics are those of Zuo, Osher and Li, *Gradient-adjusted underdamped Langevin
    dynamics for sampling*.

    Args:
        grad_estimator: Maps (position, minibatch) to an estimate of the log-density's gradient,
            as `grad_estimator` and `control_variates` of `blackjax.sgmcmc.gradients` do.
        inverse_mass_matrix: As for `gaul`.
        gradient_weight: a ≥ 0. Zero gives underdamped Langevin.
        friction: γ > 0.
        scheme: "splitting", or "euler" for the paper's step, which is that of `gaul_euler`.

    Returns:
        A BlackJAX `SamplingAlgorithm`. `init(position, rng_key=None)` draws standard normal
            momenta, or starts at rest without a key.
            `step(rng_key, state, minibatch, step_size, temperature=1.0)` returns the new state
            alone, with the draw in `state.position`. At temperature 0 it is an optimiser.

    Examples:
        The mean of 100 points of unit variance has a posterior sd of 0.1.

        >>> import jax, jax.numpy as jnp, gaul_jax as gj
        >>> from blackjax.sgmcmc.gradients import grad_estimator
        >>> data = 3 + jnp.linspace(-1.7, 1.7, 100)
        >>> gradient = grad_estimator(lambda x: 0.0, lambda x, y: -((y - x) ** 2) / 2, len(data))
        >>> algorithm = gj.sggaul(gradient, gradient_weight=0.1, friction=20.0)
        >>> def step(state, key):
        ...     batch_key, step_key = jax.random.split(key)
        ...     minibatch = jax.random.choice(batch_key, data, (20,))
        ...     state = algorithm.step(step_key, state, minibatch, 2e-3)
        ...     return state, state.position
        >>> keys = jax.random.split(jax.random.key(0), 20_000)
        >>> _, draws = jax.lax.scan(step, algorithm.init(0.0), keys)
        >>> print(f"{draws[1000:].mean():.1f} ± {draws[1000:].std():.1f}")
        3.0 ± 0.1
    """
    if not callable(grad_estimator):
        raise TypeError(
            f"grad_estimator must be a function of (position, minibatch); got {grad_estimator!r}"
        )
    check_non_negative("gradient_weight", gradient_weight)
    check_positive("friction", friction)
    leafwise.check_scheme(scheme)
    metric = as_metric(inverse_mass_matrix)

    def through(factor: Callable[[Vector], Vector], tree: PyTree) -> PyTree:
        return tree if inverse_mass_matrix is None else unflatten(factor(flatten(tree)), tree)

    def init_fn(position: PyTree, rng_key: Key | None = None) -> SGGAULState:
        return init(position, rng_key, scheme=scheme)

    def step_fn(
        rng_key: Key,
        state: SGGAULState,
        minibatch: Any,
        step_size: Scalar,
        temperature: Scalar = 1.0,
    ) -> SGGAULState:
        _check_state(state, scheme)
        check_positive("step_size", step_size)
        check_non_negative("temperature", temperature)
        gradient = grad_estimator(state.position, minibatch)
        leafwise.check_gradient("the result of grad_estimator", gradient, state.position)
        displacement, p, q = leafwise.advance(
            rng_key,
            (state.momentum, state.adjustment_momentum),
            through(metric.force, gradient),
            scheme,
            step_size=step_size,
            gradient_weight=gradient_weight,
            friction=friction,
            temperature=temperature,
        )
        position = jax.tree.map(
            lambda x, dx: (x.astype(dx.dtype) + dx).astype(x.dtype),
            state.position,
            through(metric.displacement, displacement),
        )
        return SGGAULState(position, p, q)

    return SamplingAlgorithm(init_fn, step_fn)  # type: ignore[arg-type]


vars(sggaul).update(init=init, build_kernel=build_kernel)


def _check_state(state: Any, scheme: leafwise.Scheme) -> None:
    if not isinstance(state, SGGAULState):
        raise TypeError(
            "state must come from init(position) or step, since it also holds the momenta; "
            f"got a {type(state).__name__}"
        )
    if (state.adjustment_momentum is None) != (scheme == "euler"):
        raise ValueError(f"state was made for the other scheme; pass scheme={scheme!r} to init")
