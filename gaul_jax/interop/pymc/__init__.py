"""PyMC models: `sample()` in place of `pm.sample()`. PyMC is imported by the first call."""

from gaul_jax.interop.pymc.default import as_default
from gaul_jax.interop.pymc.sampling import resume, sample
from gaul_jax.interop.pymc.tempering import temper

__all__ = ["as_default", "resume", "sample", "temper"]
