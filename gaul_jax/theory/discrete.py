"""The kernels in discrete time: the recursion, its fixed point, its bias and its stability."""

import numpy as np
from numpy.typing import ArrayLike

from gaul_jax.theory.arguments import as_numbers
from gaul_jax.theory.linear import initial_covariance, unwhiten
from gaul_jax.theory.schemes import Scheme


def stationary_covariance(
    curvature: ArrayLike,
    step_size: float,
    *,
    gradient_weight: float | None = None,
    friction: float | None = None,
    scheme: str = "euler",
    preconditioner: ArrayLike | None = None,
) -> np.ndarray:
    """The covariance of (x, p) that a kernel settles at: the solution of Y = A Y Aᵀ + L Lᵀ.

    For Euler, A = I − h[[as, −1], [s, γ]] and L Lᵀ = diag(2ah, 2γh). The truth is diag(1/s, 1).

    Args:
        curvature: s, one eigenvalue of the precision or a vector of them.
        step_size: h > 0.
        gradient_weight: a ≥ 0. Required, except for "ula".
        friction: γ > 0. Required, except for "ula".
        scheme: "euler" for `gaul_euler`, "splitting" for `gaul`, or "ula". That has no momentum,
            so its p is reported as an independent standard normal.
        preconditioner: The diagonal of the paper's C, for "euler".

    Returns:
        An array of shape (*curvature.shape, 2, 2).

    Raises:
        ValueError: If `step_size` is not below `stability_limit`.

    Examples:
        >>> from gaul_jax import theory
        >>> theory.stationary_covariance(3.0, 0.1, gradient_weight=0.7, friction=1.3).round(4)
        array([[0.411 , 0.0168],
               [0.0168, 1.1857]])
    """
    kernel = Scheme.checked(scheme, curvature, gradient_weight, friction, preconditioner)
    return unwhiten(kernel.stable_chain(step_size).fixed_point(), kernel.curvature)


def variance_bias(
    curvature: ArrayLike,
    step_size: float,
    *,
    gradient_weight: float | None = None,
    friction: float | None = None,
    scheme: str = "euler",
    preconditioner: ArrayLike | None = None,
) -> np.ndarray:
    """The relative error of the stationary variance of x, s Y₁₁ − 1, for each curvature.

    The arguments and errors are those of `stationary_covariance`.

    Examples:
        >>> from gaul_jax import theory
        >>> print(f"{theory.variance_bias(100.0, **theory.optimal_parameters(1.0, 100.0)):.0%}")
        40%
    """
    kernel = Scheme.checked(scheme, curvature, gradient_weight, friction, preconditioner)
    return kernel.stable_chain(step_size).fixed_point()[..., 0, 0] - 1


def stability_limit(
    curvature: ArrayLike,
    *,
    gradient_weight: float | None = None,
    friction: float | None = None,
    scheme: str = "euler",
    preconditioner: ArrayLike | None = None,
) -> float:
    """The step below which a kernel is stable at all the given curvatures.

        euler       |1 − hλ| < 1 for both eigenvalues λ of [[as, −1], [s, γ]]
        splitting   (h² + 2ah) s < 4
        ula         hs < 2

    The arguments are those of `stationary_covariance`.

    Examples:
        >>> from gaul_jax import theory
        >>> round(theory.stability_limit([1.0, 100.0], gradient_weight=0.0, friction=2.0), 6)
        0.02
    """
    kernel = Scheme.checked(scheme, curvature, gradient_weight, friction, preconditioner)
    return kernel.stability_limit()


def covariance_after(
    curvature: ArrayLike,
    step_size: float,
    num_steps: ArrayLike,
    *,
    gradient_weight: float | None = None,
    friction: float | None = None,
    scheme: str = "euler",
    preconditioner: ArrayLike | None = None,
    initial_variance: ArrayLike = 1.0,
) -> np.ndarray:
    """The covariance of (x, p) after `num_steps` turns of Y ← A Y Aᵀ + L Lᵀ.

    The cost is logarithmic in `num_steps`. An unstable step is allowed: the covariance then grows,
    and is inf once it overflows. The other arguments are those of `stationary_covariance`.

    Args:
        num_steps: A count, or a vector of counts.
        initial_variance: That of x at the start. The momenta start standard normal.

    Returns:
        An array of shape (*num_steps.shape, *curvature.shape, 2, 2).

    Examples:
        >>> from gaul_jax import theory
        >>> theory.covariance_after(
        ...     4.0, 0.3, [0, 1000], gradient_weight=0.5, friction=2.0, scheme="splitting"
        ... )[:, 0, 0].round(6).tolist()
        [1.0, 0.25]
    """
    kernel = Scheme.checked(scheme, curvature, gradient_weight, friction, preconditioner)
    counts = as_numbers("num_steps", num_steps, include_zero=True)
    if (counts % 1).any() or counts.max() > 2**53:
        raise ValueError(f"num_steps must be whole numbers, at most 2**53; got {num_steps!r}")
    chain = kernel.chain(step_size)
    covariance = initial_covariance(kernel.curvature, initial_variance, chain.noise.shape[-1])
    counts = counts.astype(np.int64).reshape(counts.shape + (1,) * covariance.ndim)
    with np.errstate(over="ignore", invalid="ignore"):
        for bit in range(max(int(counts.max()).bit_length(), 1)):
            covariance = np.where((counts >> bit) & 1, chain.apply(covariance), covariance)
            chain = chain.then(chain)
        covariance = unwhiten(covariance, kernel.curvature)
    return np.where(np.isfinite(covariance), covariance, np.inf)
