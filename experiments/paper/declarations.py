"""The paper's eight sampling experiments. It runs one of them at two step sizes."""

import dataclasses

import numpy as np
from scipy import special, stats

from gaul_jax import targets, theory


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """Particles start from N(0, `initial_variance` I), and every method takes the same step.

    Attributes:
        box: The corners of the histogram. None marks a Gaussian, which is measured by its moments.
    """

    target: targets.Target
    gradient_weight: float
    min_curvature: float
    step_size: float
    num_steps: int
    particles: int
    box: tuple[np.ndarray, np.ndarray] | None = None
    initial_variance: float = 1.0

    @property
    def variances(self) -> np.ndarray:
        assert self.target.variances is not None
        return self.target.variances

    @property
    def view(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the figures, in the first and the last coordinate."""
        if self.box:
            return self.box
        reach = 4 * np.sqrt(self.variances[[0, -1]])
        return -reach, reach


def _square(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    return np.full(2, low), np.full(2, high)


def _headline_weight(min_curvature: float, max_curvature: float) -> float:
    return theory.optimal_parameters(min_curvature, max_curvature)["gradient_weight"]


def _gaussian20(step_size: float, num_steps: int) -> Experiment:
    variances = 0.05 + 5 * np.arange(20)
    least, largest = 1 / variances.max(), 1 / variances.min()
    a = _headline_weight(least, largest)
    return Experiment(targets.gaussian(variances), a, least, step_size, num_steps, 100_000)


def _quadratic_cosine() -> Experiment:
    rotation = stats.ortho_group.rvs(2, random_state=np.random.default_rng(0))
    covariance = rotation @ np.diag([1.0, 25.0]) @ rotation.T
    reach = 4 * np.sqrt(np.diag(covariance))
    target = targets.quadratic_cosine(covariance)
    return Experiment(target, 1.0, 1 / 25, 1e-2, 1000, 500_000, (-reach, reach))


def _logistic() -> Experiment:
    rng, count, alpha = np.random.default_rng(0), 50, 0.5
    features = rng.choice([-1.0, 1.0], (count, 2))
    labels = rng.random(count) < special.expit(features @ np.ones(2))
    least, largest = np.linalg.eigvalsh(features.T @ features / count)
    target = targets.logistic(features, labels, alpha)
    spread = 1 / ((count / 4 + alpha) * largest)
    return Experiment(target, 1.0, alpha * least, 1e-3, 400, 1_000_000, _square(-1, 3), spread)


# The columns are the target, a, m, h, steps, particles and the box.
EXPERIMENTS = {
    "narrow": Experiment(targets.gaussian(0.01), 1.0, 100.0, 1e-4, 400, 100_000),
    "wide": Experiment(targets.gaussian(100.0), 1.0, 0.01, 1e-2, 600, 100_000),
    "gaussian20": _gaussian20(5e-3, 4000),
    "gaussian20_coarse": _gaussian20(5e-2, 400),
    "mixture": Experiment(
        targets.mixture((0.5, 0.5)),
        _headline_weight(0.5, 1),
        0.5,
        2e-4,
        2000,
        500_000,
        _square(-5, 5),
    ),
    "far_mixture": Experiment(
        targets.mixture((3, 3)), 1.0, 0.5, 1e-3, 2000, 500_000, _square(-7, 7)
    ),
    "quadratic_cosine": _quadratic_cosine(),
    "bimodal": Experiment(targets.bimodal(), 1.0, 0.5, 1e-3, 500, 1_000_000, _square(-5, 5)),
    "logistic": _logistic(),
}
