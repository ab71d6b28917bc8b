"""GAUL in continuous time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from gaul_jax.core.checks import check_noise_exists
from gaul_jax.theory.arguments import as_number, as_numbers, for_each_curvature
from gaul_jax.theory.linear import initial_covariance, matrices, unwhiten


class Dynamics(NamedTuple):
    """The paper's s, a, γ and the diagonal of C."""

    s: np.ndarray
    a: float
    gamma: float
    c: np.ndarray

    @classmethod
    def checked(
        cls, curvature: Any, gradient_weight: Any, friction: Any, preconditioner: Any
    ) -> "Dynamics":
        s = as_numbers("curvature", curvature)
        a = as_number("gradient_weight", gradient_weight, include_zero=True)
        gamma = as_number("friction", friction)
        c = for_each_curvature("preconditioner", 1 if preconditioner is None else preconditioner, s)
        check_noise_exists(c, a, gamma)
        return cls(s, a, gamma, c)

    def drift(self) -> np.ndarray:
        """The paper's Q for the whitened state, which then drifts by −Q(u, p)."""
        s, a, gamma, c = self
        return matrices([[a * c * s, -c * np.sqrt(s)], [np.sqrt(s), gamma]], s)

    def drift_eigenvalues(self) -> tuple[np.ndarray, np.ndarray]:
        """The slow and the fast eigenvalue of Q."""
        s, a, gamma = self.c * self.s, self.a, self.gamma
        fast = (a * s + gamma + np.sqrt((gamma - a * s) ** 2 - 4 * s + 0j)) / 2
        # From the determinant, since the difference of the two terms above can cancel.
        return (1 + a * gamma) * s / fast, fast


def rates(
    curvature: ArrayLike,
    *,
    gradient_weight: float,
    friction: float,
    preconditioner: ArrayLike | None = None,
) -> np.ndarray:
    """The three exponents of the covariance flow: −(as + γ), and that ± √((γ − as)² − 4s).

    Args:
        curvature: s, one eigenvalue of the precision or a vector of them.
        gradient_weight: a ≥ 0.
        friction: γ > 0.
        preconditioner: The diagonal of the paper's C. Then cs takes the place of s.

    Returns:
        Complex numbers, of shape (..., 3), the slowest first. An imaginary part is an oscillation.

    Examples:
        >>> from gaul_jax import theory
        >>> theory.rates(1.0, gradient_weight=1.0, friction=3.0).real.tolist()  # a triple root
        [-4.0, -4.0, -4.0]
    """
    dynamics = Dynamics.checked(curvature, gradient_weight, friction, preconditioner)
    slow, fast = dynamics.drift_eigenvalues()
    return -np.stack([2 * slow, slow + fast, 2 * fast], axis=-1)


def covariance_flow(
    curvature: ArrayLike,
    time: ArrayLike,
    *,
    gradient_weight: float,
    friction: float,
    preconditioner: ArrayLike | None = None,
    initial_variance: ArrayLike = 1.0,
) -> np.ndarray:
    """The covariance of (x, p) in continuous time: the solution of Σ' = 2 sym(Q(I − Σ̃⁻¹Σ)).

    Here Q = [[ac, −c], [1, γ]], and Σ̃ = diag(1/s, 1) is the limit.

    Args:
        curvature: s, one eigenvalue of the precision or a vector of them.
        time: t ≥ 0, or a vector of times.
        gradient_weight: a ≥ 0.
        friction: γ > 0.
        preconditioner: c, the diagonal of the paper's C.
        initial_variance: That of x at t = 0. p starts standard normal, and independent of x.

    Returns:
        An array of shape (*time.shape, *curvature.shape, 2, 2).

    Examples:
        >>> from gaul_jax import theory
        >>> flow = theory.covariance_flow(4.0, [0.0, 10.0], gradient_weight=1.0, friction=8.0)
        >>> flow[:, 0, 0].round(6).tolist()
        [1.0, 0.25]
    """
    dynamics = Dynamics.checked(curvature, gradient_weight, friction, preconditioner)
    times = as_numbers("time", time, include_zero=True)
    decay = linalg.expm(-np.multiply.outer(times, dynamics.drift()))
    excess = initial_covariance(dynamics.s, initial_variance, 2) - np.eye(2)
    return unwhiten(np.eye(2) + decay @ excess @ decay.mT, dynamics.s)
