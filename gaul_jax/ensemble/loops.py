"""The loops: over blocks of particles, over chunks of steps whose noise is drawn ahead."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from gaul_jax.core.noise import Seed, normal_pairs, particle_keys
from gaul_jax.core.types import PyTree
from gaul_jax.ensemble import devices

_NUMBERS_PER_BLOCK = 4096  # so that a block's state and temporaries stay in cache
_MIN_BLOCK = 32  # so that a model's matrix products stay efficient
_NUMBERS_PER_CHUNK = 32768
_MAX_CHUNK = 256


class NoiseSource(NamedTuple):
    """Randomness for a block of particles.

    Attributes:
        draw: (steps, particles) -> an array that holds one step's rows after another's.
        unpack: One step's rows -> the noise, with the particle on the first axis of each leaf.
        width: How many values one particle draws in one step.
    """

    draw: Callable[[Array, Array], Array]
    unpack: Callable[[Array], PyTree]
    width: int


def _grid(*axes: Array) -> list[Array]:
    """Every combination, laid out flat: XLA vectorises the last axis alone, and only a long one."""
    return [axis.ravel() for axis in jnp.meshgrid(*axes, indexing="ij")]


def normal_source(seed: Seed, vectors: int, length: int, dtype: np.dtype) -> NoiseSource:
    """One or two standard normal vectors for each particle and step."""
    width = math.ceil(vectors * length / 2)

    def draw(steps: Array, particles: Array) -> Array:
        slots = jnp.arange(width, dtype=jnp.uint32)
        if len(particles) > width:  # the longer axis goes last, where the step vectorises
            steps, slots, particles = _grid(steps, slots, particles)
        else:
            steps, particles, slots = _grid(steps, particles, slots)
        return normal_pairs(seed, steps, particles, slots)

    def unpack(pairs: Array) -> PyTree:
        count = len(pairs) // width
        pairs = pairs.reshape(width, count).T if count > width else pairs.reshape(count, width)
        parts = pairs.real.astype(dtype), pairs.imag.astype(dtype)
        return parts if vectors == 2 else (jnp.concatenate(parts, axis=1)[:, :length],)

    return NoiseSource(draw, unpack, width)


def key_source(seed: Seed) -> NoiseSource:
    """A JAX key for each particle and step."""

    def draw(steps: Array, particles: Array) -> Array:
        return jax.random.key_data(particle_keys(seed, *_grid(steps, particles)))

    return NoiseSource(draw, lambda data: jax.random.wrap_key_data(data, impl="threefry2x32"), 1)


def cache_block(dim: int, mesh: Mesh | None = None) -> int:
    """The most particles to advance together. An accelerator wants them all at once."""
    if devices.platform(mesh) != "cpu":
        return 2**31
    return max(_NUMBERS_PER_BLOCK // dim, _MIN_BLOCK)


class Layout(NamedTuple):
    """How particles are dealt out: each device takes `blocks` blocks of `block_size`."""

    devices: int
    blocks: int
    block_size: int

    @classmethod
    def plan(cls, particles: int, devices: int, max_block: int) -> "Layout":
        per_device = math.ceil(particles / devices)
        blocks = math.ceil(per_device / max_block)
        return cls(devices, blocks, math.ceil(per_device / blocks))

    @property
    def particles(self) -> int:
        """The count after padding."""
        return self.devices * self.blocks * self.block_size


def over_blocks(
    function: Callable[..., PyTree], layout: Layout, mesh: Mesh | None, *particles: PyTree
) -> PyTree:
    """`function(*block)` for each block of the leading axis, on each device."""
    on_device = functools.partial(_map_blocks, function, layout.block_size)
    return devices.over_devices(on_device, mesh)(*particles)


def _map_blocks(function: Callable[..., PyTree], block_size: int, *particles: PyTree) -> PyTree:
    count = len(jax.tree.leaves(particles)[0])
    if count == block_size:
        return function(*particles)
    shape = (count // block_size, block_size)
    blocks = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), particles)
    results = lax.map(lambda block: function(*block), blocks)
    return jax.tree.map(lambda leaf: leaf.reshape((count, *leaf.shape[2:])), results)


def scan_steps(
    advance: Callable[[PyTree, PyTree], PyTree],
    source: NoiseSource,
    carry: PyTree,
    particles: Array,
    first_step: Array,
    num_steps: int,
    after_chunk: Callable[[Array, Array], None] | None = None,
) -> PyTree:
    """Apply `advance(carry, noise)` to a block, `num_steps` times, in a differentiable loop.

    `after_chunk(start, stop)` hears of each finished range of steps.
    """
    chunk = int(np.clip(_NUMBERS_PER_CHUNK // (len(particles) * source.width), 2, _MAX_CHUNK))
    # A divisor spares the loop a test at each step.
    sizes = range(min(chunk, num_steps), max(chunk // 4, 1), -1)
    chunk = next((n for n in sizes if num_steps % n == 0), min(chunk, num_steps))
    last_step = first_step + num_steps

    def run_chunk(index: Array, carry: PyTree) -> PyTree:
        start = first_step + jnp.int32(index) * chunk
        stop = jnp.minimum(start + chunk, last_step)
        steps = start + jnp.arange(chunk, dtype=jnp.int32)
        noise = source.draw(steps, particles)
        rows = len(noise) // chunk

        def one_step(i: Any, carry: PyTree) -> PyTree:
            drawn = lax.dynamic_slice_in_dim(noise, i * rows, rows, allow_negative_indices=False)
            return advance(carry, source.unpack(drawn))

        def step_if_due(i: Any, carry: PyTree) -> PyTree:
            return lax.cond(steps[i] < stop, one_step, lambda _, same: same, i, carry)

        carry = lax.fori_loop(0, chunk, step_if_due if num_steps % chunk else one_step, carry)
        if after_chunk is not None:
            after_chunk(start, stop)
        return carry

    return lax.fori_loop(0, -(-num_steps // chunk), run_chunk, carry)
