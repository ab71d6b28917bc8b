"""The prior, the likelihood and the prior's sampler, as functions of a flat vector."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gaul_jax.core import tracing
from gaul_jax.core.types import LogDensityFn
from gaul_jax.engine import model
from gaul_jax.engine.template import Template

NOT_TRACEABLE = "temper cannot run under jit, vmap or grad: it judges its draws as it goes."
_BATCH = 512  # prior draws in one call, whose shape must not change


class Model(NamedTuple):
    prior: model.Model
    likelihood: model.Model
    draw_prior: Callable[[np.random.Generator, int], np.ndarray] | None
    is_draw_optional: bool = False  # an adapter's sampler is dropped if it does not fit the prior

    @property
    def template(self) -> Template:
        return self.prior.template

    @property
    def dtype(self) -> np.dtype:
        """One that holds the position and both log-densities."""
        return np.result_type(self.template.dtype, self.prior.dtype, self.likelihood.dtype)

    def digest(self) -> str:
        return tracing.fingerprint([self.prior.digest(), self.likelihood.digest()])


def trace(
    logprior_fn: LogDensityFn,
    loglikelihood_fn: LogDensityFn,
    draw_prior: Callable | None,
    template: Template,
    args: Any,
) -> Model:
    prior = _traced("logprior_fn", logprior_fn, template, args)
    likelihood = _traced("loglikelihood_fn", loglikelihood_fn, template, args)
    sampler = None if draw_prior is None else _sampler(draw_prior, template, args)
    return Model(prior, likelihood, sampler)


def _traced(name: str, function: LogDensityFn, template: Template, args: Any) -> model.Model:
    """Errors name the argument as `temper` does."""
    try:
        return model.trace(function, template, args)
    except (TypeError, ValueError) as error:
        if str(error) == model.NOT_TRACEABLE:
            raise TypeError(NOT_TRACEABLE) from None
        if str(error).startswith("logdensity_fn"):
            raise type(error)(str(error).replace("logdensity_fn", name)) from None
        error.add_note(f"This came from {name}, which is called with (position, *args).")
        raise


def _sampler(draw_prior: Callable, template: Template, args: Any) -> Callable:
    if not callable(draw_prior):
        raise TypeError(f"draw_prior must be a function or None; got {type(draw_prior).__name__}")
    with contextlib.suppress(TypeError, ValueError):  # it is given `args` only if it needs them
        signature = inspect.signature(draw_prior)
        signature.bind(None)
        if all(each.kind != each.VAR_POSITIONAL for each in signature.parameters.values()):
            args = ()

    def flat(key: jax.Array) -> jax.Array:
        leaves, structure = jax.tree.flatten(draw_prior(key, *args))
        arrays = [leaf for leaf in leaves if not callable(leaf)]
        shapes, wanted = [*map(jnp.shape, arrays)], [leaf.shape for leaf in template.leaves]
        if structure != template.structure or shapes != wanted:
            raise ValueError(
                f"draw_prior must return one position, {template.structure} with shapes {wanted}; "
                f"it returned {structure} with shapes {shapes}"
            )
        return jnp.concatenate([jnp.ravel(leaf).astype(template.dtype) for leaf in arrays])

    def batch(seed: jax.Array) -> jax.Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return jax.vmap(flat)(jax.random.split(key, _BATCH))

    compiled, is_wide = jax.jit(batch).lower(np.zeros(2, np.uint32)).compile(), jax.enable_x64.value

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        seeds = rng.integers(2**32, size=(-(-count // _BATCH), 2), dtype=np.uint32)
        with jax.enable_x64(is_wide):  # which a new thread does not inherit
            return np.concatenate([compiled(seed) for seed in seeds])[:count]

    return draw
