"""Densities to test a sampler on: those of the paper, a banana and Neal's funnel."""

from gaul_jax.targets.base import Target
from gaul_jax.targets.curved import banana, funnel
from gaul_jax.targets.gaussians import gaussian, mixture, quadratic_cosine
from gaul_jax.targets.regression import logistic
from gaul_jax.targets.ring import bimodal

__all__ = [
    "Target",
    "banana",
    "bimodal",
    "funnel",
    "gaussian",
    "logistic",
    "mixture",
    "quadratic_cosine",
]
