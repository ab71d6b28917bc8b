"""The loop that steps the chains with the public kernels, and records them as they go.

Every setting and count is traced, so one compiled program serves all of warm-up and sampling.
"""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from gaul_jax.adaptation import steering
from gaul_jax.adaptation.chains import Chains, Ensemble, Settings, Tally, Window
from gaul_jax.adaptation.metric import MAX_DENSE_DIM
from gaul_jax.core.metric import as_metric
from gaul_jax.core.noise import Seed
from gaul_jax.core.types import LogDensityFn
from gaul_jax.ensemble import loops
from gaul_jax.kernels import base, straightening
from gaul_jax.kernels.metropolis import gaul_metropolis
from gaul_jax.kernels.retries import RETRY_ERROR
from gaul_jax.kernels.splitting import gaul
from gaul_jax.kernels.states import State

# Far from the bulk, errors that are not the step's fault would stall the search. One adds up over
# the coordinates, which all move the same way: at 10,000 of them, warm-up took up to twice as long.
# The other is rounding in a huge log-density; 1 to 24 units in its last place serve alike.
_LENIENT_DIM, _ROUNDING_ULPS = 1000, 4.0
# Nor need a step that gains millions be right to one unit: it may be off by this share of its gain
# beyond the dimension. At 0.01, more searches on unscaled data stalled; at 1, more overshot.
_LENIENT_SHARE = 0.1


Moved: TypeAlias = tuple[State, tuple[Tally, Array]]  # the last is the error that steers a search


def map_chains(function: Any, *block: Any) -> Any:
    """`vmap`, except that a lone chain keeps its branches and loops as they are."""
    if len(jax.tree.leaves(block)[0]) > 1:
        return jax.vmap(function)(*block)
    result = function(*jax.tree.map(lambda leaf: leaf[0], block))
    return jax.tree.map(lambda leaf: leaf[None], result)


def advance(
    logdensity_fn: LogDensityFn,
    ensemble: Ensemble,
    chains: Chains,
    ids: Array,
    seed: Seed,
    settings: Settings,
    steer: steering.Steering,
    window: Window,
    start: Array,
    stop: Array,
) -> Chains:
    """Take steps `start` to `stop` of the window. How it is cut up does not change the result.

    The chains are in the straight coordinates of `settings.noncentring`.
    """
    dim, dtype = chains.state.position.shape[1], chains.state.position.dtype
    transition = _adjusted if ensemble.metropolis else _unadjusted
    logdensity_fn = straightening.density(logdensity_fn, settings.noncentring)
    source = loops.normal_source(seed, 2, dim + ensemble.metropolis, dtype)
    metric = settings.inverse_mass_matrix
    if dim > MAX_DENSE_DIM:  # they were found in float32, and reading them is what a product costs
        metric = metric._replace(U=metric.U.astype(jnp.float32))
    settings = settings._replace(inverse_mass_matrix=as_metric(metric), noncentring=None)

    def move(state: State, log_multiplier: Array, noise: base.Noise) -> Moved:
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

        return transition(logdensity_fn, scaled, leniency, steer, state, noise)

    def step(ids: Array, age: Array, block: Chains) -> Chains:
        # Without the barrier, XLA runs the generator again for each use of the noise.
        pairs = lax.optimization_barrier(source.draw((window.first_step + age)[None], ids))
        each = block.state, block.log_multiplier, source.unpack(pairs)
        state, (tally, error) = map_chains(move, *each)
        # Under vmap every chain evaluates the density as often as the one that needs most.
        tally = tally._replace(gradients=jnp.full_like(tally.gradients, tally.gradients.max()))
        counts = jnp.stack([part.astype(dtype) for part in tally], axis=1)
        slot, phase = lax.div(age, window.stride), lax.rem(age, window.stride)
        so_far = lax.dynamic_index_in_dim(
            block.tallies, slot, 1, False, allow_negative_indices=False
        )

        def record(buffer: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                buffer, value, slot, 1, allow_negative_indices=False
            )

        return Chains(
            state,
            steering.update(steer, block.log_multiplier, tally.score, error, age),
            record(block.positions, state.position),
            record(block.gradients, state.logdensity_grad),
            record(block.logdensities, state.logdensity),
            record(block.tallies, jnp.where(phase == 0, counts, so_far + counts)),
        )

    def advance_block(block: Chains, ids: Array) -> Chains:
        block = block._replace(log_multiplier=jnp.where(start == 0, 0, block.log_multiplier))
        return lax.fori_loop(jnp.int32(start), jnp.int32(stop), functools.partial(step, ids), block)

    return loops.over_blocks(advance_block, ensemble.layout, ensemble.mesh, chains, ids)


def _adjusted(
    logdensity_fn: LogDensityFn,
    settings: Settings,
    leniency: base.Leniency,
    _: steering.Steering,
    state: State,
    noise: base.Noise,
) -> Moved:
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
    state: State,
    noise: base.Noise,
) -> Moved:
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
