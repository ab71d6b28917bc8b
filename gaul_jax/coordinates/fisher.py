"""Each member's mean and scale given its parents, by least Fisher divergence.

With y = (x − m)/s − c, the residual is s·∇ + y. It is zero at any point, in equilibrium or not,
where the member is normal given its parents. Levenberg–Marquardt solves many members at once.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from gaul_jax.coordinates.forms import FORMS, Conditional

Weights: TypeAlias = Float[np.ndarray, "member weight"]  # each form's in turn, and then c and κ

_L, _T, _M = 0, 1, 2  # the forms l, t and m₁
_OUTLYING = 6.0  # a squared residual that counts half; larger ones count less and less
# The prior of a weight w has the precision 1/(w² + small²), against this many points. Its tails are
# heavy, so it takes out slopes that are chance, and hardly shrinks those that a neck needs.
_INDEPENDENT, _SMALL, _SMALL_IN_MEAN = 67, 0.1, 0.01
_DAMPING, _EASING, _BRAKING = 1e-3, 0.2, 20.0  # Marquardt's: at first, after a gain, after a loss
_STEPS = 16  # at most; a mean that goes as 1/s takes many
_CONVERGED, _SETTLED = 1e-4, 0.01  # a gain that ends the fit: in all, and as a share of the loss
_POOR = 0.1  # a loss that would slow a draw by a tenth
_WORSE = 1.3  # the growth of a member's loss, with new points, for which it is fitted again
_HUGE, _JITTER = 1e12, 1e-8  # squares must be finite in float32, and equations solvable
_FOLLOWS = 0.05  # of t on the chief parent; at zero, a curved mean would be a saddle point
_FLOOR = 0.1  # under a squared standard value, whose logarithm would otherwise be mostly noise


def bounded(values: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(values), -_HUGE, _HUGE).astype(np.float32)


def _loss(residuals: np.ndarray) -> np.ndarray:
    return _OUTLYING * np.log1p(residuals**2 / _OUTLYING).mean(axis=1)


class Sample(NamedTuple):
    """In standard units and float32, in which NumPy's exp and log are twice as fast."""

    x: Float[np.ndarray, "member point"]
    g: Float[np.ndarray, "member point"]
    terms: Float[np.ndarray, "member term point"]  # 1, and then the parents
    units: Float[np.ndarray, "member parent"]
    visited: int  # the first points; the others are probes

    def residual(self, weights: Weights) -> tuple[np.ndarray, np.ndarray, np.ndarray, Conditional]:
        """Each member's loss; and the parts of its residual, s·∇ and y."""
        weights = weights.astype(np.float32)
        forms = weights[:, :-2].reshape(len(weights), FORMS, -1) @ self.terms
        given = Conditional.of(forms.swapaxes(0, 1), weights[:, -1:])
        parts = given.scale * self.g, (self.x - given.mean) / given.scale - weights[:, -2:-1]
        force, y = (np.clip(each, -_HUGE, _HUGE) for each in parts)
        return _loss(force + y), force, y, given

    def of(self, some: np.ndarray) -> "Sample":
        return Sample(self.x[some], self.g[some], self.terms[some], self.units[some], self.visited)


def _regression(causes: np.ndarray, effect: np.ndarray, ridge: float) -> np.ndarray:
    gram = (causes @ causes.mT).astype(float)
    diagonal = np.einsum("mii->mi", gram)
    diagonal += ridge * diagonal + _JITTER
    return np.linalg.solve(gram, causes @ effect[..., None])[..., 0]


def _first_guess(sample: Sample, shift: float) -> Weights:
    """The log-scale and the mean are linear. The first follows the sizes of x and ∇."""
    x, g, terms, *_ = sample
    typical = np.exp(np.log(g**2 + _JITTER).mean(axis=1, keepdims=True))
    sizes = np.log((x**2 + _FLOOR) / (g**2 / typical + _FLOOR)) / 4
    weights = np.zeros((len(x), FORMS, terms.shape[1]))
    weights[:, _L, 1:] = _regression(terms, sizes, 1 / _INDEPENDENT)[:, 1:]
    scale = np.exp(weights[:, :1].astype(np.float32) @ terms)
    force = -g * scale[:, 0]
    linear = _regression(np.hstack([x[:, None], terms]) / scale, force, 1e-6)
    # The gradient of a member that is far from normal may not even fall with x.
    least = np.sqrt(np.mean(force**2, axis=1) / np.mean((x / scale[:, 0]) ** 2, axis=1)) / 2
    is_sound, precision = linear[:, 0] > least, np.fmax(linear[:, 0], least)
    weights[:, _L, 0] = -np.log(precision) / 2
    weights[:, _M] = -linear[:, 1:] * (is_sound / precision)[:, None]
    weights = np.nan_to_num(
        np.column_stack([weights.reshape(len(x), -1), np.tile([shift, 0], (len(x), 1))])
    )
    return _descend(weights, sample, (_L, _M), _STEPS)[0]


def _bent(weights: Weights, sample: Sample) -> Weights:
    """With a first t for those that have none.

    Where the scale follows a parent, t is what a log-sd there would give. Elsewhere it is the
    parent whose products with the others explain most of the residual.
    """
    (count, size, _), (_, force, y, _) = sample.terms.shape, sample.residual(weights)
    left = force + y
    left = np.tanh(left / (2 * np.sqrt(np.mean(left**2, axis=1, keepdims=True)) + _JITTER))
    products = (sample.terms[:, 1:] * left[:, None]) @ sample.terms.mT
    each, slopes = np.arange(count), weights[:, 1:size]
    chief = np.abs(slopes).argmax(axis=1)
    slope, unit = slopes[each, chief], sample.units[each, chief]
    is_scaled, share = np.abs(slope) > _FOLLOWS, np.clip(np.abs(slope) / unit, 0.1, 0.9)
    chief = np.where(is_scaled, chief, np.sum(products**2, axis=2).argmax(axis=1))
    first, old = np.zeros((count, size)), weights[:, size : 2 * size]
    first[:, 0] = is_scaled * np.log(share / (1 - share))
    first[each, 1 + chief] = -np.sign(slope) * np.where(is_scaled, np.minimum(2 * unit, 3), 1)
    is_new = np.abs(old[:, 1:]).max(axis=1) < _FOLLOWS
    weights[is_new, 0] += weights[is_new, -1] * -np.logaddexp(0, -old[is_new, 0])
    old[is_new], weights[is_new, -1] = first[is_new], 0
    return weights


def _prior(weights: Weights, terms: int) -> Weights:
    """The precision of each weight. It favours a linear mean."""
    is_mean = np.arange(weights.shape[1]) // terms == _M
    prior = 1 / (weights**2 + np.where(is_mean, _SMALL_IN_MEAN, _SMALL) ** 2)
    prior[:, _L * terms], prior[:, [_T * terms, _M * terms, -1]] = 0, 1
    prior[:, -2] = 1 / (weights[:, -2] ** 2 + 1)
    return prior / _INDEPENDENT


def _descend(
    weights: Weights, sample: Sample, forms: tuple[int, ...], steps: int
) -> tuple[Weights, np.ndarray]:
    """Better weights for these forms and for κ, and their loss. A c of 0 stays so."""
    (count, terms, points), weights = sample.terms.shape, weights.copy()
    loss, force, y, given = sample.residual(weights)
    # A probe is where the last fit put it, so a scale could hide its error there by shrinking.
    # Its residual is therefore measured in the last scale.
    is_probe = np.arange(points) >= sample.visited
    some, damping = np.arange(count), np.full(count, _DAMPING)
    free = np.append(np.add.outer(np.multiply(forms, terms), range(terms)), [-2, -1])
    for _ in range(steps):
        shift = weights[some, -2:-1].astype(np.float32)
        trust = (points * (1 + (force + y) ** 2 / _OUTLYING)) ** -0.5
        by_form = given.by_form(
            -trust / given.scale, trust * (np.where(is_probe, -2 * y, force - y) - shift)
        )
        slopes = np.empty((len(some), len(free) + 1, points), np.float32)
        for i, form in enumerate(forms):
            np.multiply(
                by_form[form][:, None], sample.terms, out=slopes[:, i * terms : (i + 1) * terms]
            )
        slopes[:, -2], slopes[:, -1] = (
            by_form[_L] * given.log_w * (len(forms) > 2),
            trust * (force + y),
        )
        slopes[:, -3] = -trust * (shift != 0)
        gram = (slopes @ slopes.mT).astype(float)

        # By its own loss, a member that fits badly would be held where it is.
        noise = min(np.median(loss), 1)
        new, system = weights[some], gram[:, :-1, :-1]
        old, ridge = new[:, free], noise * _prior(new, terms)[:, free]
        diagonal = np.einsum("mii->mi", system)
        diagonal += (
            damping[some, None] * np.minimum(diagonal, 1) + 1e-6 * diagonal + ridge + _JITTER
        )
        new[:, free] -= np.linalg.solve(system, (gram[:, :-1, -1] + old * ridge)[..., None])[..., 0]
        tried, new_force, new_y, new_given = sample.residual(new)
        held = (new_force + new_y) * np.where(is_probe, given.scale / new_given.scale, 1)
        gain = loss[some] - _loss(held) + np.sum(ridge * (old**2 - new[:, free] ** 2), axis=1)
        is_better = gain > 0
        weights[some[is_better]], loss[some[is_better]] = new[is_better], tried[is_better]
        damping[some] *= np.where(is_better, _EASING, _BRAKING)

        goes_on = ~(np.abs(gain) < _CONVERGED + _SETTLED * loss[some])
        if not goes_on.any():
            break
        pairs = zip((new_force, new_y, *new_given), (force, y, *given), strict=True)
        force, y, *rest = (np.where(is_better[:, None], *pair)[goes_on] for pair in pairs)
        some, sample, given = some[goes_on], sample.of(goes_on), Conditional(*rest)
    return weights, loss


def _curved(weights: Weights, sample: Sample) -> tuple[Weights, np.ndarray]:
    if sample.terms.shape[1] == 1:
        return _descend(weights, sample, (_L, _M), _STEPS)
    # With t held at first, or the prior would flatten it before the means could make use of it.
    bent = _descend(_bent(weights, sample), sample, (_L, *range(_M, FORMS)), 1)[0]
    return _descend(bent, sample, tuple(range(FORMS)), _STEPS)


def improve(weights: Weights, sample: Sample, before: np.ndarray) -> tuple[Weights, np.ndarray]:
    """Better weights, and their loss. A member that does about as well as `before` is left.

    A non-centred effect with strong data has a mean in proportion to its scale, which c gives
    exactly. But c leads others astray, so it is a second try for members as they begin to fail.
    """
    weights = _first_guess(sample, 0) if np.isnan(before).all() else weights.copy()
    loss = sample.residual(weights)[0]
    if len(some := np.flatnonzero(~(loss < _WORSE * before + _CONVERGED))):
        weights[some], loss[some] = _curved(weights[some], sample.of(some))
    fails = (loss > _POOR) & ~(before > _POOR) & sample.terms[:, 1:, 0].any(axis=1)
    if len(some := np.flatnonzero(fails)):
        other, less = _curved(_first_guess(sample.of(some), _JITTER), sample.of(some))
        is_better = less < loss[some]
        weights[some[is_better]], loss[some[is_better]] = other[is_better], less[is_better]
    return weights, loss
