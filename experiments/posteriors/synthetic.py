"""Benchmark targets with an exact truth."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from experiments.posteriors.posterior import Posterior, Truth
from gaul_jax import targets


def _sds(dim: int) -> np.ndarray:
    """Evenly spaced in the logarithm, for a condition number of 10⁴."""
    return np.geomspace(1, 100, dim)


def diagonal_gaussian(dim: int = 1000) -> Posterior:
    sd = _sds(dim)
    return Posterior(lambda x: -jnp.sum((x / sd) ** 2) / 2, dim, Truth.normal(sd))


def rotated_gaussian(dim: int = 100) -> Posterior:
    rotation, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))
    precision = (rotation / _sds(dim) ** 2) @ rotation.T
    truth = Truth.normal(np.sqrt(rotation**2 @ _sds(dim) ** 2))
    return Posterior(lambda x: -x @ (precision @ x) / 2, dim, truth)


def banana() -> Posterior:
    target = targets.banana()
    assert target.sample is not None
    draws = np.asarray(target.sample(jax.random.key(0), 1_000_000))
    return Posterior(target.logdensity, 2, Truth.from_draws(draws))


SYNTHETIC: dict[str, Callable[[], Posterior]] = {
    "rotated_100": rotated_gaussian,
    "diagonal_1000": diagonal_gaussian,
    "banana": banana,
}
