"""`temper`: a NumPyro model, split into its prior and its likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from numpyro.infer import init_to_sample
from numpyro.primitives import Messenger

from gaul_jax.core.checks import check_key
from gaul_jax.core.types import Key
from gaul_jax.interop.numpyro import adapter, sampling
from gaul_jax.interop.numpyro.helpers import Helpers
from gaul_jax.results import keeping
from gaul_jax.results.result import Result
from gaul_jax.results.variables import Named
from gaul_jax.tempering.temper import fit


class _Prior(Messenger):
    """Masks every observed site and factor, but for the factors that NumPyro adds to the prior."""

    def __init__(self, model: adapter.Model, latent: Named, helpers: Helpers) -> None:
        super().__init__(model)
        self._jacobians = tuple(f"_{name}_log_det" for name in latent)
        self._factors = helpers.prior_factors

    def process_message(self, msg: Any) -> None:
        is_observed = msg["type"] == "sample" and msg["is_observed"]
        if not is_observed or msg["name"] in self._factors:
            return
        if not msg["name"].endswith(self._jacobians):  # a scope adds a prefix
            msg["fn"] = msg["fn"].mask(False)


def temper(
    rng_key: Key,
    model: Callable,
    model_args: tuple[Any, ...] = (),
    model_kwargs: dict[str, Any] | None = None,
    *,
    num_draws: int = 1000,
    initial_position: dict[str, Any] | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Sample a NumPyro model with `gaul_jax.temper`, whose other arguments these are.

    The latent sites are the prior. The observed sites and every `numpyro.factor` are the
    likelihood.

    Args:
        rng_key: A JAX key.
        model: A NumPyro model.
        model_args: Its arguments.
        model_kwargs: Its keyword arguments.
        initial_position: Constrained values for any of the latent sites.

    Returns:
        A `Result` like that of this module's `sample`, with the evidence.
    """
    check_key(rng_key)
    bound = adapter.bind(model, model_args, model_kwargs)
    adapted = adapter.adapt(bound)
    position, helpers = adapted.like, adapter.helpers_of(bound)
    logprior = adapter.adapt(_Prior(bound, position, helpers)).logdensity_fn
    if initial_position is not None:
        rng_key, key = jax.random.split(rng_key)
        position = sampling.starting(key, bound, position, initial_position)
    result = fit(
        rng_key,
        lambda position: jnp.where(helpers.is_in_one_turn(position), logprior(position), -jnp.inf),
        # As a difference, since a discrete site is summed out of both together.
        lambda position: adapted.logdensity_fn(position) - logprior(position),
        position,
        num_draws=num_draws,
        draw_prior=lambda key: adapter.initial_position(bound, init_to_sample, key),
        progress=progress,
        mesh=mesh,
        adapter=adapted,
    )
    return keeping.announce(result)
