"""What a fitted `Coordinates` says about the model: which coordinates scale which."""

import numpy as np
from jaxtyping import Int

from gaul_jax.coordinates import sweeps
from gaul_jax.coordinates.forms import feature
from gaul_jax.coordinates.hessian import Rows
from gaul_jax.coordinates.maps import Coordinates

_NOTABLE = 0.05  # the change in a member's log-scale, for one sd of its parent


def rotated(mapping: Coordinates) -> Int[np.ndarray, " member"]:
    _, members, axes, _ = mapping.rotation
    return members[np.count_nonzero(axes, axis=0) > 1]


def scalings(mapping: Coordinates, x: Rows) -> dict[int, list[int]]:
    """The members under each coordinate that most moves their scale, over the rows of `x`."""
    levels, places = mapping.levels, np.arange(mapping.dim)
    offsets = sweeps.table(levels, mapping.rotation.inverse(x)) - levels.centre[:, None]
    features = feature(offsets, levels.is_logged[:, None])[0]
    by_t = sweeps.Level(levels, slice(None)).given(features).log_scale_by_t.mean(axis=1)
    slopes = levels.weights[1:, 0] + levels.weights[1:, 1] * by_t
    effects = np.abs(slopes) * features.std(axis=1)[levels.parents]
    is_notable = effects.max(axis=0) > _NOTABLE
    members = levels.order[is_notable]
    scales = levels.order[levels.parents[effects.argmax(axis=0), places][is_notable]]
    found = {int(scale): members[scales == scale] for scale in np.unique(scales)}
    mixed = rotated(mapping)  # an axis stands for every coordinate that it mixes
    return {
        scale: np.union1d(each, mixed if np.isin(each, mixed).any() else each).tolist()
        for scale, each in found.items()
    }
