"""`temper`: a PyMC model, split into its prior and its likelihood."""

import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from gaul_jax.core.checks import check_count
from gaul_jax.core.extras import require
from gaul_jax.interop.pymc import arguments
from gaul_jax.results import keeping
from gaul_jax.tempering.ladders import LADDERS
from gaul_jax.tempering.temper import fit


def temper(
    draws: int = 1000,
    *,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool | None = None,
    var_names: Sequence[str] | None = None,
    initvals: dict | None = None,
    idata_kwargs: dict[str, Any] | None = None,
) -> Any:
    """Sample a PyMC model with `gaul_jax.temper`. The arguments are as for this module's `sample`.

    The free variables are the prior. The observed variables and every `pm.Potential` are the
    likelihood.

    Returns:
        A `DataTree` like that of `sample`. Its `sample_stats.attrs` have `log_evidence`,
            `log_evidence_error` and `round_trips`.
    """
    pymc = require("pymc", extra="pymc")
    from gaul_jax.interop.pymc import adapter, graphs, indices, traces

    draws, model = check_count("draws", draws, maximum=sys.maxsize), pymc.modelcontext(model)
    if not isinstance(initvals, dict | None):
        raise TypeError(f"initvals must be a dict or None; got {type(initvals).__name__}")
    options = arguments.idata_options(idata_kwargs)
    adapter.check(model)
    if not (data := [*model.observed_RVs, *model.potentials]):
        raise ValueError("the model has no likelihood: no observed variable, and no pm.Potential")
    kept = adapter.kept_names(model, var_names, options["include_transformed"])
    key_seed, start_seed = np.random.default_rng(random_seed).integers(2**31, size=2).tolist()
    with adapter.precision(model):
        position = adapter.start(model, initvals, start_seed)
        indices.check(model, position, kept)
        logprior, loglikelihood = (
            graphs.logdensity(model, model.logp(part), position) for part in (model.free_RVs, data)
        )
        adapted = adapter.adapt(model, position, lambda z: logprior(z) + loglikelihood(z))
        convert = traces.Conversion(model, adapted, kept, options, LADDERS, draws)
        result = fit(
            jax.random.key(key_seed),
            logprior,
            loglikelihood,
            position,
            num_draws=draws,
            draw_prior=None,
            progress=progressbar,
            mesh=None,
            adapter=adapted,
        )
        trace = convert(result._record, result.warnings)
    keeping.announce(result)
    return trace
