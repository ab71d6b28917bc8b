"""Gradient-adjusted underdamped Langevin (GAUL) sampling in JAX."""

from gaul_jax.ensemble.run import run
from gaul_jax.kernels.euler import gaul_euler
from gaul_jax.kernels.metropolis import gaul_metropolis
from gaul_jax.kernels.overdamped import ula
from gaul_jax.kernels.splitting import gaul

__all__ = [
    "gaul",
    "gaul_euler",
    "gaul_metropolis",
    "run",
    "ula",
]
