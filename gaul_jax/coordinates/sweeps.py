"""A map's levels in NumPy. Inside, a row is a place and a column is a point.

A point's result does not depend on the others in its batch, even in its rounding.
"""

import itertools
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from scipy import sparse

from gaul_jax.coordinates.forms import FORMS, Conditional, Member, feature, unskewed
from gaul_jax.core.points import Image

if TYPE_CHECKING:
    from gaul_jax.coordinates.maps import Levels

Table = Float[np.ndarray, "place point"]


def slices(levels: "Levels") -> list[slice]:
    """The places of each, from the top."""
    ends = np.cumsum([0, *np.bincount(levels.number)]).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


class Level:
    """Some places, none of which is a parent of another."""

    def __init__(self, levels: "Levels", places: slice) -> None:
        self.places, self.is_logged = places, levels.is_logged[places, None]
        self._kappa, self.shape = levels.kappa[places, None], levels.shape[:, places, None]
        slopes = np.moveaxis(levels.weights[1:, :, places], 0, -1).astype(np.float32)
        columns = np.broadcast_to(levels.parents[:, places].T, slopes.shape)
        is_used = slopes != 0
        rows = np.append(0, np.cumsum(is_used.sum(axis=-1)))
        entries = slopes[is_used].astype(levels.weights.dtype), columns[is_used], rows
        self._slopes = sparse.csr_array(entries, (len(rows) - 1, len(levels.order)))
        self._constants = levels.weights[0, :, places, None]

    def given(self, features: Table) -> Conditional:
        forms = (self._slopes @ features).reshape(FORMS, -1, features.shape[1])
        return Conditional.of(forms + self._constants, self._kappa)

    def straight(self, offsets: Table, given: Conditional) -> Table:
        return unskewed((offsets[self.places] - given.mean) / given.scale, self.shape)

    def on_parents(self, by_form: Float[np.ndarray, "form member point"]) -> Table:
        """The derivatives in every place's feature."""
        return self._slopes.T @ by_form.reshape(-1, by_form.shape[2])


def table(levels: "Levels", points: np.ndarray) -> Table:
    return points.reshape(-1, len(levels.order)).T[levels.order]


def _points(levels: "Levels", values: Table, like: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values[levels.rank].T, like.dtype).reshape(like.shape)


def forward(levels: "Levels", y: np.ndarray) -> Image:
    if not levels.depth:
        return Image(y, np.zeros((), y.dtype), lambda g: g, lambda g: g)
    straight, sweep = table(levels, y), []
    features, x, log_jacobians = np.zeros((3, *straight.shape), y.dtype)
    for level in (Level(levels, places) for places in slices(levels)):
        member = Member.at(straight[level.places], level.given(features), level.shape)
        features[level.places], slope = feature(member.offset, level.is_logged)
        x[level.places] = levels.centre[level.places, None] + member.offset
        log_jacobians[level.places] = np.log(member.by_y)
        sweep.append((level, member, slope))

    def carried(gradient: np.ndarray, is_pulled: bool) -> np.ndarray:
        g, by_feature = table(levels, gradient), np.zeros_like(x)
        for level, member, slope in reversed(sweep):
            own, by_children = g[level.places], slope * by_feature[level.places]
            by_x = own + by_children if is_pulled else (own - member.bend) / member.by_y
            by_feature += level.on_parents(np.stack(member.by_form(by_x)))
            own[:] = by_x * member.by_y + member.bend if is_pulled else by_x - by_children
        return _points(levels, g, gradient)

    total = np.ascontiguousarray(log_jacobians.T).sum(axis=1).reshape(y.shape[:-1])
    ways = (lambda g: carried(g, True)), (lambda g: carried(g, False))
    return Image(_points(levels, x, y), total, *ways)


def inverse(levels: "Levels", x: np.ndarray) -> np.ndarray:
    if not levels.depth:
        return x
    offsets = table(levels, x) - levels.centre[:, None]
    features = feature(offsets, levels.is_logged[:, None])[0]
    sweep = (Level(levels, places) for places in slices(levels))
    y = np.concatenate([level.straight(offsets, level.given(features)) for level in sweep])
    return _points(levels, y, x)
