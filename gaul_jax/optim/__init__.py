"""Optax transformations: the optimisers that GAUL grew from, and GAUL itself."""

from gaul_jax.optim.damping import hessian_damping
from gaul_jax.optim.langevin import gaul
from gaul_jax.optim.primal_dual import pdd

__all__ = ["gaul", "hessian_damping", "pdd"]
