"""`run`: many particles, many steps, any BlackJAX algorithm."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array, lax
from jax.sharding import Mesh

from gaul_jax.core import cache, host, positions, tracing
from gaul_jax.core.checks import check_count
from gaul_jax.core.noise import Seed, draw_seeds, particle_keys
from gaul_jax.core.progress import CallbackBar
from gaul_jax.core.types import Key, PyTree
from gaul_jax.ensemble import devices, loops
from gaul_jax.kernels.base import Step

_REPORTS = 200  # to the progress bar, over a whole run


def run(
    rng_key: Key,
    algorithm: SamplingAlgorithm,
    initial_positions: PyTree,
    num_steps: int,
    *,
    observe: Callable[[Any], PyTree] | None = None,
    every: int = 1,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> tuple[Any, PyTree]:
    """Advance independent particles. Works inside `jit`.

    Memory does not grow with `num_steps`, apart from the history. A particle's noise depends on
    the key, its index and the step alone: not on the number of particles or devices, nor on
    `observe`, `every` or `progress`. Each call traces the algorithm, so it reads the current data,
    and compiles only a computation that is new.

    Args:
        rng_key: A JAX key.
        algorithm: Any BlackJAX `SamplingAlgorithm` with `step(rng_key, state) -> (state, info)`.
            This package's kernels take a faster path, with noise drawn in bulk.
        initial_positions: A pytree whose leaves share a leading particle axis.
        num_steps: How many steps each particle takes.
        observe: A JAX function of the whole ensemble's states.
        every: `observe` is called after each `every` steps.
        progress: Whether to show a bar.
        mesh: The devices to spread the particles over. The default is all of them. A mesh from
            `jax.set_mesh`, or from sharded arguments of an outer `jit`, takes precedence.

    Returns:
        The final states, and the `num_steps // every` stacked results of `observe`, or None
            without it.

    Examples:
        >>> import jax, jax.numpy as jnp, gaul_jax as gj
        >>> algorithm = gj.gaul(lambda x: -x @ x / 2, 0.5, gradient_weight=0.5, friction=2.0)
        >>> states, means = gj.run(
        ...     jax.random.key(0), algorithm, jnp.full((1000, 3), 5.0), 100,
        ...     observe=lambda states: states.position.mean(axis=0), every=10,
        ... )
        >>> states.position.shape, means.shape
        ((1000, 3), (10, 3))
    """
    if not (hasattr(algorithm, "init") and hasattr(algorithm, "step")):
        raise TypeError(
            "algorithm must have .init and .step, as gj.gaul(logdensity_fn, ...) has; "
            f"got {algorithm!r}"
        )
    if observe is not None and not callable(observe):
        raise TypeError(f"observe must be a function of the states, or None; got {observe!r}")
    num_steps = check_count("num_steps", num_steps, minimum=0)
    every = check_count("every", every)
    count = _count_particles(initial_positions)
    mesh = devices.choose_mesh(mesh, count)
    inputs = draw_seeds(rng_key, 2), initial_positions

    def run_on(mesh: Any, *inputs: PyTree) -> tuple[Any, PyTree]:
        how = algorithm.init, algorithm.step, num_steps, observe, every, bool(progress), mesh
        program = functools.partial(_run, *how)
        if isinstance(inputs[0], jax.core.Tracer) or jax.config.jax_disable_jit:
            return program(*inputs)
        computation, constants = tracing.trace(program, *inputs)
        return cache.kept(_compiled, computation)(devices.movable(constants, mesh), *inputs)

    outer = devices.enclosing_mesh(inputs)
    if outer is None:
        return run_on(mesh, *devices.movable(inputs, mesh))
    if outer.manual_axes:  # the caller has dealt the particles out already
        return run_on(None, *inputs)
    if not outer.explicit_axes:
        return run_on(outer, *inputs)
    # Padding and unpadding are slices that explicit sharding has no rule for.
    shardings = devices.split_evenly(outer, count), devices.split_evenly(outer, 1)
    return jax.sharding.auto_axes(
        lambda *inputs: run_on(jax.sharding.get_abstract_mesh(), *inputs), out_sharding=shardings
    )(*inputs)


def _count_particles(initial_positions: PyTree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(initial_positions)]
    counts = {shape[0] if shape else 0 for shape in shapes}
    if len(counts) != 1 or 0 in counts:
        raise ValueError(
            "initial_positions must have the same leading particle axis, of length 1 or more, on "
            f"every leaf; got shapes {shapes}"
        )
    return counts.pop()


def _run(
    init: Callable,
    step: Callable,
    num_steps: int,
    observe: Callable | None,
    every: int,
    progress: bool,
    mesh: Mesh | None,
    seeds: Array,
    initial_positions: PyTree,
) -> tuple[Any, PyTree]:
    count = _count_particles(initial_positions)
    dim = max(positions.size(initial_positions) // count, 1)
    layout = loops.Layout.plan(count, devices.device_count(mesh), loops.cache_block(dim, mesh))
    indices = jnp.arange(layout.particles, dtype=jnp.int32)
    report = _reporter(layout, num_steps, mesh) if progress and num_steps else None

    def advance(states: Any, first_step: Array, steps: int) -> Any:
        def advance_block(block: Any, ids: Array) -> Any:
            move, source = _move_and_noise(step, seeds[1], block)
            return loops.scan_steps(move, source, block, ids, first_step, steps, report)

        return loops.over_blocks(advance_block, layout, mesh, states, indices) if steps else states

    def pad(leaf: Array) -> Array:
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], layout.particles - count, axis=0)])

    def unpad(states: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[:count], states)

    padded = jax.tree.map(pad, initial_positions)
    initialise = functools.partial(_initialise, init, seeds[0])
    states = loops.over_blocks(initialise, layout, mesh, padded, indices)
    history, observed_steps = None, 0
    if observe is not None:

        def segment(states: Any, first_step: Array) -> tuple[Any, PyTree]:
            states = advance(states, first_step, every)
            return states, observe(unpad(states))

        observed_steps = num_steps - num_steps % every
        starts = jnp.arange(0, observed_steps, every, dtype=jnp.int32)
        states, history = lax.scan(segment, states, starts)
    states = advance(states, jnp.int32(observed_steps), num_steps - observed_steps)
    return unpad(states), history


def _compiled(computation: tracing.Computation) -> Callable[..., Any]:
    return jax.jit(computation.__call__)


def _initialise(init: Callable, seed: Seed, block: PyTree, ids: Array) -> Any:
    if len(inspect.signature(init).parameters) < 2:
        return jax.vmap(init)(block)
    return jax.vmap(init)(block, particle_keys(seed, jnp.int32(0), ids))


def _move_and_noise(step: Callable, seed: Seed, block: Any) -> tuple[Callable, loops.NoiseSource]:
    if not isinstance(step, Step):
        return lambda states, keys: jax.vmap(step)(keys, states)[0], loops.key_source(seed)
    dim = positions.size(block.position) // len(block.logdensity)
    dtype = positions.working_dtype(block.position)
    source = loops.normal_source(seed, step.vectors, dim + step.extra, dtype)
    return lambda states, noise: jax.vmap(step.move)(states, noise)[0], source


def _bar(total: int) -> CallbackBar:
    """A new callback would make a new computation."""
    return CallbackBar(total, "run")


def _reporter(
    layout: loops.Layout, num_steps: int, mesh: Mesh | None
) -> Callable[[Array, Array], None]:
    """Tell one bar, now and then, of the steps that this process's blocks have taken."""
    host.check_cpu()
    blocks = layout.blocks * (1 if mesh is None else mesh.size // jax.process_count())
    period = min(math.ceil(num_steps * blocks / _REPORTS), num_steps)
    bar = cache.kept(_bar, blocks * math.ceil(num_steps / period))

    def report(start: Array, stop: Array) -> None:
        reached = jnp.where(stop == num_steps, math.ceil(num_steps / period), stop // period)
        done = reached - start // period
        lax.cond(done > 0, lambda: jax.debug.callback(bar, done), lambda: None)

    return report
