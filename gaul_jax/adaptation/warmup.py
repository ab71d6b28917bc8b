"""The warm-up, as a pure state machine: `begin`, then `advance` and `close_window` until done.

While searching, short windows act like a quasi-Newton method and carry the chains to the bulk.
While settling, windows grow until one is long enough, for its target, to trust.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gaul_jax.adaptation import metric as fisher
from gaul_jax.adaptation import restart, schedule
from gaul_jax.adaptation.chains import Chains, Ensemble, Settings, Window
from gaul_jax.adaptation.retries import next_retries
from gaul_jax.adaptation.review import Review, review
from gaul_jax.adaptation.start import is_usable
from gaul_jax.adaptation.step_size import Steering, steering
from gaul_jax.kernels.base import select

SEARCH, FIRST_SETTLE, SETTLE, DONE = range(4)
MAX_STEPS_PER_DRAW = 256

# h = ε cos θ and √(2ah) = ε sin θ. More adjustment and friction damp the fall from a far start.
_SEARCH_ANGLE, _ANGLE = 0.45, 0.3
_SEARCH_FRICTION, _FRICTION = 1.5, 0.65
# Limits on `Review.change`.
_ARRIVED, _SETTLED, _MOVING = 0.7, 0.35, 1.0
# The independent points that the last window must hold: for a Gaussian, and more for the worst.
_POINTS, _MORE_POINTS = 30, 220
_UNDONE = 0.001
_MEMORY = 0.75
_THINNING, _MORE_THINNING = 1.2, 0.4


class Plan(NamedTuple):
    """Everything that the chains share."""

    phase: Any
    window: Window
    settings: Settings
    steering: Steering
    lag: Any
    steps_per_draw: Any
    budget: Any
    windows: Any
    is_settled: Any


@contextlib.contextmanager
def plain_arithmetic() -> Iterator[None]:
    """Warm-up is written for JAX's default rules of promotion, whatever the user has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _settings(
    epsilon: Any, angle: Any, metric: Any, friction: Any, retries: Any, max_error: Any
) -> Settings:
    h = epsilon * jnp.cos(angle)
    a = (epsilon * jnp.sin(angle)) ** 2 / (2 * h)
    return Settings(h, metric, a, friction, retries, max_error)


def _typed(plan: Plan, dtype: Any) -> Plan:
    """The same dtypes every time, so that nothing compiles twice."""

    def cast(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype({"f": dtype, "i": jnp.int32, "b": bool}[leaf.dtype.kind])

    return jax.tree.map(cast, plan)


def begin(state: Any, budget: Array, metropolis: bool) -> tuple[Chains, Plan]:
    """`budget` is the steps per chain, or `schedule.AUTOMATIC`."""
    (count, dim), dtype = state.position.shape, state.position.dtype
    usable = is_usable(state)
    state = restart.copy_best(state, usable, ~usable)
    size = jnp.abs(state.logdensity_grad)
    log_size = jnp.mean(jnp.log(jnp.where(size > 0, size, 1)), axis=0)
    metric = fisher.diagonal_metric(jnp.exp(-jnp.clip(log_size, -20, 60) / 2))
    records = schedule.records_per_window(count, dim)
    plan = Plan(
        phase=jnp.where(budget == 0, DONE, SEARCH),
        window=schedule.next_window(0, schedule.search_length(count, dim), budget, records),
        settings=_settings(
            0.5 * dim**-0.25, _SEARCH_ANGLE, metric, _SEARCH_FRICTION, 0, 10 + dim**0.5
        ),
        steering=steering(True, metropolis),
        lag=0.0,
        steps_per_draw=8,
        budget=budget,
        windows=0,
        is_settled=False,
    )
    return Chains.around(state, records), _typed(plan, dtype)


def close_window(chains: Chains, plan: Plan, ensemble: Ensemble) -> tuple[Chains, Plan]:
    """Turn a finished window into the plan for the next, or for sampling."""
    (count, records, dim), dtype = chains.positions.shape, chains.positions.dtype
    old, was_searching, metropolis = plan.settings, plan.phase == SEARCH, ensemble.metropolis
    with jax.default_matmul_precision("highest"):
        seen = review(chains, plan.window, old.inverse_mass_matrix, was_searching)
    step, windows = plan.window.first_step + plan.window.length, plan.windows + 1

    out_of_time = schedule.search_is_over(windows, step, plan.budget)
    is_steady = (seen.change < _ARRIVED) | (windows > schedule.MAX_SEARCH_WINDOWS // 3)
    searching = was_searching & ~(jnp.all(seen.is_at_rest) & is_steady) & ~out_of_time
    replaced = seen.is_negligible & jnp.where(was_searching, out_of_time, seen.is_at_rest)
    # A window may miss the slow part of a posterior that an earlier one visited.
    lag = jnp.maximum(seen.lag, _MEMORY * plan.lag)
    needed = lag * jnp.maximum((_POINTS + _MORE_POINTS * _difficulty(seen)) / count, 8)
    is_still = (seen.change < _SETTLED) & (jnp.all(seen.is_at_rest) | (plan.window.length > 200))
    is_settled = ~was_searching & ~jnp.any(replaced) & is_still & (plan.window.length >= needed)

    wanted = jnp.select(
        [searching, was_searching],
        [schedule.search_length(count, dim), schedule.first_length(count, dim)],
        schedule.longer(plan.window.length, needed, seen.change > _MOVING),
    )
    window = schedule.next_window(step, wanted, plan.budget, records)
    done = (window.length == 0) | ((plan.budget == schedule.AUTOMATIC) & is_settled)
    # The step size was tuned for the old metric, and is only good for one like it.
    keeps_metric = done & (seen.change > _SETTLED) & ~was_searching
    starts_afresh = was_searching | ((seen.change > _MOVING) & ~done)
    steps, is_curved = count * plan.window.length.astype(dtype), _difficulty(seen) > 0.2
    retries = next_retries(
        old.retries, seen.rates, steps, is_curved, ensemble.layout.block_size > 1
    )
    retries = jnp.where(metropolis & (plan.phase == SETTLE), retries, old.retries)
    settings = _settings(
        epsilon=_next_epsilon(chains, old, seen, starts_afresh, metropolis),
        angle=jnp.where(searching, _SEARCH_ANGLE, _ANGLE),
        metric=select(keeps_metric, old.inverse_mass_matrix, seen.metric),
        friction=jnp.where(searching, _SEARCH_FRICTION, _FRICTION / jnp.clip(seen.width, 1, 1e3)),
        retries=jnp.where(done, jnp.maximum(retries, 0), retries),
        max_error=jnp.where(
            was_searching, old.max_energy_error, jnp.maximum(4, 10 * seen.rates.error)
        ),
    )
    thinning = jnp.ceil(lag * (_THINNING + _MORE_THINNING * _difficulty(seen)))
    plan = Plan(
        phase=jnp.select([done, searching, was_searching], [DONE, SEARCH, FIRST_SETTLE], SETTLE),
        window=window,
        settings=settings,
        steering=steering(searching, metropolis),
        lag=jnp.where((plan.phase == SETTLE) & (seen.change < _ARRIVED), lag, 0),
        steps_per_draw=jnp.clip(jnp.nan_to_num(thinning), 1, MAX_STEPS_PER_DRAW).astype(jnp.int32),
        budget=plan.budget,
        windows=windows,
        is_settled=is_settled,
    )
    state = _cooled(restart.copy_best(chains.state, seen.log_mass, replaced))
    chains = chains._replace(state=state, log_multiplier=jnp.zeros_like(chains.log_multiplier))
    return chains, _typed(plan, dtype)


def _difficulty(seen: Review) -> Array:
    return jnp.minimum(4 * seen.misfit, 1)


def _next_epsilon(
    chains: Chains, old: Settings, seen: Review, starts_afresh: Array, metropolis: bool
) -> Array:
    """The chains' pooled step; or, under a very different metric, a guess in its units."""
    pooled = jnp.sqrt(old.step_size**2 + 2 * old.gradient_weight * old.step_size)
    pooled *= jnp.exp(jnp.mean(chains.log_multiplier))
    if not metropolis:  # undone steps are too rare to steer by; their rate goes roughly as ε⁴
        pooled *= jnp.clip((_UNDONE / seen.rates.divergent) ** 0.25, 0.6, 1)
    on_gaussian = 1.5 * chains.positions.shape[2] ** (-1 / 6) if metropolis else 1.0
    guess = jnp.clip(2 * pooled * seen.rescaling, 1e-3, 0.7 * on_gaussian)
    return jnp.where(starts_afresh, guess, jnp.clip(pooled, 1e-4, 4))


def _cooled(state: Any) -> Any:
    """Drop the speed that a chain gained in falling toward the bulk."""
    dim = state.momentum.shape[1]
    heat = jnp.sum(state.momentum**2, axis=1, keepdims=True) / (dim + 6 * dim**0.5)
    return state._replace(momentum=state.momentum / jnp.sqrt(jnp.maximum(heat, 1)))
