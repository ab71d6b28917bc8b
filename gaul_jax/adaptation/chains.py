"""Chains of the public kernels on a flat position, recorded as they go.

Every setting and count is traced, so one compiled program serves all of warm-up and sampling.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from gaul_jax.adaptation import steering
from gaul_jax.core.arrays import xp
from gaul_jax.core.maps import Coordinates
from gaul_jax.core.metric import as_metric
from gaul_jax.core.noise import Seed
from gaul_jax.core.points import Points
from gaul_jax.core.positions import evaluate
from gaul_jax.core.types import LogDensityFn
from gaul_jax.ensemble import devices, loops
from gaul_jax.kernels import base, lingering, straightening
from gaul_jax.kernels.metropolis import gaul_metropolis
from gaul_jax.kernels.retries import RETRY_ERROR
from gaul_jax.kernels.splitting import gaul

# On a CPU a few chains run fastest one at a time, and then none waits for another's retries.
_MAX_SEQUENTIAL_CHAINS = 16
_MIN_BLOCKS = 8  # so that cores can share more chains than that; their number must change no draw
# Far from the bulk, errors that are not the step's fault would stall the search. One adds up over
# the coordinates, which all move the same way: at 10,000 of them, warm-up took up to twice as long.
# The other is rounding in a huge log-density; 1 to 24 units in its last place serve alike.
_LENIENT_DIM, _ROUNDING_ULPS = 1000, 4.0
# Nor need a step that gains millions be right to one unit: it may be off by this share of its gain
# beyond the dimension. At 0.01, more searches on unscaled data stalled; at 1, more overshot.
_LENIENT_SHARE = 0.1


class Settings(NamedTuple):
    """The keyword arguments of `gaul_metropolis`, and where its steps linger."""

    step_size: Any
    inverse_mass_matrix: Any
    gradient_weight: Any
    friction: Any
    retries: Any
    max_energy_error: Any
    num_integration_steps: Any
    curvature: Any
    noncentring: Any = None  # one of `core.maps`
    emphasis: Any = None  # of `kernels.lingering`

    @property
    def epsilon(self) -> Array:
        return xp.sqrt(self.step_size * (self.step_size + 2 * self.gradient_weight))

    def for_kernel(self, metropolis: bool) -> dict[str, Any]:
        unknown = ["emphasis"] if metropolis else ["emphasis", "num_integration_steps", "curvature"]
        names = (name for name in self._fields if name not in unknown)
        return {name: value for name in names if (value := getattr(self, name)) is not None}


class Tally(NamedTuple):
    """Sums over the steps that make up one record."""

    acceptance: Any
    score: Any  # what the step size is steered by
    error: Any  # the size of the energy error, without Metropolis
    unstable: Any  # first tries with a large energy error, inside the support
    rescued: Any  # by a retry
    divergent: Any
    outside: Any
    gradients: Any


class Window(NamedTuple):
    """A stretch of `length` steps, of which each `stride` make one record."""

    first_step: Any
    length: Any
    stride: Any

    @property
    def end(self) -> Any:
        return self.first_step + self.length

    @property
    def records(self) -> Any:
        return -(-self.length // self.stride)


class Chains(NamedTuple):
    """Kernel states, and a buffer of records for each. The chain is the leading axis."""

    state: Any
    log_multiplier: Float[Array, " chain"]  # of the step; each chain steers its own in warm-up
    positions: Float[Array, "chain record dim"]
    gradients: Float[Array, "chain record dim"]
    logdensities: Float[Array, "chain record"]
    tallies: Float[Array, "chain record count"]

    @classmethod
    def around(cls, state: Any, records: int) -> "Chains":
        (count, dim), dtype = state.position.shape, state.position.dtype
        return cls(
            state,
            xp.zeros(count, dtype),
            xp.zeros((count, records, dim), dtype),
            xp.zeros((count, records, dim), dtype),
            xp.zeros((count, records), state.logdensity.dtype),
            xp.zeros((count, records, len(Tally._fields)), dtype),
        )

    def first(self, records: int) -> "Chains":
        return Chains(*self[:2], *(buffer[:, :records] for buffer in self[2:]))

    @property
    def records(self) -> Points:
        return Points(self.positions, self.logdensities, self.gradients)

    def totals(self, window: Window, dtype: Any = None, axis: Any = (0, 1)) -> Tally:
        """Over all chains, or for each if `axis` is 1. An integer `dtype` makes counts exact."""
        used = xp.arange(self.tallies.shape[1]) < window.records
        tallies = xp.where(used[:, None], self.tallies, 0).astype(dtype or self.tallies.dtype)
        return Tally(*xp.sum(tallies, axis=axis, dtype=tallies.dtype).T)


class Ensemble(NamedTuple):
    """What is fixed at compile time: the kernel, and where the chains run."""

    metropolis: bool
    layout: loops.Layout
    mesh: Mesh | None = None
    is_judged: bool = False  # whether the draws will be, as by `sample`

    @classmethod
    def plan(cls, metropolis: bool, chains: int, dim: int, mesh: Mesh | None = None) -> "Ensemble":
        count, block = devices.device_count(mesh), chains
        if devices.platform(mesh) == "cpu":
            each = -(-chains // count)
            most = min(loops.cache_block(dim, mesh), each // _MIN_BLOCKS)
            sizes = range(1, most + 1) if each > _MAX_SEQUENTIAL_CHAINS else [1]
            block = max(size for size in sizes if each % size == 0)
        return cls(metropolis, loops.Layout.plan(chains, count, block), mesh)

    @property
    def is_batched(self) -> bool:
        return self.layout.block_size > 1

    @property
    def affords_uneven_steps(self) -> bool:
        """Whether a step may take many gradients, with no bias and no other chain waiting."""
        return self.metropolis and not self.is_batched

    def over_blocks(self, function: Any, *chains: Any) -> Any:
        """`function(*block)` for each block of chains, on each device."""
        on_device = functools.partial(loops.map_blocks, function, self.layout.block_size)
        return devices.over_devices(on_device, self.mesh)(*chains)


def map_chains(function: Any, *block: Any) -> Any:
    """`vmap`, except that a lone chain keeps its branches and loops as they are."""
    if len(jax.tree.leaves(block)[0]) > 1:
        return jax.vmap(function)(*block)
    result = function(*jax.tree.map(lambda leaf: leaf[0], block))
    return jax.tree.map(lambda leaf: leaf[None], result)


def evaluate_all(logdensity_fn: LogDensityFn, ensemble: Ensemble, rows: Array) -> Points:
    """At one position for each chain."""
    one = functools.partial(evaluate, logdensity_fn)
    return Points(rows, *ensemble.over_blocks(functools.partial(map_chains, one), rows))


def advance(
    logdensity_fn: LogDensityFn,
    ensemble: Ensemble,
    chains: Chains,
    ids: Array,
    seed: Seed,
    settings: Settings,
    steer: steering.Steering,
    window: Window,
    start: Any,
    stop: Any,
    origin: Callable[[Chains, Array], Any] = lambda block, _: block.state,
) -> Chains:
    """Take steps `start` to `stop` of the window. How it is cut up does not change the result.

    The chains are in the straight coordinates of `settings.noncentring`. A step starts from the
    states `origin(block, record)`.
    """
    dim, dtype = chains.state.position.shape[1], chains.state.position.dtype
    transition = _adjusted if ensemble.metropolis else _unadjusted
    logdensity_fn = straightening.density(logdensity_fn, settings.noncentring)
    warmth = jnp.ones(dim + ensemble.metropolis, dtype)  # of the noise that refreshes the momentum
    if isinstance(settings.noncentring, Coordinates):
        warmth = warmth.at[:dim].set(jnp.where(settings.noncentring.is_hub, steer.heat**0.5, 1))
    emphasis = settings.emphasis if ensemble.affords_uneven_steps else None
    if emphasis:
        logdensity_fn = emphasis.weighted(logdensity_fn)
    metric = as_metric(settings.inverse_mass_matrix)  # once, and not in each step
    settings = settings._replace(inverse_mass_matrix=metric, noncentring=None)

    def move(state: Any, log_multiplier: Array, noise: base.Noise) -> tuple[Any, Any, Any]:
        multiplier = jnp.exp(log_multiplier)
        scaled = settings._replace(
            step_size=settings.step_size * multiplier,
            gradient_weight=settings.gradient_weight * multiplier,
        )
        precision = _ROUNDING_ULPS * float(jnp.finfo(state.logdensity.dtype).eps)
        excuse = precision * jnp.abs(state.logdensity) + ensemble.metropolis * dim / _LENIENT_DIM

        def leniency(rise: Array) -> Array:
            gained = _LENIENT_SHARE * jnp.fmax(rise - dim, 0)
            return 1 + jnp.where(steer.is_searching, excuse + gained, 0).astype(dtype)

        one = functools.partial(transition, logdensity_fn, scaled, leniency, steer)
        given = state, (warmth * noise[0], noise[1])
        return (
            lingering.move(emphasis, one, *given) if emphasis else (*one(*given), jnp.array(False))
        )

    def take_turn(ids: Array, carry: tuple[Chains, Array, Array]) -> tuple[Chains, Array, Array]:
        block, age, turn = carry
        source = loops.normal_source(seed, 2, dim + ensemble.metropolis, dtype, turn)
        # Without the barrier, XLA runs the generator again for each use of the noise.
        pairs = jax.lax.optimization_barrier(source.draw((window.first_step + age)[None], ids))
        slot, phase = jax.lax.div(age, window.stride), jax.lax.rem(age, window.stride)
        each = origin(block, slot), block.log_multiplier, source.unpack(pairs)
        state, (tally, error), goes_on = map_chains(move, *each)
        # Under vmap every chain evaluates the density as often as the one that needs most.
        gradients = jnp.full_like(tally.gradients, tally.gradients.max())
        # Only a step's first move starts from the target's own law, and so speaks for it.
        told = Tally(*(jnp.where(turn == 0, part, 0) for part in tally))._replace(
            gradients=gradients
        )
        counts = jnp.stack([part.astype(dtype) for part in told], axis=1)
        so_far = jax.lax.dynamic_index_in_dim(block.tallies, slot, 1, keepdims=False)

        def record(buffer: Array, value: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(buffer, value, slot, 1)

        block = Chains(
            state,
            steering.update(steer, block.log_multiplier, tally.score, error, age),
            record(block.positions, state.position),
            record(block.gradients, state.logdensity_grad),
            record(block.logdensities, state.logdensity),
            record(block.tallies, jnp.where(phase + turn == 0, counts, so_far + counts)),
        )
        return block, age + ~goes_on.any(), (turn + 1) * goes_on.any()

    def advance_block(block: Chains, ids: Array) -> Chains:
        block = block._replace(log_multiplier=jnp.where(start == 0, 0, block.log_multiplier))
        first, turn = (block, jnp.int32(start), jnp.int32(0)), functools.partial(take_turn, ids)
        return jax.lax.while_loop(lambda carry: carry[1] < stop, turn, first)[0]

    return ensemble.over_blocks(advance_block, chains, ids)


def _adjusted(
    logdensity_fn: LogDensityFn,
    settings: Settings,
    leniency: base.Leniency,
    _: Any,
    state: Any,
    noise: base.Noise,
) -> tuple[Any, Any]:
    step: Any = gaul_metropolis(logdensity_fn, **settings.for_kernel(True)).step
    state, info = step.move(state, noise, leniency)
    error = info.energy_error
    was_retried = info.num_gradients > settings.num_integration_steps
    tally = Tally(
        acceptance=info.acceptance_rate,
        score=steering.adjusted_score(error),
        error=jnp.zeros_like(error),
        unstable=~(error <= RETRY_ERROR) & ~info.is_outside,
        rescued=info.is_accepted & was_retried & ~jnp.isposinf(error),
        divergent=info.is_divergent & ~info.is_outside,
        outside=info.is_outside,
        gradients=info.num_gradients,
    )
    return state, (tally, error)


def _unadjusted(
    logdensity_fn: LogDensityFn,
    settings: Settings,
    leniency: base.Leniency,
    steer: steering.Steering,
    state: Any,
    noise: base.Noise,
) -> tuple[Any, Any]:
    step: Any = gaul(logdensity_fn, **settings.for_kernel(False)).step
    new, info = step.move(state, noise, leniency)
    dim = state.position.size
    # The trapezoid rule is exact for a quadratic f, and so is the splitting's law.
    slope = (state.logdensity_grad + new.logdensity_grad) / 2
    change = (state.logdensity - new.logdensity).astype(slope.dtype)
    roughness = change + jnp.sum(slope * (new.position - state.position))
    is_finite, was_retried = jnp.isfinite(info.energy_error), info.num_gradients > 1
    outside, failed = info.is_divergent & ~is_finite, info.is_divergent | was_retried
    error = jnp.where(is_finite, info.energy_error / dim**0.5, jnp.inf)
    tally = Tally(
        acceptance=info.acceptance_rate,
        score=jnp.where(failed, 0, steering.unadjusted_score(steer, error, roughness, dim)),
        error=jnp.fmin(jnp.abs(info.energy_error), settings.max_energy_error),
        unstable=failed & ~outside,
        rescued=was_retried & ~info.is_divergent,
        divergent=info.is_divergent & ~outside,
        outside=outside,
        gradients=info.num_gradients,
    )
    return new, (tally, error)
