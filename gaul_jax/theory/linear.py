"""Stacks of small matrices, one for each curvature, and the Gaussian chains that they define.

Inside the theory the position is whitened, u = √s x, so that the target is N(0, I) and the
matrices are well scaled at any curvature. The state is (u, p), or (u, p, q) for the splitting.
"""

from typing import Any, NamedTuple

import numpy as np

from gaul_jax.theory.arguments import for_each_curvature


def matrices(rows: list[list[Any]], like: np.ndarray) -> np.ndarray:
    """One matrix for each element of `like`, from entries that are numbers or arrays like it."""
    entries = np.array([[np.broadcast_to(entry, like.shape) for entry in row] for row in rows])
    return np.moveaxis(entries.astype(np.float64), (0, 1), (-2, -1))


def initial_covariance(curvature: np.ndarray, initial_variance: Any, size: int) -> np.ndarray:
    """x has the given variance and each momentum is standard normal, as the kernels start."""
    variance = for_each_curvature(
        "initial_variance", initial_variance, curvature, include_zero=True
    )
    covariance = np.tile(np.eye(size), (*curvature.shape, 1, 1))
    covariance[..., 0, 0] = curvature * variance
    return covariance


def unwhiten(covariance: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The covariance of (x, p), from that of the whitened state."""
    scale = np.stack([curvature**-0.5, np.ones_like(curvature)], axis=-1)
    return covariance[..., :2, :2] * scale[..., :, None] * scale[..., None, :]


class Chain(NamedTuple):
    """state ← A state + noise, where A is `transition` and the noise has covariance `noise`."""

    transition: np.ndarray
    noise: np.ndarray

    def apply(self, covariance: np.ndarray) -> np.ndarray:
        return self.transition @ covariance @ self.transition.mT + self.noise

    def then(self, other: "Chain") -> "Chain":
        return Chain(other.transition @ self.transition, other.apply(self.noise))

    def fixed_point(self) -> np.ndarray:
        """Solve Y = A Y Aᵀ + noise. SciPy's Lyapunov solver takes stacks only from 1.16 on."""
        *batch, size, _ = self.transition.shape
        kronecker = np.einsum("...ij,...kl->...ikjl", self.transition, self.transition)
        system = np.eye(size**2) - kronecker.reshape(*batch, size**2, size**2)
        solution = np.linalg.solve(system, self.noise.reshape(*batch, size**2, 1))
        covariance = solution.reshape(self.noise.shape)
        return (covariance + covariance.mT) / 2
