"""`sample` and `resume`: a Stan program and its data in, a `Result` out."""

import os
from typing import Any

import jax
import numpy as np

from gaul_jax.adaptation import start as starts
from gaul_jax.core.checks import check_key
from gaul_jax.core.types import Key
from gaul_jax.interop.stan.adapter import Data, Program, Stan
from gaul_jax.results.keeping import announce
from gaul_jax.results.result import Result
from gaul_jax.results.variables import Named
from gaul_jax.sampling.length import Length
from gaul_jax.sampling.sample import extend, fit, resumable


def sample(
    rng_key: Key,
    program: Program,
    data: Data = None,
    *,
    initial_position: Named | None = None,
    **options: Any,
) -> Result:
    """Sample a Stan program with `gaul_jax.sample`, always in float64.

    A point that Stan rejects is outside the support. An error in the program or its data is a
    `ValueError` in Stan's words, before any sampling.

    Args:
        rng_key: A JAX key.
        program: The path of a `.stan` file, which stanli runs with no compiler; or a BridgeStan
            model, which holds its data.
        data: A dict, or the path of a file in Stan's JSON format.
        initial_position: Constrained values for any of the parameters. The others are zero on the
            unconstrained scale. With `start="per_chain"` each has a leading chain axis.
        **options: Those of `gaul_jax.sample`, such as `num_draws`, `target_ess` and `checkpoint`.

    Returns:
        A `Result` whose draws are the parameters, transformed parameters and generated quantities,
            by name and in their declared shapes.
    """
    check_key(rng_key)
    if not isinstance(initial_position, dict | None):
        raise TypeError(f"initial_position must be a dict; got {type(initial_position).__name__}")
    stan = Stan(program, data)
    if options.get("start") == "per_chain":
        given = {name: np.asarray(x) for name, x in (initial_position or {}).items()}
        chains = starts.check("per_chain", given, options.get("num_chains"))[1] or starts.CHAINS
        rows = [stan.position({k: x[i] for k, x in given.items()}) for i in range(chains)]
        position = jax.tree.map(lambda *each: np.stack(each), *rows)
    else:
        position = stan.position(initial_position) if initial_position else stan.like
    with jax.enable_x64():
        adapter = stan.adapter()
        try:
            result = fit(
                rng_key, adapter.logdensity_fn, position, args=(), adapter=adapter, **options
            )
        except starts.NoStartError as error:
            said = f" Stan's last rejection was: {stan.rejection}" * bool(stan.rejection)
            raise ValueError(f"{error}{said}") from None
    return announce(result)


def resume(
    result: Result,
    program: Program,
    data: Data = None,
    *,
    num_draws: int | None = None,
    target_ess: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """As `gaul_jax.resume`, for a run of this module's `sample` on that program and data."""
    record = resumable(result, ("stan",))
    wanted = Length.of("num_draws", num_draws, target_ess, record.num_chains)
    with jax.enable_x64():
        adapter = Stan(program, data).adapter()
        result = extend(record, adapter.logdensity_fn, (), wanted, adapter, progress, checkpoint)
    return announce(result)
