"""The methods under comparison, in the terms of both the kernels and the theory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gaul_jax as gj
from gaul_jax import theory

KERNELS: dict[str, Callable[..., Any]] = {
    "ula": gj.ula,
    "euler": gj.gaul_euler,
    "splitting": gj.gaul,
}


class Method(NamedTuple):
    """`scheme` names a kernel, and `settings` are its arguments apart from the step."""

    scheme: str
    settings: dict[str, float]

    @property
    def for_theory(self) -> dict[str, Any]:
        return {"scheme": self.scheme, **self.settings}


def methods(gradient_weight: float, min_curvature: float) -> dict[str, Method]:
    """The paper's three methods, then the splitting with and without the gradient adjustment."""
    plain, adjusted = (
        {
            "gradient_weight": a,
            "friction": theory.optimal_friction(min_curvature, gradient_weight=a),
        }
        for a in (0.0, gradient_weight)
    )
    return {
        "overdamped": Method("ula", {}),
        "underdamped": Method("euler", plain),
        "euler": Method("euler", adjusted),
        "splitting": Method("splitting", adjusted),
        "baoab": Method("splitting", plain),
    }
