"""Coordinates y in which a funnel is straight: x = c + exp(l)·(y − c).

The apex c and the log-scale l of a coordinate depend on a few parents, for which y = x. The scale
is that of a normal whose precision is a constant plus the exponential of a parent: it shrinks with
the parent in the neck, and levels off where the data take over.

The methods take JAX or NumPy arrays, with any leading axes.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

Points = TypeVar("Points", Array, np.ndarray)


def _like(constant: Any, other: Any) -> Any:
    xp = other.__array_namespace__()
    return xp.asarray(constant, other.dtype)[(None,) * (other.ndim - constant.ndim)]


def _times(vector: Any, matrix: Any) -> Any:
    """In JAX as a sum, which fuses with its neighbours and keeps its precision on a GPU."""
    if isinstance(vector, np.ndarray):
        return vector @ np.asarray(matrix, vector.dtype)
    return (vector[..., None] * _like(matrix, vector[..., None])).sum(axis=-2)


class Noncentring(NamedTuple):
    """With z = parents·x: c = apex + z·loading, and l = −½ log(1 + exp(knee − z·slope)) + shift.

    Every entry is zero for a coordinate that is left alone.
    """

    parents: Float[Array, "parent dim"]  # each row picks one coordinate, or none
    loading: Float[Array, "parent dim"]
    slope: Float[Array, "parent dim"]
    apex: Float[Array, " dim"]
    knee: Float[Array, " dim"]
    shift: Float[Array, " dim"]

    def _at(self, x: Points) -> tuple[Points, Points, Points]:
        """c, l, and the derivative of l in z·slope."""
        xp: Any = x.__array_namespace__()
        z = _times(x, self.parents.T)
        depth = _like(self.knee, x) - _times(z, self.slope)
        narrowing = xp.logaddexp(depth, xp.zeros_like(depth))
        is_scaled = _like((self.slope != 0).any(axis=0), x) > 0
        log_scale = xp.where(is_scaled, _like(self.shift, x) - narrowing / 2, 0)
        apex = _like(self.apex, x) + _times(z, self.loading)
        return apex, log_scale, xp.exp(depth - narrowing) / 2

    def scale(self, x: Points) -> Points:
        return x.__array_namespace__().exp(self._at(x)[1])

    def straightened(self, x: Points) -> Points:
        apex, log_scale, _ = self._at(x)
        return apex + x.__array_namespace__().exp(-log_scale) * (x - apex)

    def moved(self, x: Points, displacement: Points) -> Points:
        """The x whose y lies `displacement` further on."""
        y = self.straightened(x) + displacement
        apex, log_scale, _ = self._at(y)
        return apex + x.__array_namespace__().exp(log_scale) * (y - apex)

    def pull_back(self, x: Points, gradient: Points) -> tuple[Points, Points]:
        """What the density of y adds to the log-density of x, and its whole gradient in y."""
        apex, log_scale, rate = self._at(x)
        scaled = x.__array_namespace__().exp(log_scale) * gradient
        on_parents = _times(rate * (gradient * (x - apex) + 1), self.slope.T)
        on_parents += _times(gradient - scaled, self.loading.T)
        return log_scale.sum(axis=-1), scaled + _times(on_parents, self.parents)
