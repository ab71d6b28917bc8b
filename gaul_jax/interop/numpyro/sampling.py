"""`sample`: a NumPyro model in, a `Result` out."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from numpyro.infer import init_to_feasible, init_to_uniform

from gaul_jax.adaptation import start as starts
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core.checks import check_key
from gaul_jax.core.types import Key
from gaul_jax.interop.numpyro import adapter
from gaul_jax.results import keeping
from gaul_jax.results.result import Result
from gaul_jax.results.variables import Named
from gaul_jax.sampling.sample import fit


def sample(
    rng_key: Key,
    model: Callable,
    model_args: tuple[Any, ...] = (),
    model_kwargs: dict[str, Any] | None = None,
    *,
    num_chains: int | None = None,
    num_draws: int | None = None,
    target_ess: float | None = None,
    num_warmup: int | None = None,
    metropolis: bool = True,
    start: str = "scatter",
    noncentring: Coordinates | str | None = "learn",
    initial_position: dict[str, Any] | None = None,
    init_strategy: Callable | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Sample a NumPyro model with `gaul_jax.sample`, whose other arguments these are.

    Discrete latent sites are enumerated, as NUTS does it, and have no draws.

    Args:
        rng_key: A JAX key.
        model: A NumPyro model.
        model_args: Its arguments. A later call with new arrays of the same shapes compiles nothing.
        model_kwargs: Its keyword arguments.
        initial_position: Constrained values for any of the latent sites. With `start="per_chain"`
            each has a leading chain axis.
        init_strategy: One of NumPyro's, such as `init_to_median`, for the other sites. The default
            is zero on the unconstrained scale; or `init_to_uniform`, with `start="per_chain"`.

    Returns:
        A `Result` whose draws are constrained, by site name, deterministic sites included. They
            feed `Predictive(model, result.draws, batch_ndims=2)`.

    Examples:
        >>> import jax, numpyro, numpyro.distributions as dist
        >>> def model(count):
        ...     rate = numpyro.sample("rate", dist.Gamma(2, 1))
        ...     numpyro.sample("count", dist.Poisson(rate), obs=count)
        >>> result = sample(jax.random.key(0), model, (4,))
        >>> result.draws["rate"].shape, round(result.summary()["rate"]["mean"]), result.warnings
        ((4, 1000), 3, [])
    """
    check_key(rng_key)
    bound = adapter.bind(model, model_args, model_kwargs)
    adapted = adapter.adapt(bound)
    position = adapted.like
    if initial_position is not None or init_strategy is not None or start == "per_chain":
        rng_key, key = jax.random.split(rng_key)
        how = init_strategy, start, num_chains
        position = starting(key, bound, position, initial_position, *how)
    result = fit(
        rng_key,
        adapted.logdensity_fn,
        position,
        num_chains=num_chains,
        num_draws=num_draws,
        target_ess=target_ess,
        num_warmup=num_warmup,
        metropolis=metropolis,
        start=start,
        noncentring=noncentring,
        progress=progress,
        checkpoint=checkpoint,
        mesh=mesh,
        adapter=adapted,
    )
    return keeping.announce(result)


def starting(
    key: Key,
    model: adapter.Model,
    latent: Named,
    values: Named | None,
    strategy: Callable | None = None,
    start: str = "scatter",
    num_chains: int | None = None,
) -> Named:
    """A position, from constrained `values` for some sites and a `strategy` for the others."""
    if not isinstance(values, dict | None):
        raise TypeError(f"initial_position must be a dict by site; got {type(values).__name__}")
    if unknown := [name for name in values or () if name not in latent]:
        raise ValueError(
            f"initial_position has {unknown}; the continuous latent sites are {list(latent)}"
        )
    given = {name: np.asarray(x, latent[name].dtype) for name, x in (values or {}).items()}
    if start == "per_chain":
        keys = jax.random.split(key, starts.check(start, given, num_chains)[1] or starts.CHAINS)
        begin = functools.partial(_one_start, model, strategy or init_to_uniform)
        position = jax.jit(functools.partial(jax.lax.map, begin))((keys, given))
    else:
        begin = functools.partial(_one_start, model, strategy or init_to_feasible)
        position = jax.jit(begin)((key, given))
    return {name: x.astype(latent[name].dtype) for name, x in position.items()}


def _one_start(model: adapter.Model, strategy: Callable, inputs: tuple[Key, Named]) -> Named:
    key, values = inputs

    def choose(site: Named) -> Any:
        if site["type"] != "sample" or site["name"] not in values:
            return strategy(site)
        value, shape = values[site["name"]], site["fn"].shape(site["kwargs"]["sample_shape"])
        if value.ndim > len(shape) and "_scan_current_index" in site["infer"]:
            return value  # the whole series, of which `scan` takes a step
        try:
            return jax.numpy.broadcast_to(value, shape)
        except ValueError:
            raise ValueError(
                f"initial_position gives {site['name']} the shape {value.shape}; it has {shape}"
            ) from None

    return adapter.initial_position(model, choose, key)
