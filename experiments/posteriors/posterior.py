"""A posterior with its truth, and the two measures that judge draws from it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import blackjax.diagnostics
import jax
import numpy as np
from jax import Array

MEAN_TOLERANCE = 0.15
WIDTH_TOLERANCE = 0.15
_BATCH = 256  # coordinates, whose ESS takes little memory
_NORMAL_WIDTH = 3.2897  # from the 5% to the 95% quantile


class Truth(NamedTuple):
    """For each reported quantity. `width` is the 5–95% range, where that is known."""

    mean: np.ndarray
    sd: np.ndarray
    width: np.ndarray | None = None

    @classmethod
    def from_draws(cls, draws: np.ndarray) -> "Truth":
        return cls(draws.mean(axis=0), draws.std(axis=0), _width(draws))

    @classmethod
    def normal(cls, sd: np.ndarray) -> "Truth":
        return cls(np.zeros_like(sd), sd, _NORMAL_WIDTH * sd)


class Errors(NamedTuple):
    """The worst error of a mean, in sd, and the worst relative error of a width."""

    mean: float
    width: float

    @property
    def acceptable(self) -> bool:
        return self.mean < MEAN_TOLERANCE and self.width < WIDTH_TOLERANCE


@dataclasses.dataclass(frozen=True)
class Posterior:
    """`logdensity` takes an unconstrained vector; `constrain` maps it to what `truth` is about."""

    logdensity: Callable[[Array], Array]
    dim: int
    truth: Truth
    constrain: Callable[[Array], Array] = lambda x: x

    def quantities(self, draws: np.ndarray) -> np.ndarray:
        """`constrain` over all leading axes."""
        flat = jax.jit(jax.vmap(self.constrain))(draws.reshape(-1, self.dim))
        return np.asarray(flat, np.float64).reshape((*draws.shape[:-1], -1))

    def errors(self, draws: np.ndarray) -> Errors:
        values = self.quantities(draws.reshape(-1, self.dim))
        mean, sd, width = self.truth
        ratio = values.std(axis=0) / sd if width is None else _width(values) / width
        return Errors(
            float(np.max(np.abs(values.mean(axis=0) - mean) / sd)), float(np.max(np.abs(ratio - 1)))
        )


def _width(draws: np.ndarray) -> np.ndarray:
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return high - low


_ess = jax.jit(blackjax.diagnostics.effective_sample_size)


def least_ess(draws: np.ndarray) -> float:
    """BlackJAX's ESS, least over each coordinate's value and squared deviation."""
    scaled = (draws - draws.mean(axis=(0, 1))) / draws.std(axis=(0, 1))
    parts = (scaled[..., i : i + _BATCH] for i in range(0, draws.shape[2], _BATCH))
    return float(np.min([np.min(_ess(x)) for part in parts for x in (part, part**2)]))


def cost_of_1000(draws: np.ndarray, warmup_gradients: int, sampling_gradients: int) -> float:
    """The gradients that 1,000 effective draws take, warm-up included."""
    return warmup_gradients + 1000 * sampling_gradients / least_ess(draws)
