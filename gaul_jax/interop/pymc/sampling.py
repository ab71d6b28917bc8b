"""`sample` and `resume`: the arguments of `pm.sample` in, and its trace out."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core.extras import require
from gaul_jax.interop.pymc import arguments
from gaul_jax.results import keeping
from gaul_jax.results.checkpoints import Checkpoint
from gaul_jax.sampling.length import Length
from gaul_jax.sampling.sample import extend, fit


def sample(
    draws_or_model: Any = None,
    /,
    *,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool | str | None = None,
    quiet: bool = False,
    var_names: Sequence[str] | None = None,
    initvals: dict | Sequence[dict | None] | None = None,
    init: str = "auto",
    compute_convergence_checks: bool = True,
    return_inferencedata: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    model: Any = None,
    include_transformed: bool = False,
    target_ess: float | None = None,
    metropolis: bool = True,
    noncentring: Coordinates | str | None = "learn",
    checkpoint: str | os.PathLike | None = None,
    **others: Any,
) -> Any:
    """Sample a PyMC model with `gaul_jax.sample`, in place of `pm.sample`.

    Args:
        draws_or_model: Either of those two arguments.
        draws: For each chain. None is 1,000.
        tune: None, or any number from 100 to 12,000, lets warm-up choose its own length. Any other
            is the steps for each chain, of about one gradient each.
        chains: None is as many as `initvals` has entries; or else four, or `cores` if that is more.
        cores: Only that. The chains use every core that the process may run on.
        random_seed: An integer, a list of them or a NumPy generator. None gives fresh draws.
        progressbar: None shows a bar in a terminal or notebook.
        quiet: True hides the bar. Warnings are still issued.
        var_names: The variables to keep. The default is all free and deterministic ones.
        initvals: Starting values by variable, around which the chains are scattered. Or a list with
            an entry for each chain, which starts exactly at the values that it gives.
        init: "adapt_diag" and "adapt_full" start with no scatter. PyMC's others are as "auto".
        compute_convergence_checks: False skips the judging of the draws, and its warnings.
        return_inferencedata: False gives a `MultiTrace`.
        idata_kwargs: It may hold `log_likelihood`, `log_prior`, `include_transformed`, `coords`,
            `dims` and `save_warmup`, which finds no draws to save.
        model: The default is the model in context.
        include_transformed: Whether to keep unconstrained values, such as `sigma_log__`, too.
        target_ess: As for `gaul_jax.sample`, with `draws` as the most that it may take.
        metropolis: False drops the correction: faster on large models, and slightly biased.
        noncentring: As for `gaul_jax.sample`.
        checkpoint: As for `gaul_jax.sample`. With no `random_seed`, an unfinished run in that file
            gives the seed.
        **others: The rest of `pm.sample`'s. Those that tune NUTS or choose how it runs, such as
            `target_accept`, are ignored. `trace`, `callback`, `discard_tuned_samples=False` and
            any `step` but NUTS are refused.

    Returns:
        A `DataTree` with `posterior`, `sample_stats`, `observed_data` and `constant_data`, labelled
            by the model's coordinates. If making it fails or is interrupted, the draws come back in
            a plainer form, with a warning.
    """
    pymc = require("pymc", extra="pymc")
    from gaul_jax.interop.pymc import adapter, graphs, indices, traces

    draws, model = _draws_and_model(draws_or_model, draws, model, pymc)
    arguments.check_others(others)
    chains, steps = arguments.count_chains(chains, cores, initvals), arguments.warmup_steps(tune)
    draws = Length.of("draws", draws, target_ess, chains).most
    options, is_jittered = arguments.idata_options(idata_kwargs), arguments.is_jittered(init)
    adapter.check(model)
    transformed = include_transformed or options["include_transformed"] or not return_inferencedata
    kept = adapter.kept_names(model, var_names, transformed)
    key_seed, start_seed = _seeds(random_seed, checkpoint)

    with adapter.precision(model):
        first = initvals if initvals is None or isinstance(initvals, dict) else initvals[0]
        position = adapter.start(model, first, start_seed)
        indices.check(model, position, kept)
        adapted = adapter.adapt(model, position, graphs.logdensity(model, model.logp(), position))
        convert = traces.Conversion(
            model, adapted, kept, options if return_inferencedata else None, chains, draws
        )
        if initvals is None or isinstance(initvals, dict):
            start = "scatter" if is_jittered else "exact"
            if is_jittered:
                position = adapter.recentred(model, adapted, initvals, start_seed)
        else:
            position = adapter.starts(model, adapted, initvals, start_seed, is_jittered)
            start = "per_chain"
        result = fit(
            jax.random.key(key_seed),
            adapted.logdensity_fn,
            position,
            num_chains=chains,
            num_draws=draws,
            target_ess=target_ess,
            num_warmup=steps,
            metropolis=metropolis,
            start=start,
            noncentring=noncentring,
            progress=False if quiet else None if progressbar is None else bool(progressbar),
            checkpoint=checkpoint,
            adapter=adapted._replace(seeds=(key_seed, start_seed)),
            is_judged=bool(compute_convergence_checks),
        )
        trace = convert(result._record, result.warnings)
    keeping.announce(result)
    return trace


def resume(
    trace: Any,
    draws: int | None = None,
    *,
    model: Any = None,
    target_ess: float | None = None,
    progressbar: bool | None = None,
    var_names: Sequence[str] | None = None,
    idata_kwargs: dict[str, Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Any:
    """Add draws to a run of `sample`, with no new warm-up. The other arguments are as there.

    Args:
        trace: What `sample` or `resume` returned, or the path of a checkpoint. It is not changed.
        draws: How many more, for each chain.
        model: The run's model, with the same data. Another is refused.
        var_names: The default is those of the trace. So are `log_likelihood` and `log_prior`.

    Returns:
        The trace that one longer run would have given.
    """
    pymc = require("pymc", extra="pymc")
    from gaul_jax.interop.pymc import adapter, graphs, runs, traces

    (record, contents), model = runs.read(trace), pymc.modelcontext(model)
    wanted = Length.of("draws", draws, target_ess, record.num_chains)
    before = contents.pop("posterior", None)
    options = arguments.idata_options(contents | (idata_kwargs or {}))
    adapter.check(model)
    with adapter.precision(model):
        position = adapter.last_position(model, record)
        kept = adapter.kept_names(model, var_names or before, options["include_transformed"])
        adapted = adapter.adapt(model, position, graphs.logdensity(model, model.logp(), position))
        total = record.num_draws + wanted.most
        convert = traces.Conversion(model, adapted, kept, options, record.num_chains, total)
        result = extend(record, adapted.logdensity_fn, (), wanted, adapted, progressbar, checkpoint)
        longer = convert(result._record, result.warnings)
    keeping.announce(result)
    return longer


def _seeds(random_seed: Any, checkpoint: str | os.PathLike | None) -> list[int]:
    """For the sampler, and for the starts."""
    if random_seed is None and checkpoint is not None:
        for saved in Checkpoint(checkpoint).saved():
            if saved.adapter_seeds and not saved.is_finished:
                return list(saved.adapter_seeds)
    return np.random.default_rng(random_seed).integers(2**31, size=2).tolist()


def _draws_and_model(first: Any, draws: Any, model: Any, pymc: Any) -> tuple[Any, Any]:
    if first is not None:
        is_model = hasattr(first, "free_RVs")
        if (model if is_model else draws) is not None:
            raise TypeError(f"sample() got two values for {'model' if is_model else 'draws'}")
        draws, model = (draws, first) if is_model else (first, model)
    return draws, pymc.modelcontext(model)
