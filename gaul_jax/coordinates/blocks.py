"""A map's levels in JAX, at one point: a loop over blocks of one size, as many as the map fills."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from gaul_jax.coordinates.forms import FORMS, Conditional, Member, feature, unskewed
from gaul_jax.core.points import Image
from gaul_jax.core.types import AnyArray, Vector
from gaul_jax.core.vectors import add, take
from gaul_jax.ensemble import devices

if TYPE_CHECKING:
    from gaul_jax.coordinates.maps import Levels

MAX_LEVELS = 32  # a grid of 50,000 takes about 35
# On a CPU, XLA makes one function of the whole loop, and vectorises blocks of this size best.
# Elsewhere each operation is a launch, so there are only a few blocks beyond one for each level.
_CPU_SIZE, _DEVICE_BLOCKS = 16, 8
_GROUP = 4  # parents; a block goes over as many groups as it needs
_OWN = FORMS + 7
_KEPT = 7  # the numbers of a member that its gradient needs
# Without these, XLA fuses arithmetic with the indexing around it, and does not vectorise it.
_apart = lax.optimization_barrier
_IN_RANGE = {"allow_negative_indices": False}


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, **_IN_RANGE)


def _with_row(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, _apart(row), index, 0, **_IN_RANGE)


class Blocks(NamedTuple):
    """Each level is padded to whole blocks, with slots that change nothing."""

    used: Int[Array, ""]  # blocks
    groups: Int[Array, " block"]
    coordinates: Int[Array, "block slot"]
    rank: Int[Array, " dim"]  # the slot of each coordinate, counted over all blocks
    parents: Int[Array, "block_and_group parent slot"]
    slopes: Float[Array, "block_and_group parent form slot"]
    own: Float[Array, "block own slot"]  # the forms' constants, κ, the shape, centre and is_logged

    @classmethod
    def of(cls, levels: "Levels") -> "Blocks":
        """In the library of the `levels`. NumPy saves XLA half a second of compiling."""
        xp, dim = levels.order.__array_namespace__(), len(levels.order)
        size = _CPU_SIZE if devices.platform() == "cpu" else -(-dim // _DEVICE_BLOCKS)
        numbers = xp.arange(min(dim, MAX_LEVELS))[:, None]
        room, sizes = dim // size + len(numbers), xp.sum(levels.number == numbers, axis=1)
        slot_of = xp.arange(dim) + (-sizes % size) @ (levels.number > numbers)
        every, slot_of = xp.arange(room * size, dtype=xp.int32), slot_of.astype(xp.int32)
        place_of = xp.minimum(xp.searchsorted(slot_of, every), dim - 1)
        is_filled = take(slot_of, place_of) == every

        def blocked(by_place: AnyArray, blank: AnyArray) -> AnyArray:
            by_slot = xp.where(is_filled, take(by_place, place_of), blank)
            return xp.moveaxis(by_slot.reshape(*by_place.shape[:-1], room, size), -2, 0).copy()

        own = levels.weights[0], levels.kappa, levels.shape, levels.centre, levels.is_logged
        is_width = xp.arange(_OWN)[:, None] == FORMS + 2
        parents = blocked(take(slot_of, levels.parents), every)
        used = (parents != every.reshape(room, 1, size)).any(axis=2).sum(axis=1, dtype=xp.int32)
        slopes = blocked(levels.weights[1:].astype(xp.float32), 0)
        return cls(
            used=xp.where(levels.depth > 0, slot_of[-1] // size + 1, 0).astype(xp.int32),
            groups=-(-used // _GROUP),
            coordinates=blocked(levels.order, 0),
            rank=take(slot_of, levels.rank),
            parents=parents.reshape(-1, _GROUP, size),
            slopes=slopes.reshape(-1, _GROUP, FORMS, size),
            own=blocked(xp.vstack(own), is_width),
        )

    def _groups(self, block: Array) -> tuple[Array, Array]:
        first = block * (len(self.parents) // len(self.own))
        return first, first + _row(self.groups, block)

    def _given(self, block: Array, features: Array) -> tuple[Conditional, Array, Array, Array]:
        """Also the members' shapes, centres, and whether they are logged."""

        def with_group(group: Array, forms: Array) -> Array:
            values = _apart(take(features.ravel(), _row(self.parents, group)))
            return sum(
                (a * b for a, b in zip(_row(self.slopes, group), values, strict=True)), forms
            )

        own = _apart(_row(self.own, block)).astype(features.dtype)
        forms = _apart(lax.fori_loop(*self._groups(block), with_group, own[:FORMS]))
        return Conditional.of(forms, own[FORMS]), own[FORMS + 1 : -2], own[-2], own[-1] > 0

    def _each(self, by_slot: Array, unchanged: Vector) -> Vector:
        return jnp.where(self.used > 0, take(by_slot.ravel(), self.rank), unchanged)

    def forward(self, y: Vector) -> Image:
        def fill(block: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            given, shape, centre, is_logged = self._given(block, carry[0])
            member = Member.at(_apart(take(y, _row(self.coordinates, block))), given, shape)
            features, slope = feature(member.offset, is_logged)
            rows = (
                features,
                centre + member.offset,
                jnp.stack(_apart([slope, *member[1:4], *given[3:]])),
            )
            filled = (_with_row(array, block, row) for array, row in zip(carry, rows, strict=False))
            return *filled, carry[3] + jnp.log(member.by_y)

        zeros = jnp.zeros(self.coordinates.shape, y.dtype)
        blank = zeros, zeros, jnp.zeros((len(zeros), _KEPT, zeros.shape[1]), y.dtype), zeros[0]
        _, x, kept, log_jacobians = lax.fori_loop(jnp.int32(0), self.used, fill, blank)

        def carried(g: Vector, is_pulled: bool) -> Vector:
            def lift(turn: Array, found: Array) -> Array:
                """A slot gathers the derivative in its feature, and then holds its result."""
                block, size = self.used - 1 - turn, zeros.shape[1]
                slope, *rest = _apart(_row(kept, block))
                member = Member._make([None, *rest[:3], Conditional(None, None, None, *rest[3:])])
                own, by_children = (
                    take(g, _row(self.coordinates, block)),
                    slope * lax.dynamic_slice_in_dim(found, block * size, size, **_IN_RANGE),
                )
                by_x = _apart(own + by_children if is_pulled else (own - member.bend) / member.by_y)
                by_form = _apart(jnp.stack(member.by_form(by_x)))

                def with_group(group: Array, found: Array) -> Array:
                    slopes = _row(self.slopes, group)
                    each = _apart(sum(slopes[:, form] * by_form[form] for form in range(FORMS)))
                    return add(found, _row(self.parents, group).ravel(), each.ravel())

                found = lax.fori_loop(*self._groups(block), with_group, found)
                result = by_x * member.by_y + member.bend if is_pulled else by_x - by_children
                return lax.dynamic_update_slice_in_dim(
                    found, _apart(result), block * size, 0, **_IN_RANGE
                )

            return self._each(lax.fori_loop(jnp.int32(0), self.used, lift, zeros.ravel()), g)

        ways = (lambda g: carried(g, True)), (lambda g: carried(g, False))
        return Image(self._each(x, y), log_jacobians.sum(), *ways)

    def inverse(self, x: Vector) -> Vector:
        def fill(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            given, shape, centre, is_logged = self._given(block, carry[0])
            offset = take(x, _row(self.coordinates, block)) - centre
            y = unskewed((offset - given.mean) / given.scale, shape)
            return _with_row(carry[0], block, feature(offset, is_logged)[0]), _with_row(
                carry[1], block, y
            )

        zeros = jnp.zeros(self.coordinates.shape, x.dtype)
        return self._each(lax.fori_loop(jnp.int32(0), self.used, fill, (zeros, zeros))[1], x)
