"""`temper`."""

import sys
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from gaul_jax.core import arrays
from gaul_jax.core.checks import check_count, is_traced
from gaul_jax.core.noise import host_seeds
from gaul_jax.core.progress import is_shown, progress_bar
from gaul_jax.core.types import Key, LogDensityFn, PyTree
from gaul_jax.engine.runner import own_settings
from gaul_jax.engine.template import Template
from gaul_jax.results import keeping, limits
from gaul_jax.results.result import Result
from gaul_jax.results.variables import Adapter
from gaul_jax.tempering import driver, model, verdict
from gaul_jax.tempering.ladders import LADDERS, Bench


def temper(
    rng_key: Key,
    logprior_fn: LogDensityFn,
    loglikelihood_fn: LogDensityFn,
    initial_position: PyTree,
    *,
    num_draws: int = 1000,
    args: tuple[Any, ...] = (),
    draw_prior: Callable[..., PyTree] | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Draw from a posterior with separated modes, and estimate its evidence, with nothing to tune.

    This is non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022)
    over `gaul_metropolis`. Each of four ladders has rungs that sample prior × likelihood^β, and
    gives one chain. The run sets the rungs, their steps and metrics, and its own length. Each
    problem is issued as a `SamplingWarning`. Ctrl-C returns any finished draws.

    Args:
        rng_key: A JAX key.
        logprior_fn: `logprior_fn(position, *args)` is the log-density of a proper prior, with its
            normalising constant. It may be NaN or −inf outside the support.
        loglikelihood_fn: `loglikelihood_fn(position, *args)`, with any constants that the evidence
            is to count. NaN or −inf means a likelihood of zero.
        initial_position: Any pytree of real numbers, where both functions are finite.
        num_draws: For each ladder. A draw is as many steps and swaps as make draws, and the modes
            that they are in, roughly independent.
        args: Data. A later call with new arrays of the same shapes compiles nothing.
        draw_prior: `draw_prior(key)`, or `draw_prior(key, *args)`, draws one position from the
            prior. Without it the kernel samples the prior, which is slower where that is a funnel
            or has modes of its own.
        progress: Whether to show a bar. None shows one in a terminal or notebook.
        mesh: The devices to spread the ladders over.

    Returns:
        What `sample` returns, with `log_evidence`, `log_evidence_error` and `round_trips` set.

    Examples:
        >>> import jax, gaul_jax as gj
        >>> from jax.scipy.stats import norm
        >>> def loglikelihood(x):  # x² is measured as 4, so x is near −2 or 2
        ...     return norm.logpdf(4.0, x**2, 0.1)
        >>> result = gj.temper(jax.random.key(0), norm.logpdf, loglikelihood, 2.0)
        >>> print(f"{(result.draws > 0).mean():.1f} {result.log_evidence:.1f}", result.warnings)
        0.5 -3.6 []
    """
    return keeping.announce(fit(**locals()))


def fit(
    rng_key: Key,
    logprior_fn: LogDensityFn,
    loglikelihood_fn: LogDensityFn,
    initial_position: PyTree,
    *,
    num_draws: int,
    args: tuple[Any, ...] = (),
    draw_prior: Callable[..., PyTree] | None,
    progress: bool | None,
    mesh: Mesh | None,
    adapter: Adapter | None = None,
) -> Result:
    """`temper`, short of issuing its warnings. An adapter puts the result in a model's terms."""
    num_draws = check_count("num_draws", num_draws, maximum=sys.maxsize)
    seeds, template = host_seeds(rng_key, LADDERS + 1), Template.of(initial_position)
    if seeds is None or is_traced(initial_position):
        raise TypeError(model.NOT_TRACEABLE)
    keeper = keeping.Keeper(adapter, template, LADDERS, num_draws)
    limits.check_memory(template, LADDERS, num_draws)
    (position,) = template.starts(initial_position)

    bar = progress_bar(None, "tuning", show=is_shown(progress), unit=" gradients", unit_scale=True)
    with own_settings(), bar:
        traced = model.trace(logprior_fn, loglikelihood_fn, draw_prior, template, args)
        bench = Bench(traced._replace(is_draw_optional=adapter is not None), seeds, mesh, bar)
        with arrays.on_host():
            outcome = driver.run_ladders(bench, position, num_draws)
        try:
            return _result(bench, outcome, keeper)
        except (KeyboardInterrupt, Exception) as stop:  # the draws come back all the same
            return _result(bench, outcome._replace(stop=stop), keeper, is_judged=False)


def _result(
    bench: Bench,
    outcome: driver.Outcome,
    keeper: keeping.Keeper,
    *,
    is_judged: bool = True,
) -> Result:
    run, findings, stop = outcome
    with arrays.on_host():
        if is_judged and findings is None:
            findings = verdict.Findings.of(run, bench.model)
        record = driver.record_of(bench, run, findings)
    result = keeper.result(record := keeper.completed(record), is_judged=is_judged)
    is_short = record.num_draws < run.num_draws  # which the keeper says first
    notes = verdict.judge(run, findings, record) if findings and is_judged else []
    if stop and not (is_judged and is_short and isinstance(stop, KeyboardInterrupt)):
        notes.insert(0, verdict.unfinished(stop, record))
    result.warnings[is_short:is_short] = notes
    return result
