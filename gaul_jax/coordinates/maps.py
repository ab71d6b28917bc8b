"""An invertible map from straight coordinates y to the user's x, with an exact Jacobian.

The coordinates are put in order, level by level, and each hangs on a few parents in earlier
levels. `sweeps` applies that in NumPy, and `blocks` in JAX.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from gaul_jax.coordinates import sweeps
from gaul_jax.coordinates.blocks import Blocks
from gaul_jax.coordinates.forms import FORMS
from gaul_jax.core.points import Image
from gaul_jax.core.types import AnyArray
from gaul_jax.core.vectors import put, take, times, times_transposed

PARENTS = 12  # a pair of nested slopes has seven scales and five means; each costs 3% of a map
MAX_ROTATED = 512  # a step pays for two dense products of this size, if any is rotated


class Rotation(NamedTuple):
    """x = y·axes among the `members`, if `is_used`. `dual` is the inverse; the volume is kept."""

    is_used: Bool[AnyArray, ""]
    members: Int[AnyArray, " member"]
    axes: Float[AnyArray, "member member"]
    dual: Float[AnyArray, "member member"]

    @classmethod
    def none(cls, dim: int) -> "Rotation":
        size = min(dim, MAX_ROTATED)
        return cls(np.array(False), np.arange(size), np.eye(size), np.eye(size))

    def _apply(self, matrix: AnyArray, vector: AnyArray, *, transposed: bool = False) -> AnyArray:
        def turn(vector: AnyArray) -> AnyArray:
            product = times_transposed if transposed else times
            return put(vector, self.members, product(take(vector, self.members), matrix))

        if isinstance(vector, np.ndarray):
            return turn(vector) if self.is_used else vector
        return lax.cond(self.is_used, turn, lambda same: same, vector)

    def forward(self, y: AnyArray) -> Image:
        ways = (functools.partial(self._apply, m, transposed=True) for m in (self.axes, self.dual))
        return Image(self._apply(self.axes, y), np.zeros((), y.dtype), *ways)

    def inverse(self, x: AnyArray) -> AnyArray:
        return self._apply(self.dual, x)


class Levels(NamedTuple):
    """A `forms.Member` for each place. Its parents are at earlier places, in earlier levels."""

    depth: Int[AnyArray, ""]  # the number of levels; 0 leaves every coordinate as it is
    order: Int[AnyArray, " place"]  # the coordinate at each place
    rank: Int[AnyArray, " dim"]  # the place of each coordinate
    number: Int[AnyArray, " place"]  # of its level, from 0 at the top
    parents: Int[AnyArray, "parent place"]  # as places; those that are not needed are its own
    weights: Float[AnyArray, "term form place"]  # a constant; and slopes, of which float32 is used
    kappa: Float[AnyArray, " place"]
    shape: Float[AnyArray, "4 place"]  # of `skewed`
    centre: Float[AnyArray, " place"]
    is_logged: Bool[AnyArray, " place"]

    @classmethod
    def of(
        cls, numbers: Int[np.ndarray, " dim"], parents: Int[np.ndarray, "parent dim"]
    ) -> "Levels":
        """The identity, with each coordinate in the level of that number and under its parents."""
        dim = len(numbers)
        # Neighbours are applied and fitted together, and so should have about as many parents.
        order = np.lexsort((np.sum(parents != np.arange(dim), axis=0), numbers))
        rank = np.argsort(order)
        return cls(
            depth=np.array(numbers.max() + 1),
            order=order,
            rank=rank,
            number=numbers[order],
            parents=rank[parents[:, order]],
            weights=np.zeros((1 + len(parents), FORMS, dim)),
            kappa=np.zeros(dim),
            shape=np.outer([0.0, 1, 0, 0], np.ones(dim)),
            centre=np.zeros(dim),
            is_logged=np.zeros(dim, bool),
        )

    def forward(self, y: AnyArray) -> Image:
        return sweeps.forward(self, y) if isinstance(y, np.ndarray) else Blocks.of(self).forward(y)

    def inverse(self, x: AnyArray) -> AnyArray:
        return sweeps.inverse(self, x) if isinstance(x, np.ndarray) else Blocks.of(self).inverse(x)


class Coordinates(NamedTuple):
    """From y to x: the levels, and then a rotation. In NumPy, points may have leading axes.

    Its shapes depend on the dimension alone, so one compiled program serves every map.
    """

    levels: Levels
    rotation: Rotation

    @classmethod
    def none(cls, dim: int) -> "Coordinates":
        levels = Levels.of(np.zeros(dim, int), np.tile(np.arange(dim), (PARENTS, 1)))
        return cls(levels._replace(depth=np.array(0)), Rotation.none(dim))

    @property
    def dim(self) -> int:
        return len(self.levels.rank)

    @property
    def depth(self) -> Int[AnyArray, ""]:
        return self.levels.depth

    def laid_out(self) -> "Coordinates":
        """The same map, for use at many points in JAX."""
        if isinstance(self.levels, Blocks):
            return self
        return self._replace(levels=Blocks.of(self.levels))  # type: ignore[arg-type]

    def forward(self, y: AnyArray) -> Image:
        inner = self.levels.forward(y)
        outer = self.rotation.forward(inner.position)
        pull, push = (lambda g: inner.pull(outer.pull(g))), (lambda g: outer.push(inner.push(g)))
        return Image(outer.position, inner.log_jacobian, pull, push)

    def inverse(self, x: AnyArray) -> AnyArray:
        return self.levels.inverse(self.rotation.inverse(x))
