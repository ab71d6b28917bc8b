"""`sample` and `resume`."""

import contextlib
import dataclasses
import functools
import importlib
import os
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from gaul_jax.adaptation import start as starts
from gaul_jax.adaptation import windows
from gaul_jax.coordinates import learner
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core import arrays
from gaul_jax.core.checks import check_flag, is_traced
from gaul_jax.core.noise import host_seeds
from gaul_jax.core.positions import agree
from gaul_jax.core.types import Key, LogDensityFn, PyTree
from gaul_jax.engine import model
from gaul_jax.engine.gradients import Evaluator
from gaul_jax.engine.runner import own_settings
from gaul_jax.engine.stepper import Stepper
from gaul_jax.engine.template import Template
from gaul_jax.results import limits
from gaul_jax.results.keeping import Keeper, announce
from gaul_jax.results.record import Record
from gaul_jax.results.result import Result
from gaul_jax.results.variables import Adapter
from gaul_jax.sampling import driver, length, tuning
from gaul_jax.sampling.progress import Bar


def sample(
    rng_key: Key,
    logdensity_fn: LogDensityFn,
    initial_position: PyTree,
    *,
    num_chains: int | None = None,
    num_draws: int | None = None,
    target_ess: float | None = None,
    num_warmup: int | None = None,
    metropolis: bool = True,
    args: tuple[Any, ...] = (),
    start: str = "scatter",
    noncentring: Coordinates | str | None = "learn",
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Draw from a posterior, with nothing to tune.

    Warm-up finds coordinates that straighten a hierarchy, the metric,
    the step, the gradient weight, the friction and the steps per draw.
    The draws are then judged, and each problem is issued as a `SamplingWarning`. Ctrl-C while
    drawing returns the finished draws.

    Args:
        rng_key: A JAX key.
        logdensity_fn: `logdensity_fn(position, *args)` is the log-density up to a constant, as
            one scalar. It may be NaN or −inf outside the support.
        initial_position: Any pytree of real numbers.
        num_chains: None is four, or as many as there are starts. The chains share one warm-up, and
            are spread over the cores or devices.
        num_draws: For each chain; None is 1,000. A draw is as many steps as give an ESS of a
            quarter of the draws, or more.
        target_ess: Draw until every parameter has this ESS, in the bulk and the tails, and the
            checks of R-hat and ESS pass. `num_draws` is then the most that it may take. None there
            allows 40 draws in all for each effective one, and at least 1,000 a chain.
        num_warmup: Steps for each chain. None lets warm-up choose, up to 12,000.
        metropolis: False drops the correction: faster on large models, and slightly biased.
        args: Data. A later call with new arrays of the same shapes compiles nothing.
        start: "scatter" starts the chains around `initial_position`, the first of them in its
            basin. "exact" starts all at it. With "per_chain" its leaves have a leading chain axis:
            each chain starts exactly at its own row, and is never moved to another's mode.
        noncentring: "learn" finds coordinates that straighten a hierarchy, where that pays. None
            keeps your own. The "noncentring" in an earlier result's `parameters` is begun from,
            and scattered chains then start in that run's posterior, unless it has moved far.
        progress: Whether to show a bar. None shows one in a terminal or notebook.
        checkpoint: A file to save the run to as it goes, warm-up included. The same call, made
            again, goes on from there. If it holds another run, that stays until this has finished.
        mesh: The devices to use. The default is all of them.

    Returns:
        The draws, their summary, their cost and any warnings.

    Examples:
        >>> import jax, jax.numpy as jnp, gaul_jax as gj
        >>> def logdensity(position, y):
        ...     return -jnp.sum((y - position["mu"]) ** 2) / 2
        >>> y = jnp.linspace(2.0, 4.0, 100)
        >>> result = gj.sample(jax.random.key(0), logdensity, {"mu": 0.0}, args=(y,))
        >>> result.draws["mu"].shape, round(result.summary()["mu"]["mean"], 1), result.warnings
        ((4, 1000), 3.0, [])
    """
    return announce(fit(**locals()))


def fit(
    rng_key: Key,
    logdensity_fn: LogDensityFn,
    initial_position: PyTree,
    *,
    num_chains: int | None = None,
    num_draws: int | None = None,
    target_ess: float | None = None,
    num_warmup: int | None = None,
    metropolis: bool = True,
    args: tuple[Any, ...] = (),
    start: str = "scatter",
    noncentring: Coordinates | str | None = "learn",
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
    adapter: Adapter | None = None,
    is_judged: bool = True,
) -> Result:
    """`sample`, short of issuing its warnings. An adapter puts the result in a model's terms."""
    like, num_chains = starts.check(start, initial_position, num_chains)
    num_chains = num_chains or starts.CHAINS
    wanted = length.Length.of("num_draws", num_draws, target_ess, num_chains)
    budget = windows.budget("num_warmup", num_warmup)
    metropolis = check_flag("metropolis", metropolis)
    seeds, template = host_seeds(rng_key, 2), Template.of(like)
    if seeds is None or is_traced(initial_position):
        raise TypeError(model.NOT_TRACEABLE)
    keeper = Keeper(adapter, template, num_chains, wanted.most, checkpoint)
    limits.check_memory(template, num_chains, wanted.most)
    centres = template.starts(initial_position, num_chains if start == "per_chain" else None)

    bar = Bar(progress, wanted.least(num_chains))
    with own_settings(), contextlib.closing(bar):
        traced = model.trace(logdensity_fn, template, args)
        stepper = Stepper(traced, num_chains, metropolis, mesh)
        centres = np.broadcast_to(centres, (num_chains, template.dim))
        with arrays.on_host():
            mapping = learner.first_map(noncentring, template.dim, template.dtype)
            request = tuning.Request(seeds, centres, start, budget, mapping)
            tuner = tuning.Tuner(stepper, request, bar, adapter)
            record = _tuned(tuner, keeper, traced)
            record = keeper.follow(length.draw(stepper, record, 0, wanted, keeper, bar))
        bar.close()
        return keeper.result(record, is_judged=is_judged)


def _tuned(tuner: tuning.Tuner, keeper: Keeper, traced: model.Model) -> Record:
    """The run after its warm-up, or as far beyond as its checkpoint has it."""
    if saved := keeper.saved(tuner.call):
        if saved.is_tuned:
            return dataclasses.replace(saved, template=traced.template, variables=None)
        tuner.pick_up(saved)
    keeper.follow_warm_up(tuner.windows(), tuner.record)
    return tuner.record()


def resume(
    result: Result,
    logdensity_fn: LogDensityFn,
    num_draws: int | None = None,
    *,
    target_ess: float | None = None,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Go on with a run, and give the draws that one longer run would have given.

    A run that was saved in warm-up, or in format 2 or 3 with learned coordinates, first warms up
    again from its last positions.

    Args:
        result: From `sample`, `resume` or `load`. It is not changed.
        logdensity_fn: The run's log-density, or its NumPyro model. Another is refused.
        num_draws: How many more, for each chain. None is as for `sample`.
        target_ess: As for `sample`, and for the old and the new draws together.
        args: The run's data, or its `model_args`.
        kwargs: The run's `model_kwargs`.
        progress: As for `sample`.
        checkpoint: As for `sample`.
        mesh: As for `sample`.

    Returns:
        The old draws and then the new, judged together.
    """
    record = resumable(result, (None, "numpyro"))
    is_wide = np.float64 in (record.template.dtype, record.state.logdensity.dtype)
    if is_wide and not jax.config.jax_enable_x64:
        raise ValueError(
            'this run is in float64; call jax.config.update("jax_enable_x64", True) to resume it'
        )
    wanted = length.Length.of("num_draws", num_draws, target_ess, record.num_chains)
    adapter = None
    if record.variables:
        library = importlib.import_module("gaul_jax.interop.numpyro.adapter")
        adapter = library.adapt(library.bind(logdensity_fn, args, kwargs))
        logdensity_fn, args = adapter.logdensity_fn, ()
    elif kwargs:
        logdensity_fn = functools.partial(logdensity_fn, **kwargs)
    options = progress, checkpoint, mesh
    return announce(extend(record, logdensity_fn, args, wanted, adapter, *options))


def resumable(result: Result, libraries: tuple[str | None, ...]) -> Record:
    if not isinstance(result, Result):
        raise TypeError(
            f"result must come from sample, resume or load; got {type(result).__name__}"
        )
    if (record := result._record).tempering:
        raise ValueError("a run of temper cannot be resumed; call it with a larger num_draws")
    if (record.variables and record.variables.library) not in libraries:
        raise ValueError(f"this run is of another kind of model; use {record.advice.resume}")
    return record


def extend(
    record: Record,
    logdensity_fn: LogDensityFn,
    args: tuple[Any, ...],
    wanted: length.Length,
    adapter: Adapter | None,
    progress: bool | None,
    checkpoint: str | os.PathLike | None,
    mesh: Mesh | None = None,
    *,
    is_judged: bool = True,
) -> Result:
    """`resume`, short of issuing its warnings."""
    template, chains, first = record.template, record.num_chains, record.num_draws
    if adapter:
        template.check_shapes(adapter.like)
    limits.check_memory(template, chains, 2 * first + wanted.most)
    keeper = Keeper(adapter, template, chains, first + wanted.most, checkpoint)
    bar = Bar(progress, wanted.least(chains))
    with own_settings(), contextlib.closing(bar):
        traced = model.trace(logdensity_fn, template, args)
        stepper = Stepper(traced, chains, record.metropolis, mesh)
        if (digest := traced.digest()) != record.model_digest or traced.density.calls_back:
            _check_same_density(traced, record)
            spent = record.sampling_gradients + 1
            record = dataclasses.replace(record, model_digest=digest, sampling_gradients=spent)
        with arrays.on_host():
            if record.is_tuned:
                driver.restore(stepper, record)
            else:
                record = tuning.retuned(stepper, record, bar)
            record = keeper.follow(length.draw(stepper, record, first, wanted, keeper, bar))
        bar.close()
        return keeper.result(record, is_judged=is_judged)


def _check_same_density(traced: model.Model, record: Record) -> None:
    saved, now = record.state.logdensity[0], Evaluator(traced)(record.state.position[:1])[1][0]
    if now.dtype != saved.dtype:
        raise ValueError(
            f"logdensity_fn returns {now.dtype}, but the run had {saved.dtype}; resume it with the "
            "same jax_enable_x64 and the same dtypes of data"
        )
    if not agree(now, saved):
        raise ValueError(
            f"the model and data are not those of this run: at its last draw they give {now}, "
            f"where the run had {saved}. Pass the same model and data, or call sample."
        )
