"""Mixing times: from when the law of x stays within a tolerance of where it is going."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from gaul_jax.core.checks import check_choice
from gaul_jax.theory.arguments import as_number
from gaul_jax.theory.continuous import Dynamics
from gaul_jax.theory.distances import kl_terms
from gaul_jax.theory.linear import initial_covariance
from gaul_jax.theory.schemes import Scheme

_SCAN_BITS = 9  # the search looks at 2**9 times at once
_CURVATURES_AT_ONCE = 1024  # which bounds the memory of a scan
_MAX_DOUBLINGS = 200


class _Criterion(NamedTuple):
    """Mixed means that the sum of `terms(ratio of variances)` is at most `budget`."""

    terms: Callable[[np.ndarray], np.ndarray]
    budget: float

    @classmethod
    def checked(cls, distance: str, tolerance: float) -> "_Criterion":
        check_choice("distance", distance, ("tv", "kl"))
        tolerance = as_number("tolerance", tolerance)
        if distance == "kl":
            return cls(kl_terms, tolerance)
        if tolerance >= 1:
            raise ValueError(f"tolerance must be below 1 for a total variation; got {tolerance:g}")
        return cls(lambda ratios: (ratios - 1) ** 2, (tolerance / 1.5) ** 2)


class _Approach(NamedTuple):
    """The covariance at time t is limit + P(t) (start − limit) P(t)ᵀ, where P is `propagator`.

    `goal` is the variance that x is compared with. Each array has one leading axis of curvatures.
    """

    propagator: Callable[[float], np.ndarray]
    start: np.ndarray
    limit: np.ndarray
    goal: np.ndarray

    def horizon(self, criterion: _Criterion, unit: float) -> float:
        """A time `unit` · 2ᵏ after which the criterion always holds, or inf.

        Measured against the limit, the excess covariance never grows in norm, though the variance
        of x alone may swing to and fro. So that norm bounds all later times.
        """
        bias = self.limit[:, 0, 0] / self.goal
        if criterion.terms(bias).sum() >= criterion.budget:
            return math.inf
        whiten, decay = np.linalg.inv(np.linalg.cholesky(self.limit)), self.propagator(unit)
        for doublings in range(_MAX_DOUBLINGS):
            rows = whiten @ decay
            swing = np.abs(np.linalg.eigvalsh(rows @ (self.start - self.limit) @ rows.mT)).max(-1)
            worst = np.maximum(*(criterion.terms(bias * (1 + sign * swing)) for sign in (-1, 1)))
            if worst.sum() <= criterion.budget:
                return unit * 2**doublings
            decay = decay @ decay
        raise ValueError("the mixing time is too long to find in float64; raise tolerance")

    def is_far(self, criterion: _Criterion, first: float, stride: float, bits: int) -> np.ndarray:
        """Whether the criterion fails, at 2**bits evenly spaced times."""
        at_first, by_stride = self.propagator(first), self.propagator(stride)
        total = np.zeros(2**bits)
        for low in range(0, len(self.goal), _CURVATURES_AT_ONCE):
            part = slice(low, low + _CURVATURES_AT_ONCE)
            rows, jump = at_first[part, :1], by_stride[part]
            for _ in range(bits):
                rows, jump = np.concatenate([rows, rows @ jump], axis=1), jump @ jump
            excess = np.sum(rows @ (self.start[part] - self.limit[part]) * rows, axis=-1)
            ratios = (self.limit[part, :1, 0] + excess) / self.goal[part, None]
            total += criterion.terms(ratios).sum(axis=0)
        return total > criterion.budget

    def settling_time(self, criterion: _Criterion, unit: float) -> float:
        """The multiple of `unit` that follows the last failure, by ever finer scans."""
        first, span = 0.0, self.horizon(criterion, unit)
        if span == math.inf:
            return span
        while True:
            bits = min(_SCAN_BITS, round(math.log2(span / unit)))
            span /= 2**bits
            (failures,) = np.nonzero(self.is_far(criterion, first, span, bits))
            if not failures.size:
                return first
            first += float(failures[-1]) * span
            if span == unit:
                return first + unit


def _stack(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(-1, *matrices.shape[-2:])


def mixing_time(
    curvature: ArrayLike,
    *,
    gradient_weight: float,
    friction: float,
    preconditioner: ArrayLike | None = None,
    initial_variance: ArrayLike = 1.0,
    tolerance: float = 0.01,
    distance: str = "tv",
) -> float:
    """The time from which the law of x stays within `tolerance` of the target, in continuous time.

    At γ* it is O(log(dκ/δ)) / (a s_d + 2√s_d). An oscillating variance that only passes through
    the target's has not mixed. The search scans 512 times, and then ever finer, so it can miss a
    last excursion that is briefer than its first spacing.

    Args:
        curvature: All the eigenvalues of the target's precision.
        gradient_weight: a ≥ 0.
        friction: γ > 0.
        preconditioner: The diagonal of the paper's C.
        initial_variance: That of x, which starts centred on the target's mean.
        tolerance: δ > 0.
        distance: "tv" for `total_variation_bound`, or "kl" for `gaussian_kl`.

    Examples:
        >>> from gaul_jax import theory
        >>> round(theory.mixing_time([0.01, 1.0], gradient_weight=2.0, friction=0.22), 1)
        33.0
    """
    dynamics = Dynamics.checked(curvature, gradient_weight, friction, preconditioner)
    criterion = _Criterion.checked(distance, tolerance)
    drift = _stack(dynamics.drift())
    start = _stack(initial_covariance(dynamics.s, initial_variance, 2))
    limit = np.broadcast_to(np.eye(2), start.shape)
    approach = _Approach(lambda time: linalg.expm(-time * drift), start, limit, np.ones(len(start)))
    # A power of two keeps the search's arithmetic exact.
    slowest = dynamics.drift_eigenvalues()[0].real.min()
    return approach.settling_time(criterion, 2.0 ** (round(-math.log2(slowest)) - 24))


def mixing_steps(
    curvature: ArrayLike,
    step_size: float,
    *,
    gradient_weight: float | None = None,
    friction: float | None = None,
    scheme: str = "euler",
    preconditioner: ArrayLike | None = None,
    initial_variance: ArrayLike = 1.0,
    tolerance: float = 0.01,
    distance: str = "tv",
    towards: str = "stationary",
) -> float:
    """The number of steps from which the law of x stays within `tolerance` of its goal.

    This is `mixing_time` for the recursion Y ← A Y Aᵀ + L Lᵀ. The other arguments are those of
    `mixing_time` and `stationary_covariance`.

    Args:
        towards: The goal. "stationary" is the chain's own biased law, as in the paper's theorems.
            "target" is the truth.

    Returns:
        An int, or inf if the bias keeps the chain further than `tolerance` from the target.

    Raises:
        ValueError: If `step_size` is not below `stability_limit`.

    Examples:
        >>> from gaul_jax import theory
        >>> recipe = theory.optimal_parameters(0.01, 1.0)
        >>> theory.mixing_steps([0.01, 1.0], **recipe)
        157
        >>> theory.mixing_steps([0.01, 1.0], **recipe, towards="target")
        inf
    """
    kernel = Scheme.checked(scheme, curvature, gradient_weight, friction, preconditioner)
    criterion = _Criterion.checked(distance, tolerance)
    check_choice("towards", towards, ("stationary", "target"))
    chain = kernel.stable_chain(step_size)
    transition, limit = _stack(chain.transition), _stack(chain.fixed_point())
    start = _stack(initial_covariance(kernel.curvature, initial_variance, limit.shape[-1]))
    goal = limit[:, 0, 0] if towards == "stationary" else np.ones(len(limit))
    approach = _Approach(lambda k: np.linalg.matrix_power(transition, int(k)), start, limit, goal)
    steps = approach.settling_time(criterion, 1.0)
    return int(steps) if math.isfinite(steps) else steps
