"""`sample_pure`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaul_jax.adaptation import start as starts
from gaul_jax.adaptation import windows
from gaul_jax.adaptation.chains import Chains, Ensemble, Tally
from gaul_jax.adaptation.plan import Plan
from gaul_jax.coordinates import learner
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core.arrays import plain_arithmetic
from gaul_jax.core.checks import MAX_COUNT, check_count, check_flag, is_traced
from gaul_jax.core.noise import draw_seeds
from gaul_jax.core.points import positions_of, restored
from gaul_jax.core.types import Key, LogDensityFn, PyTree
from gaul_jax.engine import indices, loop, model, programs
from gaul_jax.engine.template import Template
from gaul_jax.ensemble import devices
from gaul_jax.results import diagnostics, faults, limits
from gaul_jax.results.record import Draws, Record


class SampleInfo(NamedTuple):
    """Scalars that say whether to trust the draws of `sample_pure`, and what they cost.

    Attributes:
        is_healthy: False where `sample` would warn, or would find no start.
        ess: The least bulk or tail effective sample size of any parameter.
        rhat: The largest R-hat of any parameter.
        divergences: Divergent steps, after warm-up.
        gradients: Every evaluation of the log-density, over all chains.
        warmup_gradients: Those of them before the draws.
    """

    is_healthy: Array
    ess: Array
    rhat: Array
    divergences: Array
    gradients: Array
    warmup_gradients: Array


jax.export.register_namedtuple_serialization(SampleInfo, serialized_name="gaul_jax.SampleInfo")


class _Run(NamedTuple):
    """What is fixed at compile time."""

    template: Template
    chains: int
    draws: int
    metropolis: bool
    start: str
    is_refit: bool


@devices.each_on_its_own
def sample_pure(
    rng_key: Key,
    logdensity_fn: LogDensityFn,
    initial_position: PyTree,
    *,
    num_chains: int | None = None,
    num_draws: int = 1000,
    num_warmup: int | None = None,
    metropolis: bool = True,
    args: tuple[Any, ...] = (),
    start: str = "scatter",
    noncentring: Coordinates | str | None = "learn",
) -> tuple[PyTree, SampleInfo]:
    """The sampler of `sample` as one pure function, for `jit`, `vmap` and `scan`.

    It issues no warning, so check `info.is_healthy`. Where no start has a finite log-density, as
    with NaN in the data, the draws are NaN. So they are if traced data hold an index out of range.
    It cannot be differentiated.

    Args:
        rng_key: A JAX key.
        logdensity_fn: As for `sample`. It may close over traced values.
        initial_position: As for `sample`. It may be traced.
        num_chains: None is four, or as many as there are starts.
        num_draws: For each chain.
        num_warmup: Steps for each chain. None lets warm-up choose, up to 12,000.
        metropolis: False drops the correction: faster on large models, and slightly biased.
        args: Data, which may be traced.
        start: As for `sample`: "scatter", "exact" or "per_chain".
        noncentring: As for `sample`. Coordinates are fitted through `jax.pure_callback`. With None
            nothing is called back, so the function can be exported, and stays on its device.

    Returns:
        The draws, a pytree like the position with leading axes (chain, draw); and an info with the
            scalars `is_healthy`, `ess` (the least), `rhat` (the largest), `divergences`,
            `gradients` (all of them) and `warmup_gradients`.
    """
    like, chains = starts.check(start, initial_position, num_chains)
    chains, template = chains or starts.CHAINS, Template.of(like)
    num_draws = check_count("num_draws", num_draws, maximum=MAX_COUNT // windows.MAX_THINNING // 2)
    metropolis = check_flag("metropolis", metropolis)
    limits.check_memory(template, chains, num_draws)
    run = _Run(template, chains, num_draws, metropolis, start, isinstance(noncentring, Coordinates))
    budget, seeds = windows.budget("num_warmup", num_warmup), draw_seeds(rng_key, 2)
    density, data, _ = model.trace(logdensity_fn, template, args, may_be_traced=True)
    with plain_arithmetic():
        centres = starts.centres(start, initial_position, chains)
        if is_traced(data):  # they cannot raise an error, so a stray index leaves no start
            any_stray = jax.jit(functools.partial(indices.any_stray, density))
            centres = jnp.where(devices.member_by_member(any_stray)(data), jnp.nan, centres)
        mapping = learner.first_map(noncentring, template.dim, template.dtype)
        program = programs.pure(_sample, density, run)
        draws, info = program(data, seeds, centres, jnp.int32(budget), mapping)
    return template.unflatten(draws), info


def _sample(
    logdensity_fn: LogDensityFn,
    run: _Run,
    seeds: Array,
    centres: Array,
    budget: Array,
    mapping: Coordinates | None,
) -> tuple[Array, SampleInfo]:
    ensemble = Ensemble.plan(run.metropolis, run.chains, run.template.dim)._replace(is_judged=True)
    how = run.start, seeds[0], centres, budget, mapping, run.is_refit
    state, plan, usable, tries = loop.begin(logdensity_fn, ensemble, *how)
    state, plan, spent = loop.tune(logdensity_fn, ensemble, seeds[1], state, plan)
    chains, count = Chains.around(state, run.draws), run.draws * usable.all().astype(jnp.int32)
    chains = loop.draw(logdensity_fn, ensemble, seeds[1], chains, plan, count)
    record, spent = _record(run, chains, plan), tries + spent
    found = diagnostics.diagnose_with_logdensity(*record.draws[:2], record.superchains)
    seen, has_start = faults.find(record, found), usable.all()
    return jnp.where(has_start, record.draws.position, jnp.nan), SampleInfo(
        has_start & faults.are_passed(seen),
        seen.ess.value[:-1].min().astype(centres.dtype),
        found.r_hat[:-1].max().astype(centres.dtype),
        _total(record.draws.divergences),
        _total(jnp.append(record.draws.gradients, spent)),
        spent,
    )


def _record(run: _Run, chains: Chains, plan: Plan) -> Record:
    """As `sample` would keep it, but traced, and true only in what is judged."""
    mapping, sums = plan.settings.noncentring, Tally(*jnp.moveaxis(chains.tallies, 2, 0))
    counts = sums.divergent, sums.outside, sums.gradients
    draws = Draws(*chains.records[:2], sums.acceptance, *(n.astype(jnp.int32) for n in counts))
    if mapping:  # chain by chain, since a map's temporaries are many times its points
        x, levels = jax.lax.map(lambda chain: positions_of(mapping, *chain), draws[:2])
        draws = draws._replace(position=x, logdensity=levels)
    return Record(
        template=run.template,
        metropolis=run.metropolis,
        model_digest="",
        seed=np.zeros(2, np.uint32),
        settings=plan.settings,
        steps_per_draw=plan.steps_per_draw,
        warmup_steps=plan.window.first_step,
        is_settled=plan.is_settled,
        superchains=starts.superchains(run.chains) if run.start == "scatter" else run.chains,
        warmup_gradients=0,
        sampling_gradients=0,
        state=restored(mapping, chains.state),
        draws=draws,
    )


def _total(counts: Array | np.ndarray) -> Array:
    """It stops at the largest int32, where a plain sum would wrap round."""
    exact = counts.sum(dtype=jnp.int32)
    return jnp.where((exact < 0) | (counts.sum(dtype=float) > MAX_COUNT), MAX_COUNT, exact)
