"""A map from positions and gradients: structure, then fit, then probes of the tails."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from gaul_jax.coordinates import hessian, rotation, scales, structure
from gaul_jax.coordinates.columns import median, spread, standard
from gaul_jax.coordinates.fit import Fit
from gaul_jax.coordinates.hessian import Gradients, Rows
from gaul_jax.coordinates.maps import MAX_ROTATED, Coordinates, Levels, Rotation

_HUBS, _HUB = 16, 0.5  # the most coordinates that are measured on their own, and the least leverage
DEBUG = 0


def most_gradients(dim: int) -> int:
    return scales.GRADIENTS + hessian.nudges(dim) + 2 * (_HUBS + min(dim, MAX_ROTATED)) + 32


def survey(x: Rows, g: Rows, gradients_at: Gradients) -> tuple[Coordinates, scales.Curvature, np.ndarray]:
    """A map with its structure and no weights yet."""
    (curvature, point), dim = scales.measure(x, g, gradients_at), x.shape[1]
    hubs = np.argsort(-curvature.leverage)[:_HUBS]
    hubs = hubs[curvature.leverage[hubs] > _HUB]
    found = hessian.measure(point, hubs)
    axes, matrix, widths = Rotation.none(dim), found.matrix, point.widths
    is_scale = np.isin(np.arange(dim), [*hubs, *np.flatnonzero(curvature.bend > 0.3)])
    if len(members := rotation.block(found, is_scale)):
        shift = spread(x) * (np.arange(dim) == np.argmax(curvature.leverage))
        axes, matrix, widths = rotation.fit(found, point, members, shift)
        curvature.leverage[members] = 0
    sums = found.sums[:, : 0 if len(members) else None] / point.widths[:, None]
    sds = sparse.diags_array(spread(axes.inverse(x)) / widths)
    blank = Levels.of(*structure.eliminate(sds @ matrix @ sds, *curvature))
    blank.is_logged[blank.rank[scales.are_raw(x, hubs, gradients_at)]] = True
    return Coordinates(blank, axes), curvature, sums


def find(x: Rows, g: Rows, gradients_at: Gradients) -> Coordinates:
    blank, curvature, sums = survey(x, g, gradients_at)
    centre = x.mean(axis=0)

    def rotated(x: Rows, g: Rows) -> tuple[Rows, Rows]:
        image = blank.rotation.forward(y := blank.rotation.inverse(x))
        return y, image.pull(g + (x - centre) @ sums @ sums.T)

    known = np.stack(rotated(x, g))
    fit = Fit(blank.levels, known[0])
    levels = fit.update(*known, np.ones(len(x)))
    for turn in range(len(scales.REACHES)):
        if not len(rows := scales.probes(levels, known[0, : len(x)], curvature, turn)):
            break
        rows = blank.rotation.forward(rows).position
        new = np.stack(rotated(rows, gradients_at(rows)))
        known = np.hstack([known, new[:, np.isfinite(new).all(axis=(0, 2))]])
        levels = fit.update(*known, np.ones(known.shape[1]))
    return blank._replace(levels=levels)
