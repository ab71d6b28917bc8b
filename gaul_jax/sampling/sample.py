"""`sample` and `resume`."""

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
from gaul_jax.core.noise import host_seeds
from gaul_jax.core.positions import agree
from gaul_jax.core.progress import is_interactive, progress_bar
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
from gaul_jax.sampling import driver, length, retuning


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
            keeps your own. The "noncentring" in an earlier result's `parameters` is begun from.
        progress: Whether to show a bar. None shows one in a terminal or notebook.
        checkpoint: A file to save the run to, every half minute and at the end. If it holds another
            run, that stays until this one has finished.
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
    result = fit(
        rng_key,
        logdensity_fn,
        initial_position,
        num_chains=num_chains,
        num_draws=num_draws,
        target_ess=target_ess,
        num_warmup=num_warmup,
        metropolis=metropolis,
        args=args,
        start=start,
        noncentring=noncentring,
        progress=progress,
        checkpoint=checkpoint,
        mesh=mesh,
    )
    return announce(result)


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
    if not isinstance(metropolis, bool | np.bool_):
        raise TypeError(f"metropolis must be True or False; got {metropolis!r}")
    seeds, template = host_seeds(rng_key, 2), Template.of(like)
    if seeds is None or any(
        isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(initial_position)
    ):
        raise TypeError(model.NOT_TRACEABLE)
    keeper = Keeper(adapter, template, num_chains, wanted.most, checkpoint)
    limits.check_memory(template, num_chains, wanted.most)
    centres = template.flatten(initial_position, num_chains if start == "per_chain" else 1)
    if not np.isfinite(centres).all():
        chain, index = np.argwhere(~np.isfinite(centres))[0]
        where = template.name_of(index) + f" of chain {chain}" * (start == "per_chain")
        raise ValueError(f"initial_position must be finite; {where} is not")

    with own_settings(), _bar(progress, num_warmup, "warm-up") as bar:
        stepper = Stepper(
            model.trace(logdensity_fn, template, args), num_chains, bool(metropolis), mesh
        )
        centres = np.broadcast_to(centres, (num_chains, template.dim))
        with arrays.on_host():
            mapping = learner.first_map(noncentring, template.dim, template.dtype)
            record = driver.warm_up(stepper, seeds, centres, start, budget, mapping, bar)
            record = keeper.follow(length.draw(stepper, record, wanted, keeper, bar))
        bar.close()
        return keeper.result(record, is_judged=is_judged)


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

    A run from a file of format 2 or 3 with learned coordinates first warms up again, from its last
    positions, and then adds to its draws.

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
    if not isinstance(result, Result):
        raise TypeError(
            f"result must come from sample, resume or load; got {type(result).__name__}"
        )
    if result._record.tempering:
        raise ValueError("a run of temper cannot be resumed; call it with a larger num_draws")
    record = result._record
    wanted = length.Length.of("num_draws", num_draws, target_ess, record.num_chains)
    limits.check_memory(record.template, record.num_chains, 2 * record.num_draws + wanted.most)
    is_wide = np.float64 in (record.template.dtype, record.state.logdensity.dtype)
    if is_wide and not jax.config.jax_enable_x64:
        raise ValueError(
            'this run is in float64; call jax.config.update("jax_enable_x64", True) to resume it'
        )

    adapter, total = None, record.num_draws + wanted.most
    if record.variables:  # `load` accepts only the names of our own adapters
        library = importlib.import_module(f"gaul_jax.interop.{record.variables.library}.adapter")
        adapter = library.adapt_again(record.template, logdensity_fn, args, kwargs)
        logdensity_fn, args = adapter.logdensity_fn, ()
    elif kwargs:
        logdensity_fn = functools.partial(logdensity_fn, **kwargs)
    keeper = Keeper(adapter, record.template, record.num_chains, total, checkpoint)

    with own_settings(), _bar(progress, None, "sampling" if record.is_tuned else "warm-up") as bar:
        traced = model.trace(logdensity_fn, record.template, args)
        stepper = Stepper(traced, record.num_chains, record.metropolis, mesh)
        if (digest := traced.digest()) != record.model_digest:
            _check_same_density(traced, record)
            spent = record.sampling_gradients + 1
            record = dataclasses.replace(record, model_digest=digest, sampling_gradients=spent)
        with arrays.on_host():
            if record.is_tuned:
                driver.restore(stepper, record)
            else:
                record = retuning.retuned(stepper, record, bar)
            record = keeper.follow(length.draw(stepper, record, wanted, keeper, bar))
        bar.close()
        return announce(keeper.result(record))


def _check_same_density(traced: model.Model, record: Record) -> None:
    saved, now = record.state.logdensity[0], Evaluator(traced)(record.state.position[:1])[1][0]
    if now.dtype != saved.dtype:
        raise ValueError(
            f"logdensity_fn returns {now.dtype}, but the run had {saved.dtype}; resume it with the "
            "same jax_enable_x64 and the same dtypes of data"
        )
    if not agree(now, saved):
        raise ValueError(
            f"logdensity_fn and args are not those of this run: at its last draw they give {now}, "
            f"where the run had {saved}. Pass the same model and data, or call sample."
        )


def _bar(progress: bool | None, total: int | None, description: str) -> Any:
    show = is_interactive() if progress is None else bool(progress)
    return progress_bar(total, description, show=show and jax.process_index() == 0, unit=" steps")
