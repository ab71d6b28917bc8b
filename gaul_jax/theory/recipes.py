"""The paper's settings, from the least and the largest curvature."""

import math

from gaul_jax.theory.arguments import as_number

# The headline recipe divides by √s₁ − √s_d. It is given at least this share of √s₁.
_LEAST_GAP = 1e-3


def _as_range(min_curvature: float, max_curvature: float) -> tuple[float, float]:
    least = as_number("min_curvature", min_curvature)
    largest = as_number("max_curvature", max_curvature)
    if least > largest:
        raise ValueError(f"min_curvature must be <= max_curvature; got {least:g} and {largest:g}")
    return least, largest


def optimal_friction(min_curvature: float, *, gradient_weight: float) -> float:
    """γ* = a s_d + 2√s_d, which damps the slowest direction critically, at rate 2a s_d + 2√s_d.

    Args:
        min_curvature: s_d. With a diagonal C, the least eigenvalue of C times the precision.
        gradient_weight: a ≥ 0.

    Examples:
        >>> from gaul_jax import theory
        >>> theory.optimal_friction(4.0, gradient_weight=1.0)
        8.0
    """
    least = as_number("min_curvature", min_curvature)
    a = as_number("gradient_weight", gradient_weight, include_zero=True)
    return a * least + 2 * math.sqrt(least)


def optimal_parameters(min_curvature: float, max_curvature: float) -> dict[str, float]:
    """The headline recipe, which mixes in about √κ steps, with κ = s₁/s_d.

        a = 2/(√s₁ − √s_d)    γ = γ*    h = 1/(2(a s₁ + γ))

    Euler steps this long leave the stiffest direction's variance up to 50% too large; see
    `variance_bias`. As the curvatures meet, a grows without bound while ah tends to 1/(4s), and the
    chain becomes overdamped Langevin. So a is capped at 2000/√s₁, and equal curvatures work.

    Args:
        min_curvature: s_d > 0, the least eigenvalue of the Hessian of f.
        max_curvature: s₁ ≥ s_d, the largest.

    Returns:
        `step_size`, `gradient_weight` and `friction`, for `gaul_euler`.

    Examples:
        >>> from gaul_jax import theory
        >>> theory.optimal_parameters(1.0, 9.0)
        {'step_size': 0.041666666666666664, 'gradient_weight': 1.0, 'friction': 3.0}
    """
    least, largest = _as_range(min_curvature, max_curvature)
    a = 2 / max(math.sqrt(largest) - math.sqrt(least), _LEAST_GAP * math.sqrt(largest))
    gamma = optimal_friction(least, gradient_weight=a)
    return {"step_size": 1 / (2 * (a * largest + gamma)), "gradient_weight": a, "friction": gamma}


def unit_weight_parameters(min_curvature: float, max_curvature: float) -> dict[str, float]:
    """The recipe a = 1, γ = γ*, h = 1/(5s₁), which mixes in about 1/(1/κ + 1/√(κs₁)) steps.

    It needs √s₁ − √s_d ≥ 2. The arguments and the result are those of `optimal_parameters`.

    Examples:
        >>> from gaul_jax import theory
        >>> theory.unit_weight_parameters(1.0, 100.0)
        {'step_size': 0.002, 'gradient_weight': 1.0, 'friction': 3.0}
    """
    least, largest = _as_range(min_curvature, max_curvature)
    gap = math.sqrt(largest) - math.sqrt(least)
    if gap < 2:
        raise ValueError(
            f"this recipe needs sqrt(max_curvature) - sqrt(min_curvature) >= 2; got {gap:.4g}. "
            "optimal_parameters has no such limit."
        )
    gamma = optimal_friction(least, gradient_weight=1.0)
    return {"step_size": 1 / (5 * largest), "gradient_weight": 1.0, "friction": gamma}


def underdamped_parameters(min_curvature: float, max_curvature: float) -> dict[str, float]:
    """Underdamped Langevin: a = 0, γ = 2√s_d, h = √s_d/s₁, which mixes in about κ steps.

    Twice this step is unstable. The arguments and the result are those of `optimal_parameters`.

    Examples:
        >>> from gaul_jax import theory
        >>> theory.underdamped_parameters(1.0, 100.0)
        {'step_size': 0.01, 'gradient_weight': 0.0, 'friction': 2.0}
    """
    least, largest = _as_range(min_curvature, max_curvature)
    gamma = optimal_friction(least, gradient_weight=0.0)
    return {"step_size": math.sqrt(least) / largest, "gradient_weight": 0.0, "friction": gamma}
