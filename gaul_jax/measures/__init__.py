"""How far an ensemble is from its target. Each measure runs on the device, inside `observe`."""

from gaul_jax.measures.base import Reading
from gaul_jax.measures.gaussian import GaussianKL
from gaul_jax.measures.histogram import HistogramKL

__all__ = ["GaussianKL", "HistogramKL", "Reading"]
