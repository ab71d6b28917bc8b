"""Each member's mean and scale given its parents, by least Fisher divergence.

With y = (x − m)/s, the residual is s·∇ + y. It is zero at any point, in equilibrium or not, where
the member is normal given its parents. Levenberg–Marquardt solves many members at once.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from gaul_jax.coordinates.forms import FORMS, Conditional

Weights: TypeAlias = Float[np.ndarray, "member weight"]  # each form's in turn, and then κ

_INDEPENDENT = 100  # the points that a fit's are taken to be worth, against a unit prior
_OUTLYING = 6.0  # a squared residual that counts half; larger ones count less and less
_DAMPING, _EASING, _BRAKING = 1e-3, 0.2, 20.0  # Marquardt's: at first, after a gain, after a loss
_STEPS = 16  # at most; a mean that goes as 1/s takes many
_CONVERGED, _SETTLED = 1e-4, 0.01  # a gain that ends the fit: in all, and as a share of the loss
_HUGE, _JITTER = 1e12, 1e-8  # squares must be finite in float32, and equations solvable
_FOLLOWS = 0.05  # of t on the chief parent; at zero, a curved mean would be a saddle point
_L, _M = 0, 2
_WORSE = 1.3
KAP = 2
E1 = .01
VIS = 0
FL = 1.0
COLD = 0
M3 = 30
DT = np.float32
FROZ = 256
CAP = 1.0
K, EPS, LIN = 1.5, 0.1, 1.0
_FLOOR = 0.1  # under a squared standard value, whose logarithm would otherwise be mostly noise


class Sample(NamedTuple):
    """In standard units and float32, in which NumPy's exp and log are twice as fast."""

    x: Float[np.ndarray, "member point"]
    g: Float[np.ndarray, "member point"]
    terms: Float[np.ndarray, "member term point"]  # 1, and then the parents
    units: Float[np.ndarray, "member parent"]
    worth: Float[np.ndarray, " point"]

    def residual(self, weights: Weights) -> tuple[np.ndarray, np.ndarray, np.ndarray, Conditional]:
        """Each member's loss; and the parts of its residual, s·∇ and y."""
        weights = weights.astype(np.float32)
        forms = weights[:, :-1].reshape(len(weights), FORMS, -1) @ self.terms
        given = Conditional.of(forms.swapaxes(0, 1), weights[:, -1:])
        force, y = (np.clip(a, -_HUGE, _HUGE) for a in (given.scale * self.g, (self.x - given.mean) / given.scale))
        return _OUTLYING * np.log1p((force + y) ** 2 * (self.worth / _OUTLYING)).mean(axis=1), force, y, given

    def of(self, some: np.ndarray) -> "Sample":
        return Sample(*(each[some] for each in self[:-1]), self.worth)


def _regression(causes: np.ndarray, effect: np.ndarray, ridge: float) -> np.ndarray:
    gram = (causes @ causes.mT).astype(float)
    diagonal = np.einsum("mii->mi", gram)
    diagonal += ridge * diagonal + _JITTER
    return np.linalg.solve(gram, causes @ effect[..., None])[..., 0]


def first_guess(sample: Sample) -> Weights:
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
    weights = np.nan_to_num(np.column_stack([weights.reshape(len(x), -1), np.zeros(len(x))]))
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
    """The precision of each weight, by a prior with heavy tails. It favours a linear mean."""
    prior = K / (weights**2 + EPS**2)
    prior[:, _M * terms : (_M + 1) * terms] = K / (weights[:, _M * terms : (_M + 1) * terms] ** 2 + E1**2)
    prior[:, _M * terms], prior[:, 0], prior[:, terms], prior[:, -1] = LIN, 0, 1, KAP
    return prior / _INDEPENDENT


def _descend(
    weights: Weights, sample: Sample, forms: tuple[int, ...], steps: int
) -> tuple[Weights, np.ndarray]:
    """Better weights for these forms and for κ, and their loss."""
    (count, terms, points), weights = sample.terms.shape, weights.copy()
    loss, force, y, given = sample.residual(weights)
    noise = min(np.median(_OUTLYING * np.log1p((force + y)[:, : FROZ if VIS else None] ** 2 / _OUTLYING).mean(axis=1)), FL)
    is_probe = np.arange(points) >= FROZ
    some, damping = np.arange(count), np.full(count, _DAMPING)
    free = np.append(np.add.outer(np.multiply(forms, terms), range(terms)), -1)
    for _ in range(steps):
        trust = (points * (1 / sample.worth + (force + y) ** 2 / _OUTLYING)) ** -0.5
        by_form = given.by_form(-trust / given.scale, trust * np.where(is_probe, -2 * y, force - y))
        slopes = np.empty((len(some), len(free) + 1, points), DT)
        for i, form in enumerate(forms):
            np.multiply(by_form[form][:, None], sample.terms, out=slopes[:, i * terms : (i + 1) * terms])
        slopes[:, -2], slopes[:, -1] = by_form[_L] * given.log_w * (len(forms) > 2), trust * (force + y)
        gram = (slopes @ slopes.mT).astype(float)

        if not VIS: noise = min(np.median(loss), FL)
        # By its own loss, a member that fits badly would be held where it is.
        new, system = weights[some], gram[:, :-1, :-1]
        old, ridge = new[:, free], noise * _prior(new, terms)[:, free]
        diagonal = np.einsum("mii->mi", system)
        diagonal += damping[some, None] * np.minimum(diagonal, CAP) + 1e-6 * diagonal + ridge + _JITTER
        new[:, free] -= np.linalg.solve(system, (gram[:, :-1, -1] + old * ridge)[..., None])[..., 0]
        tried, *parts = sample.residual(new)
        held = (parts[0] + parts[1]) * np.where(is_probe, given.scale / parts[2].scale, 1)
        held = _OUTLYING * np.log1p(held**2 * (sample.worth / _OUTLYING)).mean(axis=1)
        gain = loss[some] - held + np.sum(ridge * (old**2 - new[:, free] ** 2), axis=1)
        is_better = gain > 0
        weights[some[is_better]], loss[some[is_better]] = new[is_better], tried[is_better]
        damping[some] *= np.where(is_better, _EASING, _BRAKING)

        goes_on = ~(np.abs(gain) < _CONVERGED + _SETTLED * loss[some])
        if not goes_on.any():
            break
        pairs = zip((*parts[:2], *parts[2]), (force, y, *given), strict=True)
        force, y, *rest = (np.where(is_better[:, None], *pair)[goes_on] for pair in pairs)
        some, sample, given = some[goes_on], sample.of(goes_on), Conditional(*rest)
    return weights, loss


def improve(weights: Weights, sample: Sample, before: np.ndarray) -> tuple[Weights, np.ndarray]:
    """Better weights, and their loss. A member that does about as well as `before` is left."""
    weights, loss = weights.copy(), sample.residual(weights)[0]
    some = np.flatnonzero(~(loss < _WORSE * before + _CONVERGED))
    if len(some) and sample.terms.shape[1] == 1:
        return _descend(weights, sample, (_L, _M), _STEPS)
    if len(some):
        sample = sample.of(some)
        # With t held at first, or the prior would flatten it before the means could make use of it.
        bent = _descend(_bent(weights[some], sample), sample, (_L, *range(_M, FORMS)), 1)[0]
        weights[some], loss[some] = _descend(bent, sample, tuple(range(FORMS)), _STEPS)
    return weights, loss
