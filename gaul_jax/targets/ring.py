"""The paper's bimodal target: two arcs of a ring."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gaul_jax.targets.base import Target, as_position


def bimodal() -> Target:
    """The density exp(−2(‖x‖ − 3)²) [exp(−2(x₁ − 3)²) + exp(−2(x₁ + 3)²)] on the plane.

    ‖x‖ has no gradient at the origin; it is given zero there.

    Examples:
        >>> from gaul_jax import targets
        >>> target = targets.bimodal()
        >>> print(f"{target.logdensity([0.0, 3.0]):.2f}")  # between the modes
        -17.31
    """

    def logdensity(position: Any) -> Array:
        x = as_position(position, 2)
        square = jnp.sum(x**2)
        radius = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
        folded = jnp.where(x[0] < 0, -x[0], x[0])
        modes = jnp.log1p(jnp.exp(-24 * folded)) - 2 * (folded - 3) ** 2
        return modes - 2 * (radius - 3) ** 2

    return Target(logdensity, 2, mean=np.zeros(2))
