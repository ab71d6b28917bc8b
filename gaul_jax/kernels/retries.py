"""Delayed rejection, for targets whose curvature varies.

Level k covers the same time as the first try in 4ᵏ times as many steps, each as much shorter.
A level that misses the slice by a large energy error passes on to the next. The first level to
land in the slice is accepted if every earlier level, tried backwards from there, would
also have passed on. The map is then its own inverse, so the target stays exact. After Turok, Modi
and Carpenter (2024), with Neal's (2020) slice variable in place of their acceptance ratios.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gaul_jax.core.arrays import select
from gaul_jax.core.checks import check_count, concrete
from gaul_jax.core.types import PyTree, Vector
from gaul_jax.kernels.base import divergence_threshold

MAX_RETRIES = 8
RETRY_ERROR = 3.0


def check_retries(retries: int | Array) -> bool:
    """Whether there may be any."""
    return concrete(retries) is None or check_count("retries", retries, 0, MAX_RETRIES) > 0


class Point(NamedTuple):
    """A point on a trajectory. `energy` is counted from the start of the step."""

    position: PyTree
    velocity: Vector
    force: Vector
    logdensity: Array
    logdensity_grad: PyTree
    energy: Array

    def reversed(self) -> "Point":
        return self._replace(velocity=-self.velocity)


class Outcome(NamedTuple):
    proposal: Point
    is_accepted: Array
    first_energy: Array  # of the first try
    last_energy: Array  # of the last try forwards
    num_gradients: Array


def try_once(leapfrog: Callable[[Point, Array], Point], start: Point, ceiling: Array) -> Outcome:
    point = leapfrog(start, jnp.ones_like(ceiling))
    return Outcome(point, point.energy < ceiling, point.energy, point.energy, jnp.int32(1))


class _Search(NamedTuple):
    origin: Point  # of the current try: the start, or later the reversed proposal
    point: Point
    level: Array
    substeps: Array  # taken in the current try
    energy_range: tuple[Array, Array]  # over the current try
    found_level: Array  # −1 until there is a proposal
    done: Array
    is_accepted: Array
    first_energy: Array
    last_energy: Array
    num_gradients: Array


def try_with_retries(
    leapfrog: Callable[[Point, Array], Point],
    start: Point,
    ceiling: Array,
    first_length: Array,
    retries: Array,
    max_error: Array,
) -> Outcome:
    """Search for a point with energy below `ceiling`. The first try takes `first_length` steps.

    One flat loop with a gradient a turn, so the model is compiled once, and chains under `vmap`
    wait only for the one that needs most gradients.
    """
    blow_up = divergence_threshold(start.velocity.size)

    def turn(s: _Search) -> _Search:
        parts = jnp.left_shift(jnp.int32(1), 2 * s.level)
        point, length = leapfrog(s.point, 1 / parts.astype(ceiling.dtype)), first_length * parts
        low = jnp.minimum(s.energy_range[0], point.energy)
        high = jnp.maximum(s.energy_range[1], point.energy)
        # The range of a path is the same backwards, so giving up on it keeps reversibility.
        abandoned = (length > 1) & ~(high - low <= blow_up)
        ended = abandoned | (s.substeps + 1 == length)
        inside = ended & ~abandoned & (point.energy < ceiling)
        # Shorter steps would only meet the edge of the support again.
        at_edge = (s.level > 0) & jnp.isposinf(point.energy)
        unstable = abandoned | ~(point.energy - s.origin.energy <= max_error)
        passes_on = ended & ~inside & unstable & ~at_edge

        forwards = s.found_level < 0
        found = forwards & inside
        found_level = jnp.where(found, s.level, s.found_level)
        level = jnp.where(found, 0, s.level + ended.astype(jnp.int32))
        is_accepted = (found | passes_on) & (level == found_level)
        exhausted = forwards & passes_on & (s.level >= retries)
        # Branches: with `select`, XLA would make the choice again for each coordinate.
        origin = lax.cond(found, point.reversed, lambda: s.origin)
        last_energy = jnp.where(abandoned & ~jnp.isposinf(point.energy), high - low, point.energy)
        return _Search(
            origin=origin,
            point=lax.cond(ended, lambda: origin, lambda: point),
            level=level,
            substeps=jnp.where(ended, 0, s.substeps + 1),
            energy_range=select(ended, (origin.energy, origin.energy), (low, high)),
            found_level=found_level,
            done=is_accepted | exhausted | (ended & ~found & ~passes_on),
            is_accepted=is_accepted,
            first_energy=jnp.where(forwards & (s.level == 0), last_energy, s.first_energy),
            last_energy=jnp.where(forwards, last_energy, s.last_energy),
            num_gradients=s.num_gradients + 1,
        )

    zero, no, energy = jnp.int32(0), jnp.array(False), start.energy
    search = _Search(
        start, start, zero, zero, (energy, energy), zero - 1, no, no, energy, energy, zero
    )
    s = lax.while_loop(lambda s: ~s.done, turn, search)
    proposal = s.origin.reversed()
    return Outcome(proposal, s.is_accepted, s.first_energy, s.last_energy, s.num_gradients)
