"""A map from positions and gradients: its structure, a first fit, and then rounds of probes."""

import contextlib
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from gaul_jax.coordinates import hessian, probes, rotation, scales, structure
from gaul_jax.coordinates.columns import spread
from gaul_jax.coordinates.fit import Fit
from gaul_jax.coordinates.hessian import Gradients, Rows
from gaul_jax.coordinates.maps import MAX_ROTATED, Coordinates, Levels, Rotation
from gaul_jax.coordinates.scales import Curvature
from gaul_jax.core.types import AnyArray

_FOR_HESSIANS = 1500  # gradients, where several are wanted: about a window's
_ROOM = probes.COUNT * len(probes.REACHES)


class Search(NamedTuple):
    """Between two rounds. Its shapes are fixed, so that a compiled loop can carry it."""

    fit: Fit
    rotation: Rotation
    curvature: Curvature
    sums: Float[np.ndarray, "dim direction"]  # terms that the fit leaves to the metric
    centre: Float[np.ndarray, " dim"]  # of those terms
    known: Float[np.ndarray, "2 point dim"]  # rotated positions and gradients; NaN where unused
    turn: Int[AnyArray, ""]
    question: Rows  # the next probes
    wanted: Int[AnyArray, ""]  # the probes whose gradients it waits for; 0 when it is done

    @classmethod
    def blank(cls, points: int, dim: int) -> "Search":
        none, zeros, nothing = Coordinates.none(dim), np.zeros(dim), np.array(0)
        return cls(
            fit=Fit.blank(none.levels),
            rotation=none.rotation,
            curvature=Curvature(zeros, zeros),
            sums=np.zeros((dim, hessian.MAX_SUMS)),
            centre=zeros,
            known=np.full((2, points + _ROOM, dim), np.nan),
            turn=nothing,
            question=np.zeros((probes.COUNT, dim)),
            wanted=nothing,
        )

    @property
    def mapping(self) -> Coordinates:
        return Coordinates(self.fit.levels, self.rotation)

    def learn(self, first: int, x: Rows, g: Rows) -> "Search":
        """Fit again with these points from that place on, and choose the next probes."""
        image = self.rotation.forward(y := self.rotation.inverse(x))
        known, visited = self.known.copy(), self.known.shape[1] - _ROOM
        g = image.pull(g + (x - self.centre) @ self.sums @ self.sums.T)
        known[:, first : first + len(x)] = y, g
        x, g = known[:, np.isfinite(known).all(axis=(0, 2))]
        fit = self.fit.update(x, g, visited)
        rows = probes.choose(fit, known[0, :visited], self.curvature, int(self.turn))
        question = np.resize(self.rotation.forward(rows).position, self.question.shape)
        return self._replace(fit=fit, known=known, question=question, wanted=np.array(len(rows)))


def _hessians(dim: int) -> int:
    return int(np.clip(_FOR_HESSIANS // hessian.most_gradients(dim), 2, scales.POINTS))


def most_gradients(dim: int) -> int:
    """That `begin` asks for."""
    for_hessians = _hessians(dim) * (scales.HUBS + hessian.most_gradients(dim))
    return scales.GRADIENTS + for_hessians + (1 + rotation.SCALES) * (1 + min(dim, MAX_ROTATED))


def _surveyed(gradients_at: Gradients, x: Rows, g: Rows) -> Search:
    curvature, typical, points = scales.measure(x, g, gradients_at)
    raw, search = scales.are_raw(x, curvature.hubs, gradients_at), Search.blank(*x.shape)
    hessians = [hessian.measure(each, curvature.hubs) for each in points[: _hessians(x.shape[1])]]
    blocks = [rotation.block(each, curvature.is_scale) for each in hessians]
    densest, axes = np.argmax(list(map(len, blocks))), search.rotation
    point, members, sums = points[densest], blocks[densest], hessians[densest].sums
    matrix = functools.reduce(hessian.strongest, (each.matrix for each in hessians))
    if len(members):
        axes, matrix, size = rotation.fit(matrix, point, members, spread(x) * curvature.is_scale)
        curvature.leverage[members], typical[members] = 0, size
    else:
        search.sums[:, : sums.shape[1]] = sums / point.widths[:, None]
    sds = sparse.diags_array(spread(y := axes.inverse(x)) / typical)
    levels = Levels.of(*structure.eliminate(sds @ matrix @ sds, *curvature))
    levels.is_logged[levels.rank[raw]] = True
    search = search._replace(fit=Fit.about(levels, y), rotation=axes, curvature=curvature)
    return search._replace(centre=x.mean(axis=0))


def begin(gradients_at: Gradients, x: Rows, g: Rows, is_draft: bool) -> Search:
    """The structure, and a fit to these points; a draft stops there. Wild points give no map."""
    with contextlib.suppress(np.linalg.LinAlgError):
        x, g = x.astype(float), g.astype(float)
        search = _surveyed(lambda rows: gradients_at(rows).astype(float), x, g)
        return search._replace(turn=np.array(len(probes.REACHES) * is_draft)).learn(0, x, g)
    return Search.blank(*x.shape)


def refine(search: Search, gradients: Rows) -> Search:
    """Another round, from the gradients at the probes."""
    search = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, search)
    first = search.known.shape[1] - _ROOM + search.turn * probes.COUNT
    with contextlib.suppress(np.linalg.LinAlgError):
        return search._replace(turn=search.turn + 1).learn(first, search.question, gradients)
    return search._replace(wanted=np.array(0))


def find(gradients_at: Gradients, x: Rows, g: Rows, is_draft: bool = False) -> Coordinates:
    search = begin(gradients_at, x, g, is_draft)
    while search.wanted:
        search = refine(search, gradients_at(search.question))
    return search.mapping
