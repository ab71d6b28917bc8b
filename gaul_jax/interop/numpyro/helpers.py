"""The sites that NumPyro adds to a model, whose density is improper where nothing reads them.

`CircularReparam` samples an angle `x` as `x_unwrapped`, on the whole line, and makes its prior the
factor `x_factor`. `obs_mask` fills `y` from `y_unobserved`, which has an entry for every
observation as well as for every gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from gaul_jax.results.variables import Named


class Helpers(NamedTuple):
    """By the names of the user's own sites."""

    angles: list[str]
    masked: dict[str, int]  # the rank of an event

    @classmethod
    def of(cls, trace: Named, latent: Named) -> "Helpers":
        def having(helper: str, factor: str) -> list[str]:
            own = (name for name, site in trace.items() if site["type"] == "deterministic")
            return [name for name in own if name + helper in latent and name + factor in trace]

        masked = having("_unobserved", "_observed")
        ranks = {name: trace[f"{name}_unobserved"]["fn"].event_dim for name in masked}
        return cls(having("_unwrapped", "_factor"), ranks)

    @property
    def prior_factors(self) -> set[str]:
        return {f"{name}_factor" for name in self.angles}

    def tidied(self, values: Named) -> Named:
        """Each helper takes the value of the user's site, which means the same to the model."""
        owners = {f"{name}_unwrapped": name for name in self.angles}
        owners |= {f"{name}_unobserved": name for name in self.masked}
        return values | {
            helper: values[name]
            for helper, name in owners.items()
            if values[helper].shape == values[name].shape
        }

    def unread_logdensity(self, values_fn: Callable[..., Named], position: Named) -> jax.Array:
        """A unit normal for each entry that `obs_mask` passes over. It changes no other's law."""
        total = jnp.zeros(())
        for name, rank in self.masked.items():
            z = position[helper := f"{name}_unobserved"]
            shape = values_fn(position)[helper].shape
            others = {site: x for site, x in position.items() if site != helper}
            # On the constrained scale, since a transform that clips may lose a NaN.
            marked = values_fn(others, {helper: jnp.full(shape, jnp.nan, z.dtype)})
            batch = shape[: len(shape) - rank]
            is_read = jnp.isnan(marked[name]).any(axis=range(-rank, 0))
            is_read = is_read.any(axis=range(is_read.ndim - len(batch)))
            is_read = is_read.any([i for i, n in enumerate(batch) if n == 1], keepdims=True)
            total += jnp.where(is_read, 0, norm.logpdf(z).sum(range(len(batch), z.ndim))).sum()
        return total

    def is_in_one_turn(self, position: Named) -> jax.Array:
        """Over one turn an angle's prior is normalised."""
        inside = [jnp.all(abs(position[f"{name}_unwrapped"]) <= jnp.pi) for name in self.angles]
        return jnp.array(inside, bool).all()
