"""One coordinate given its parents: x = m + s·u(y). The arrays are JAX's or NumPy's."""

import functools
from typing import NamedTuple

import numpy as np
from jax import lax

from gaul_jax.core.types import AnyArray

FORMS = 4  # linear functions of the parents: l, t, m₁ and m₂
_MAX_LOG = 40.0  # the square of its exponential is finite in float32
_NEWTON_STEPS = 20  # each halves a distant start, so these reach from 10⁸ widths


class Conditional(NamedTuple):
    """With w = 1/(1 + e⁻ᵗ): m = m₁ + (1 − w)·m₂, and log s = l + κ·log w.

    At κ = ½ two precisions add, as a prior's and the data's do, and w is the share of one. At
    κ = −½ two variances add, as they do for the mean of a group. At κ = 0, t only multiplies m₂.
    """

    mean: AnyArray
    scale: AnyArray
    log_w: AnyArray
    rest: AnyArray  # 1 − w
    mean_by_t: AnyArray
    log_scale_by_t: AnyArray

    @classmethod
    def of(cls, forms: AnyArray, kappa: AnyArray) -> "Conditional":
        xp, (level, t, first, second) = forms.__array_namespace__(), forms
        odds = xp.exp(xp.clip(-t, -_MAX_LOG, _MAX_LOG))
        w = 1 / (1 + odds)
        log_w, rest = xp.log(w), odds * w
        scale = xp.exp(xp.clip(level + kappa * log_w, -_MAX_LOG, _MAX_LOG))
        return cls(first + rest * second, scale, log_w, rest, -w * rest * second, kappa * rest)

    def by_form(self, by_mean: AnyArray, by_log_scale: AnyArray) -> list[AnyArray]:
        """The chain rule, from derivatives in m and log s."""
        by_t = by_mean * self.mean_by_t + by_log_scale * self.log_scale_by_t
        return [by_log_scale, by_t, by_mean, by_mean * self.rest]


def skewed(y: AnyArray, shape: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """u, its slope, and the derivative of its log slope.

    With r = √(1 + y²), u = knee + width·(y + skew·r ± tail·(r ± y)²). The first terms are Jones and
    Pewsey's sinh-arcsinh map. The last has the sign of the skew, and makes its tail exponential.
    """
    xp, (knee, width, skew, tail) = y.__array_namespace__(), shape
    square, side = 1 + y * y, xp.sign(skew)
    root = xp.sqrt(square)
    far = tail * (root + side * y) ** 2
    tilt = root + skew * y + 2 * far
    bend = (skew + 2 * far * (2 * side * root - y)) / (square * tilt)
    return knee + width * (y + skew * root + side * far), width * tilt / root, bend


def unskewed(u: AnyArray, shape: AnyArray) -> AnyArray:
    """Exact without a tail. With one, Newton's method goes on from there, and cannot overshoot.

    In NumPy, the first axis is that of the coordinates.
    """
    xp, (knee, width, skew, tail) = u.__array_namespace__(), shape
    scaled, rest = (u - knee) / width, 1 - skew**2
    y = (scaled - skew * xp.sqrt(scaled**2 + rest)) / rest

    def newton(y: AnyArray, _: object) -> AnyArray:
        found, slope, _ = skewed(y, shape)
        return y - (found - u) / slope

    if xp is not np:
        return lax.fori_loop(0, _NEWTON_STEPS, lambda i, y: newton(y, i), y)
    if (has_tail := tail.ravel() > 0).any():
        u, shape = u[has_tail], shape[:, has_tail]
        y[has_tail] = functools.reduce(newton, range(_NEWTON_STEPS), y[has_tail])
    return y


class Member(NamedTuple):
    """x − centre at some y, and the derivatives that carry a gradient between the two."""

    offset: AnyArray
    by_y: AnyArray
    bend: AnyArray  # of the log-Jacobian, in y
    by_log_scale: AnyArray
    given: Conditional

    @classmethod
    def at(cls, y: AnyArray, given: Conditional, shape: AnyArray) -> "Member":
        u, slope, bend = skewed(y, shape)
        return cls(given.mean + given.scale * u, given.scale * slope, bend, given.scale * u, given)

    def by_form(self, by_x: AnyArray) -> list[AnyArray]:
        """The derivatives of the log-density of y."""
        return self.given.by_form(by_x, by_x * self.by_log_scale + 1)


def feature(offset: AnyArray, is_logged: AnyArray) -> tuple[AnyArray, AnyArray]:
    """What a parent's children are linear in, and its slope. A logged parent has a centre of 0."""
    xp = offset.__array_namespace__()
    size = xp.where(is_logged & (offset != 0), offset, 1)
    return xp.where(is_logged, xp.log(xp.abs(size)), offset), 1 / size
