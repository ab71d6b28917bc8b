"""The weights of a map whose structure is known, from the lowest level up."""

import copy
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gaul_jax.coordinates import fisher, skew, sweeps
from gaul_jax.coordinates.columns import median, spread
from gaul_jax.coordinates.forms import feature
from gaul_jax.coordinates.hessian import Rows
from gaul_jax.coordinates.maps import Levels
from gaul_jax.coordinates.sweeps import Table
from gaul_jax.core import cores

_TRUSTED = 2  # times the usual misfit of the lower levels, at a probe that may inform a skew
_MEMBERS_AT_ONCE = 64  # enough to outweigh NumPy's overhead, and few enough for the cache


class Units(NamedTuple):
    middle: Float[np.ndarray, " place"]
    size: Float[np.ndarray, " place"]

    @classmethod
    def of(cls, values: Table) -> "Units":
        return cls(median(values.T), spread(values.T))


class _Tables(NamedTuple):
    offsets: Table  # x − centre
    features: Table
    terms: Table  # the features in standard units
    misfit: Table  # of each member that is done
    by_x: Table  # the gradient, with the lower levels held in their own coordinates


class Fit(NamedTuple):
    """It goes on from its last weights as points are added. The first ones set its units."""

    levels: Levels
    units: Units
    feature_units: Units
    standard: Float[np.ndarray, "place form term"]  # the weights in those units
    shift: Float[np.ndarray, " place"]  # `fisher`'s c, which the map has in its skew
    loss: Float[np.ndarray, " place"]  # NaN before the first fit

    @classmethod
    def blank(cls, levels: Levels) -> "Fit":
        ones = np.ones(len(levels.order))
        return cls(
            levels,
            Units(ones, ones),
            Units(ones, ones),
            0 * levels.weights.T,
            0 * ones,
            np.nan * ones,
        )

    @classmethod
    def about(cls, levels: Levels, x: Rows) -> "Fit":
        units = Units.of(values := sweeps.table(levels, x))
        levels = levels._replace(centre=np.where(levels.is_logged, 0, units.middle))
        features = feature(values - levels.centre[:, None], levels.is_logged[:, None])[0]
        return cls.blank(levels)._replace(units=units, feature_units=Units.of(features))

    @property
    def without_skew(self) -> Levels:
        shape = np.outer([1, 0, 0, 0], self.shift) + np.array([[0], [1], [0], [0]])
        return self.levels._replace(shape=shape)

    def update(self, x: Rows, g: Rows, visited: int) -> "Fit":
        """The chains have `visited` the first points, and the others are probes."""
        new, (middle, size) = copy.deepcopy(self), self.feature_units
        levels = new.levels
        offsets = sweeps.table(levels, x) - levels.centre[:, None]
        features, slopes = feature(offsets, levels.is_logged[:, None])
        terms = ((features - middle[:, None]) / size[:, None]).astype(np.float32)
        tables = _Tables(offsets, features, terms, 0 * offsets, sweeps.table(levels, g))
        for places in reversed(sweeps.slices(levels)):
            starts = range(places.start, places.stop, _MEMBERS_AT_ONCE)
            shares = [slice(i, min(i + _MEMBERS_AT_ONCE, places.stop)) for i in starts]
            below = tables.misfit[places.stop :].sum(axis=0)
            is_trusted = below <= _TRUSTED * below[:visited].mean() + 1
            is_trusted[:visited] = True
            task = functools.partial(new._solve, tables, visited, is_trusted)
            by_form = cores.map_threads(task, shares)
            tables.by_x[:] += slopes * sweeps.Level(levels, places).on_parents(np.hstack(by_form))
        return new

    def _solve(
        self, tables: _Tables, visited: int, is_trusted: np.ndarray, places: slice
    ) -> np.ndarray:
        """Write these members into the map. Gives the derivatives in their forms."""
        levels, unit = self.levels, self.units.size[places, None]
        offsets, by_x = tables.offsets[places], tables.by_x[places]
        is_parent = levels.parents[:, places] != np.arange(places.start, places.stop)
        terms = 1 + is_parent.sum(axis=0).max()
        parents, is_parent = levels.parents[: terms - 1, places], is_parent[: terms - 1]
        shift = (self.units.middle[places] - levels.centre[places])[:, None]
        middles, sizes = (each[parents] for each in self.feature_units)

        known = np.ones((len(unit), terms, offsets.shape[1]), np.float32)
        np.multiply(tables.terms[parents.T], is_parent.T[..., None], out=known[:, 1:])
        x, g = fisher.bounded((offsets - shift) / unit), fisher.bounded(by_x * unit)
        sample = fisher.Sample(x, g, known, sizes.T, visited)
        standard, loss = self.standard[places, :, :terms], self.loss[places]
        weights = np.column_stack(
            [standard.reshape(len(x), -1), self.shift[places], levels.kappa[places]]
        )
        weights, loss[:] = fisher.improve(weights, sample, loss)
        standard[:] = weights[:, :-2].reshape(standard.shape)
        self.shift[places], levels.kappa[places] = weights[:, -2:].T

        raw = standard.T.copy()
        raw[1:] *= (is_parent / sizes)[:, None]
        raw[:, 2:] *= unit.T
        raw[1:] = raw[1:].astype(np.float32)
        raw[0] -= np.sum(raw[1:] * middles[:, None], axis=0)
        raw[0, 0] += np.log(unit[:, 0])
        raw[0, 2] += shift[:, 0]
        levels.weights[:terms, :, places] = raw

        given = sweeps.Level(levels, places).given(tables.features)
        u, by_u = (offsets - given.mean) / given.scale, by_x * given.scale
        y = u - self.shift[places, None]
        levels.shape[:, places] = skew.fit(y.T[is_trusted], by_u.T[is_trusted])
        levels.shape[0, places] += self.shift[places]
        tables.misfit[places] = np.log1p((y + by_u) ** 2)
        return np.stack(given.by_form(by_x, by_u * u + 1))
