"""Each member's mean and scale given its parents, by least Fisher divergence.

With y = (x − m)/s, the residual is s·∇ + y. It is zero at any point, in equilibrium or not, where
the member is normal given its parents. Levenberg–Marquardt solves many members at once.

x and g are (member, point), the features z are (member, feature, point) with a constant first, and
the weights are (member, form, feature). Members may share one z. All are standardised.
The signs, of `maps.conditional`, are a column.
"""

import functools
from collections.abc import Callable

import numpy as np

from gaul_jax.coordinates import columns
from gaul_jax.core.maps import FORMS, conditional

_INDEPENDENT = 100  # the points that a fit's are taken to be worth, against the prior on slopes
_LEAST_SLOPE = 0.03  # a smaller one is as good as 0
_NEAR = 0.7  # of a usual slope, from which a fitted one is drawn to that and not to 0
_OUTLYING = 6.0  # a squared residual that counts half; larger ones count less and less
_DAMPING, _EASING, _BRAKING = 1e-4, 0.2, 20.0  # Marquardt's: at first, after a gain, after a loss
_STEPS = 24  # at most; a mean that goes as 1/s takes many
_JITTER = 1e-10  # keeps the equations solvable where a form has no effect
_CONVERGED, _SETTLED = 1e-3, 0.002  # a gain that ends the fit: in all, and as a share of the loss
_HUGE = 1e12  # a gradient or a residual, whose square must be finite in float32
_FIRST_BEND = 0.3  # a slope on the chief hub; at zero, a curved mean would be a saddle point


@functools.cache
def _pairs(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unordered pair's two indices, and the place of each ordered pair among them."""
    first, second = np.triu_indices(count)
    place = np.empty((count, count), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return first, second, place


def _times(stack: np.ndarray, matrices: np.ndarray, some: np.ndarray) -> np.ndarray:
    """`stack` is (any, member, any). One product serves members that share a matrix."""
    if len(matrices) > 1:
        return np.ascontiguousarray((stack.swapaxes(0, 1) @ matrices[some]).swapaxes(0, 1))
    return (stack.reshape(-1, stack.shape[2]) @ matrices[0]).reshape(*stack.shape[:2], -1)


def first_guess(x: np.ndarray, g: np.ndarray, z: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Half of the precision follows the parents, as the stiffness does. The mean is linear."""
    ridge = np.eye(z.shape[1]) / _INDEPENDENT

    def regress(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        weighted = z * (weight / weight.sum(axis=1, keepdims=True))[:, None]
        gram = weighted @ z.transpose(0, 2, 1) + ridge
        return np.linalg.solve(gram, weighted @ values[:, :, None])[:, :, 0]

    weights = np.zeros((len(x), FORMS, z.shape[1]))
    weights[:, 0] = regress(columns.stiffness(x.T, g.T).T, np.ones_like(x))
    weights[:, 0, 1] += np.copysign(_FIRST_BEND, weights[:, 0, 1])
    weights[:, :2, 0] = np.log(columns.spread(g.T)[:, None] / 2**signs)
    variance = conditional(np.moveaxis(weights @ z, 1, 0), signs)[1] ** 2
    weights[:, 2:4] = regress(x + variance * g, 1 / variance)[:, None]
    return weights


def misfit(
    weights: np.ndarray, x: np.ndarray, g: np.ndarray, z: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """The usual member's squared residual at each point."""
    mean, scale, _ = conditional(_times(weights.swapaxes(0, 1), z, np.arange(len(x))), signs)
    return columns.median(np.fmin((scale * g + (x - mean) / scale) ** 2, np.inf))


def _from_usual(weights: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """What the prior shrinks: a log-precision's slope is drawn to 0 or ± `usual`, the rest to 0."""
    off, slopes = weights.copy(), weights[:, :2]
    off[:, :2] -= usual * np.sign(slopes) * (np.abs(slopes) > _NEAR * usual)
    return off


def improve(
    weights: np.ndarray,
    x: np.ndarray,
    g: np.ndarray,
    z: np.ndarray,
    signs: np.ndarray,
    worth: np.ndarray,
    usual: np.ndarray | None,
    sparsity: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Better weights, and each member's loss.

    With a `usual` slope for each member and feature, the prior is sparse. Slopes that gain less
    than `sparsity` in χ² are then driven out, as they would mislead beyond the points. `worth` is a
    factor on each point's squared residuals.
    """
    # The steps need no more precision, and NumPy's exp and log are vectorised only in float32.
    x, g, z, signs, worth = (
        np.clip(a, -_HUGE, _HUGE).astype(np.float32) for a in (x, g, z, signs, worth)
    )
    (count, _, features), points = weights.shape, x.shape[1]
    (form, _, form_place), (one, other, place) = _pairs(FORMS), _pairs(features)
    transposed, products = (np.ascontiguousarray(a.mT) for a in (z, z[:, one] * z[:, other]))
    spread_out = (form_place[:, None, :, None] * len(one) + place[None, :, None, :]).ravel()
    size = FORMS * features

    def evaluate(weights: np.ndarray, some: np.ndarray) -> tuple[np.ndarray, Callable]:
        """The loss of these members, and a function for its slope and Gauss–Newton matrix."""
        mean, scale, chain_rule = conditional(
            _times(weights.astype(np.float32).swapaxes(0, 1), z, some), signs[some]
        )
        y, force = (x[some] - mean) / scale, scale * g[some]
        residual = np.clip(force + y, -_HUGE, _HUGE)
        doubt = 1 + residual**2 * (worth / _OUTLYING)

        def linearise() -> tuple[np.ndarray, np.ndarray]:
            trust = np.sqrt(worth / points / doubt)
            by_form = np.stack(chain_rule(-trust / scale, trust * (force - y)))
            by_pair = np.empty((len(form), *y.shape), np.float32)
            for first, row in enumerate(np.diag(form_place)):
                np.multiply(by_form[first], by_form[first:], out=by_pair[row : row + FORMS - first])
            gram = _times(by_pair, products, some).swapaxes(0, 1).reshape(len(some), -1)
            slope = _times(by_form * (trust * residual), transposed, some).swapaxes(0, 1)
            return slope, gram[:, spread_out].reshape(-1, size, size)

        return _OUTLYING * np.log(doubt).mean(axis=1), linearise

    weights, damping, some = weights.copy(), np.full(count, _DAMPING), np.arange(count)
    loss, linearise = evaluate(weights, some)
    slope, gram = linearise()
    # Once at zero a slope stays there, so the prior spares one that most members have.
    common = _LEAST_SLOPE**2 + columns.median(weights**2)
    for left in reversed(range(_STEPS)):
        old = weights[some]
        off = old if usual is None else _from_usual(old, usual[some, None])
        prior = np.ones_like(old) if usual is None else sparsity / (off**2 + common)
        prior[:, :, 0] = _LEAST_SLOPE
        # By its own loss, a member that fits badly would be held where it is.
        ridge, system = prior * loss.mean() / _INDEPENDENT, gram[some].astype(float)
        diagonal = np.einsum("mii->mi", system)
        diagonal += damping[some, None] * diagonal + ridge.reshape(-1, size) + _JITTER
        pull = (slope[some] + ridge * off).reshape(-1, size, 1)
        new = old - np.linalg.solve(system, pull).reshape(old.shape)
        tried, linearise = evaluate(new, some)
        gain = loss[some] - tried + np.sum(ridge * (off**2 - (off + new - old) ** 2), axis=(1, 2))
        is_better = gain > 0
        better = some[is_better]
        weights[better], loss[better] = new[is_better], tried[is_better]
        damping[some] *= np.where(is_better, _EASING, _BRAKING)
        some = some[~(np.abs(gain) < _CONVERGED + _SETTLED * loss[some])]
        if not (left and len(some)):
            break
        slope[better], gram[better] = (each[is_better] for each in linearise())
    return weights, loss
