"""Stan programs: `sample(key, "model.stan", data)`. Stan is imported by the first call."""

from gaul_jax.interop.stan.sampling import resume, sample

__all__ = ["resume", "sample"]
