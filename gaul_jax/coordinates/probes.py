"""Points where warm-up has not been and a long run will go, such as deep in a funnel's neck.

A fit needs no equilibrium, so the gradient at any point informs it.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from gaul_jax.coordinates import skew
from gaul_jax.coordinates.columns import median, spread, standard
from gaul_jax.coordinates.couplings import Responses
from gaul_jax.coordinates.roles import Roles
from gaul_jax.core.maps import Layer

Gradients: TypeAlias = Callable[[np.ndarray], np.ndarray]  # of rows; NaN outside the support

# Each round trusts the last one's fit, and goes further. Along the scales, it goes to this change
# in a member's log-precision, or to this many of their sds. Along the partners, to this many sds.
REACHES = ((4.0, 5.0, 3.0), (10.0, 12.0, 6.0), (20.0, 30.0, 10.0))
_MEAN_REACH = 4.0  # sds; in a neck, a small error in the slope on a mean is many widths
# Times as far along a raw sd. Steps are linear in it, so any that nears its bound may land at a
# millionth of its usual value, and would diverge where the fit ends.
_RAW_REACH = 1.5
_COUNT = 28  # in a round: about one for each weight of a member
_SIDE = 0.02  # the quantile that gives a tail's length; some hundreds of points still know it
_WALL_POWER = 3  # of the ratio of the two lengths, since a wall steepens beyond what was seen
_TAIL_COUNT, _TAIL_REACH = 64, 8.0  # for a scale's own tail; and in sds
_LEVERS, _NUDGE = 24, 0.2  # pairs of points for `leverage`, and how far out, in widths
_SHIFTS, _SHIFT = 3, 4.0  # points for `growth`, and how far out, in sds
_NECK_REACH = 3.0  # sds; much further, rounding would hide the response to a nudge
_FELT = 0.2  # a force, in its usual sizes; the growth of a smaller one does not matter
_TWINS, _SLIGHT = 12, 0.005  # points for `products`; a nudge, in widths, under which ∇ is linear
_ALIKE = 0.98  # a squared correlation, which is 1 for a product; chance does not reach it
_STRAY = 0.03  # the relative error of a product's ratio; it allows for rounding in float32
_STIFF = 0.9  # a quantile of the gradient's size: in a neck, and no outlier
_LEAST_RATIO = 0.1  # a round widens a member threefold at most, since neighbours blur its curvature
_DESCENTS, _IN_PLACE = 16, 2.0  # steps at most; a squared force, over that of the true draw
_PLAUSIBLE = 6.0  # the fall in log-density to a point that a long run still meets


def features(hubs: np.ndarray, is_logged: np.ndarray) -> np.ndarray:
    return np.where(is_logged, np.log(np.abs(hubs)), hubs)


def leverage(x: np.ndarray, g: np.ndarray, free: np.ndarray, gradients_at: Gradients) -> np.ndarray:
    """How much one sd of each coordinate changes the log-precisions of the `free` ones, in sum.

    The gradient's second difference along random signs gives that for all coordinates at once.
    """
    rng, nudge = np.random.default_rng(0), np.zeros((_LEVERS, x.shape[1]))
    some = rng.integers(len(x), size=_LEVERS)
    nudge[:, free] = _NUDGE * rng.choice([-1, 1], (_LEVERS, len(free))) / spread(g[:, free])
    second = gradients_at(x[some] + nudge) + gradients_at(x[some] - nudge) - 2 * g[some]
    return np.abs(median(np.nan_to_num(second))) * spread(x) / _NUDGE**2


def growth(
    x: np.ndarray, g: np.ndarray, moved: np.ndarray, others: np.ndarray, gradients_at: Gradients
) -> np.ndarray:
    """For each one `moved`, the ratio of the force on the `others` far out to that halfway there.

    It is 2 for a mean, and more toward a neck. The largest force makes a partner, so is left out.
    """
    some, each = np.random.default_rng(0).integers(len(x), size=_SHIFTS), np.arange(len(moved))
    rows = np.tile(x[some], (len(moved), 2, 2, 1, 1))
    shifts = _SHIFT * np.outer([-1, 1], [0.5, 1])[..., None]
    rows[each, ..., moved] += spread(x[:, moved])[:, None, None, None] * shifts
    forces = (gradients_at(rows.reshape(-1, x.shape[1])).reshape(rows.shape) - g[some]) / spread(g)
    forces[each, ..., moved] = 0
    sizes = np.linalg.norm(np.sort(np.abs(forces[..., others]))[..., :-1], axis=-1)
    return np.median(np.nan_to_num(sizes[:, :, 1] / (sizes[:, :, 0] + _FELT)), axis=-1).max(axis=1)


def responses(
    x: np.ndarray,
    g: np.ndarray,
    some: np.ndarray,
    gradients_at: Gradients,
    usual: Sequence[int] = (),
    neck: int | None = None,
) -> Responses:
    """Among `some` coordinates, where the `usual` ones are mid-way; or, if none, toward a neck.

    The scale `neck` is then moved into its own: to the side on which the force on them is greater.
    """
    widths, rng = 1 / spread(g[:, some]), np.random.default_rng(0)
    if len(usual):
        point = x[np.argmin(np.sum(standard(x[:, usual]) ** 2, axis=1))]
    else:
        force = np.sum((g[:, some] * widths) ** 2, axis=1)
        point = x[np.argsort(force)[int(_STIFF * len(x))]]
    if neck is not None:
        ends = np.tile(point, (2, 1))
        ends[:, neck] += _NECK_REACH * spread(x[:, neck]) * np.array([-1, 1])
        point = ends[np.argmax(np.nansum((gradients_at(ends)[:, some] * widths) ** 2, axis=1))]

    def nudged(widths: np.ndarray, count: int) -> Responses:
        rows, signs = np.tile(point, (count, 1)), rng.choice([-1.0, 1.0], (count, len(some)))
        rows[:, some] += _SLIGHT * widths * signs
        changes = gradients_at(rows)[:, some] * widths / _SLIGHT
        return Responses(signs, changes - changes.mean(axis=0), spread(x[:, some]) / widths)

    # One that is far stiffer here than usual would seem to be all that the others are coupled to.
    signs, changes, _ = nudged(widths, _LEVERS)
    return nudged(widths / np.sqrt(np.fmax(-np.mean(signs * changes, axis=0), 1)), 2 * _LEVERS)


def products(
    x: np.ndarray, roles: Roles, is_logged: np.ndarray, centres: np.ndarray, gradients_at: Gradients
) -> np.ndarray:
    """The `powers` and `gains` of a `Layer`: 0, but for hubs that multiply the partners.

    A nudge to such a hub changes the members' gradients just as scaling the partners does. The
    ratio of the two is the same everywhere for a log-scale, and goes as 1/hub for a slope.
    """
    is_paired, count = roles.partners >= 0, len(roles.hubs)
    if not is_paired.any():
        return np.zeros((2, count))
    some = np.random.default_rng(0).integers(len(x), size=_TWINS)
    shifts, values = np.zeros((count + 1, *x[some].shape)), features(x[:, roles.hubs], is_logged)
    nudges, partners = _SLIGHT * spread(values), roles.partners[is_paired]
    for shift, hub, nudge, is_raw in zip(shifts, roles.hubs, nudges, is_logged, strict=False):
        shift[:, hub] = nudge * (x[some, hub] if is_raw else 1)
    shifts[count][:, partners] = _SLIGHT * x[np.ix_(some, partners)]
    # To both sides, since a power that is 0.5% off already bends the members in a far tail.
    moved = x[some] + np.stack([shifts, -shifts])
    forces = gradients_at(moved.reshape(-1, x.shape[1])).reshape(moved.shape)
    changes = (forces[0] - forces[1])[..., roles.members[is_paired]].T
    changes -= changes.mean(axis=0)  # what all members feel alike, a slope on the hub can hold
    shared, sizes = np.sum(changes * changes[..., -1:], axis=0), np.sum(changes**2, axis=0)
    likeness = np.nan_to_num(shared**2 / sizes / sizes[:, -1:])[:, :-1]
    ratios = (shared / sizes[:, -1:])[:, :-1] * _SLIGHT / nudges
    offsets = values[some] - centres
    power, gain = median(ratios), 1 / median(1 / ratios - offsets)
    fitted = np.stack([power + 0 * offsets, gain / (1 + gain * offsets)])
    errors = np.median(np.nan_to_num(np.abs(ratios / fitted - 1), nan=np.inf), axis=1)
    is_product = (median(likeness) > _ALIKE) & (errors == errors.min(axis=0)) & (errors < _STRAY)
    return np.where(is_product, [power, gain], 0)


def _redrawn(
    layer: Layer,
    rows: np.ndarray,
    forces: np.ndarray,
    rng: np.random.Generator,
    gradients_at: Gradients,
) -> np.ndarray:
    """Positions and gradients, with the members drawn from the normal that their curvature implies.

    At its own points, a fit that is too narrow would hardly be contradicted. And one member that
    is far out of place would pull on all those that it is coupled to. So the members go down their
    gradients, which noise has tilted, by the steps of Barzilai and Borwein (1988).
    """
    members, scale = layer.members, layer.conditional(rows)[1]
    moved, nudge = rows.copy(), scale * rng.choice([-1, 1], scale.shape)
    moved[:, members] += nudge
    ratio = (forces - gradients_at(moved))[:, members] * nudge  # of the true precision to the fit's
    sd = scale / np.sqrt(np.where(ratio > 0, np.maximum(ratio, _LEAST_RATIO), 1))
    rows, forces, noise = rows.copy(), forces.copy(), rng.standard_normal(scale.shape)
    some, pull, length = np.arange(len(rows)), sd * forces[:, members] + noise, np.ones(len(rows))
    enough = _IN_PLACE * np.maximum(np.mean(noise**2, axis=1), 1)
    for _ in range(_DESCENTS):
        rows[np.ix_(some, members)] += length[:, None] * sd[some] * pull
        forces[some] = gradients_at(rows[some])
        force = sd[some] * forces[np.ix_(some, members)]
        left = force + noise[some]
        length *= np.sum(pull**2, axis=1) / np.sum(pull * (pull - left), axis=1)
        # Not by what is left: where the sd is still too small, the tilt would lead far out.
        goes_on = (np.mean(force**2, axis=1) > enough[some]) & (length > 0)
        some, pull, length = some[goes_on], left[goes_on], length[goes_on]
        if not len(some):
            break
    return np.stack([rows, forces])


def _sides(values: np.ndarray, forces: np.ndarray, is_above: np.ndarray) -> np.ndarray:
    """1 toward each column's longer tail, and less toward its wall, beyond which no run goes.

    Chains that were stuck leave lopsided values on a normal too, so the forces must bear it out.
    """
    low, middle, high = np.quantile(values, [_SIDE, 0.5, 1 - _SIDE], axis=0)
    below, above = middle - low, high - middle
    ratio = np.where(is_above, above, below) / np.maximum(above, below)
    return np.where(skew.long_side(values, forces) == 0, 1, ratio**_WALL_POWER)


def of_members(
    layer: Layer,
    x: np.ndarray,
    pulled: np.ndarray,
    is_scale: np.ndarray,
    turn: int,
    gradients_at: Gradients,
) -> np.ndarray:
    """Positions and gradients, with the parents far out and the members where `layer` puts them.

    `pulled` are the gradients at `x`, in the straight coordinates of this layer or a like one.
    """
    count, rng = len(is_scale), np.random.default_rng(turn)
    hubs, is_logged = layer.hubs[:count], layer.is_logged[:count]
    change, scale_sds, partner_sds = REACHES[turn]
    y, others = np.split(layer.inverse(x[rng.integers(len(x), size=2 * _COUNT)]), 2)
    on_hubs = pulled[:, hubs] * np.where(is_logged, x[:, hubs], 1)

    sds = spread(values := features(x[:, hubs], is_logged))
    steepest = np.quantile(np.abs(layer.hub_slopes[:count, :2]).max(axis=1), 0.9, axis=1)
    distance = np.where(is_scale, np.minimum(change / steepest, scale_sds * sds), _MEAN_REACH * sds)
    distance *= np.where(is_logged, _RAW_REACH, 1)
    shares = rng.uniform(-1, 1, (_COUNT, count))
    far = layer.centres[:count] + distance * shares * _sides(values, on_hubs, shares > 0)
    y[:, hubs] = np.where(is_logged, np.sign(y[:, hubs]) * np.exp(far), far)
    # In rows of their own: moved with the hubs, partners reach where no fit holds.
    if len(partners := np.setdiff1d(layer.partners, hubs)):
        shifts = partner_sds * rng.uniform(-1, 1, (_COUNT, len(partners)))
        others[:, partners] = median(x[:, partners]) + shifts * spread(x[:, partners])
        y = np.vstack([y, others])

    rows = layer.forward(y).position
    forces = gradients_at(rows)
    found = np.hstack([np.stack([rows, forces]), _redrawn(layer, rows, forces, rng, gradients_at)])
    return found[:, np.isfinite(found).all(axis=(0, 2))]


def of_scales(
    x: np.ndarray, g: np.ndarray, scales: np.ndarray, gradients_at: Gradients
) -> np.ndarray:
    """Positions and gradients along one scale at a time, as far as the density stays plausible."""
    rng, count = np.random.default_rng(0), _TAIL_COUNT * len(scales)
    some, shifts = rng.integers(len(x), size=count), np.zeros((count, x.shape[1]))
    along = np.resize(scales, count)
    shifts[np.arange(count), along] = _TAIL_REACH * spread(x[:, along]) * rng.uniform(-1, 1, count)
    found = np.stack([x[some] + shifts, gradients_at(x[some] + shifts)])
    fall = -np.sum((g[some] + found[1]) / 2 * shifts, axis=1)  # by the trapezoid rule
    return found[:, np.abs(fall) < _PLAUSIBLE]
