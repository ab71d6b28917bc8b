"""The weights of a map whose structure is known, from the lowest level up."""

import functools
from typing import NamedTuple

import numpy as np

from gaul_jax.coordinates import fisher, skew, sweeps
from gaul_jax.coordinates.columns import median, spread
from gaul_jax.coordinates.forms import FORMS, Member, feature
from gaul_jax.coordinates.hessian import Rows
from gaul_jax.coordinates.maps import Levels
from gaul_jax.core import cores

_MEMBERS_AT_ONCE = 64  # enough to outweigh NumPy's overhead, and few enough for the cache
_HUGE = 1e12  # in standard units; its square is finite in float32


class Fit:
    """It goes on from its last weights as points are added. The first ones set its units."""

    def __init__(self, blank: Levels, x: Rows) -> None:
        values, is_logged = sweeps.table(blank, x), blank.is_logged
        self._middle, self._unit = median(values.T), spread(values.T)
        blank.centre[:] = np.where(is_logged, 0, self._middle)
        features = feature(values - blank.centre[:, None], is_logged[:, None])[0].T
        self._feature_middle, self._feature_unit = median(features), spread(features)
        self.levels, self._solved = blank, {}

    def update(self, x: Rows, g: Rows, worth: np.ndarray) -> Levels:
        self._worth = worth.astype(np.float32)
        levels = self.levels
        offsets = sweeps.table(levels, x) - levels.centre[:, None]
        features, slopes = feature(offsets, levels.is_logged[:, None])
        terms = ((features - self._feature_middle[:, None]) / self._feature_unit[:, None]).astype(np.float32)
        by_x = sweeps.table(levels, g)
        for places in reversed(sweeps.slices(levels)):
            starts = range(places.start, places.stop, _MEMBERS_AT_ONCE)
            shares = [slice(i, min(i + _MEMBERS_AT_ONCE, places.stop)) for i in starts]
            task = functools.partial(self._solve, offsets, features, terms, by_x)
            by_form = np.concatenate(cores.map_threads(task, shares), axis=1)
            by_x += slopes * sweeps.Level(levels, places).on_parents(by_form)
        return levels

    def _solve(self, offsets, features, terms, by_x, places):
        with np.errstate(all="ignore"):
            return self._solve_(offsets, features, terms, by_x, places)

    def _solve_(
        self, offsets: np.ndarray, features: np.ndarray, terms: np.ndarray, by_x: np.ndarray, places: slice
    ) -> np.ndarray:
        """Write these members into the map. Gives the derivatives in their forms."""
        levels, unit = self.levels, self._unit[places, None]
        is_parent = levels.parents[:, places] != np.arange(places.start, places.stop)
        count = is_parent.sum(axis=0).max()
        parents, is_parent = levels.parents[:count, places], is_parent[:count]
        shift = (self._middle - levels.centre)[places, None]
        x, g = (
            np.clip(np.nan_to_num(a), -_HUGE, _HUGE).astype(np.float32)
            for a in ((offsets[places] - shift) / unit, by_x[places] * unit)
        )
        known = np.ones((len(x), 1 + count, x.shape[1]), np.float32)
        np.multiply(terms[parents.T], is_parent.T[..., None], out=known[:, 1:])
        sample = fisher.Sample(x, g, known, self._feature_unit[parents.T], self._worth)
        if places.start not in self._solved:
            self._solved[places.start] = fisher.first_guess(sample), np.zeros(len(x))
        weights, loss = self._solved[places.start]
        weights, _ = self._solved[places.start] = fisher.improve(weights, sample, loss)

        raw = weights[:, :-1].reshape(len(x), FORMS, -1).T.copy()
        raw[1:] *= (is_parent / self._feature_unit[parents])[:, None]
        raw[:, 2:] *= unit.T
        raw[1:] = raw[1:].astype(np.float32)
        raw[0] -= np.sum(raw[1:] * self._feature_middle[parents][:, None], axis=0)
        raw[0, 0] += np.log(unit[:, 0])
        raw[0, 2] += shift[:, 0]
        levels.weights[: 1 + count, :, places], levels.kappa[places] = raw, weights[:, -1]

        level = sweeps.Level(levels, places)
        given = level.given(features)
        u = (offsets[places] - given.mean) / given.scale
        levels.shape[:, places] = skew.fit(u.T, (by_x[places] * given.scale).T)
        return np.stack(given.by_form(by_x[places], by_x[places] * given.scale * u + 1))
