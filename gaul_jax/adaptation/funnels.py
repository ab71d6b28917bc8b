"""Find the funnels in warm-up's positions and gradients, and a `Noncentring` for them.

This runs in NumPy, since their number is not known in advance. The arrays are (point, dim).
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from gaul_jax.adaptation.funnel_fit import Funnel, fit, sharpened
from gaul_jax.core.noncentring import Noncentring

_MAX_FUNNELS, _MAX_MEANS, _MAX_PARENTS = 3, 2, 6
_SLOPES = (2, 1)  # the scale is the log of an sd, or of a variance
_RELATED = 0.1  # a correlation of log|∇ᵢ| with the scale
_MIN_GAIN, _SCALE_COST, _MEAN_COST, _MISFIT_COST = 0.3, 0.2, 1.0, 1.5  # in `_strain`


def _assemble(funnels: Sequence[Funnel], dim: int) -> Noncentring | None:
    """A coordinate joins the funnel that fits it best. None if there are too many parents."""
    parents = sorted({index for funnel in funnels for index in (funnel.scale, *funnel.means)})
    if len(parents) > _MAX_PARENTS:
        return None
    (picks, loading, slope), vectors = np.zeros((3, _MAX_PARENTS, dim)), np.zeros((3, dim))
    picks[np.arange(len(parents)), parents] = 1
    least = np.where(picks.any(axis=0), -np.inf, np.inf)
    for funnel in funnels:
        won = funnel.members.where(funnel.members.misfit < least[funnel.members.coordinates])
        columns = won.coordinates
        least[columns], loading[:, columns], slope[:, columns] = won.misfit, 0, 0
        loading[np.ix_([parents.index(mean) for mean in funnel.means], columns)] = won.loading
        slope[parents.index(funnel.scale), columns] = funnel.slope
        vectors[:, columns] = won.apex, won.knee, won.shift
    return Noncentring(picks, loading, slope, *vectors)  # type: ignore[arg-type]


def _strain(noncentring: Noncentring | None, x: np.ndarray, gradient: np.ndarray) -> float:
    """Σ log(sd of yᵢ × sd of its gradient): zero for independent normals, and more otherwise."""
    if noncentring is not None:
        x, gradient = noncentring.straightened(x), noncentring.pull_back(x, gradient)[1]
    total = np.sum(np.log(x.std(axis=0) * gradient.std(axis=0)))
    return float(total) if np.isfinite(total) else np.inf


def _standardised(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num((values - values.mean(axis=0)) / values.std(axis=0))


def _candidates(x: np.ndarray, gradient: np.ndarray) -> Iterator[list[Funnel]]:
    """For each coordinate that the sizes of other gradients follow, the funnels it may have."""
    size = np.log(np.abs(gradient) + 1e-3 * np.median(np.abs(gradient), axis=0))
    causes, effects, is_unused = _standardised(x), -_standardised(size), np.ones(x.shape[1], bool)
    for _ in range(_MAX_FUNNELS):
        follows = is_unused[:, None] * (causes.T @ effects) / len(x)
        np.fill_diagonal(follows, 0)
        pull = np.sum(follows * np.abs(follows), axis=1)
        scale = int(np.argmax(np.abs(pull)))
        sign = np.sign(pull[scale])
        related = np.flatnonzero(sign * follows[scale] > _RELATED)
        if len(related) == 0:
            return
        # A mean feels the pull of all its members, so its gradient is the largest.
        means = related[np.argsort(-gradient[:, related].var(axis=0))].tolist()
        counts = range(min(_MAX_MEANS + 1, len(related)))
        yield [fit(x, gradient, scale, sign * s, means[:n]) for n in counts for s in _SLOPES]
        # Two scales often trade off, and the second shows only once the first is held fixed.
        cause, is_unused[scale] = causes[:, [scale]] / len(x) ** 0.5, False
        causes, effects = (_standardised(a - cause @ (cause.T @ a)) for a in (causes, effects))


def best_noncentring(
    current: Noncentring | None, x: np.ndarray, gradient: np.ndarray
) -> Noncentring | None:
    """`current` itself, unless another is clearly better. None leaves the coordinates alone."""
    dim = x.shape[1]

    def strain(funnels: Sequence[Funnel]) -> float:
        noncentring = _assemble(funnels, dim)
        if noncentring is None:
            return np.inf
        return _strain(noncentring, x, gradient) + _SCALE_COST * len(funnels)

    def doubt(funnel: Funnel) -> float:
        """A wrong or missing mean strains only deep in the neck, but misfits anywhere."""
        misfit = funnel.members.misfit.mean() if len(funnel.members.misfit) else np.inf
        return strain([funnel]) + _MEAN_COST * len(funnel.means) + _MISFIT_COST * misfit

    rough = [min(funnels, key=doubt) for funnels in _candidates(x, gradient)]
    sets = [
        [sharpened(x, gradient, funnel, [f for f in some if f is not funnel]) for funnel in some]
        for count in range(len(rough))
        for some in itertools.combinations(rough, count + 1)
    ]
    found = _assemble(min(sets, key=strain, default=()), dim)
    if found is not None and not found.slope.any():
        found = None
    gain = _strain(current, x, gradient) - _strain(found, x, gradient)
    return found if gain > _MIN_GAIN else current
