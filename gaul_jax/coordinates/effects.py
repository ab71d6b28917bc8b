"""What a fitted `Coordinates` says about the model: which coordinates scale which."""

import collections 

import numpy as np

from gaul_jax.coordinates.maps import Coordinates

_NOTABLE = 0.05  # the change in a member's log-scale, for one sd of its parent


def scalings(mapping: Coordinates, x: np.ndarray) -> dict[int, list[int]]:
    """For each parent, the members whose scale follows it over the rows of `x`."""
    x, found = mapping.rotation.inverse(x) if mapping.rotation else x, collections.defaultdict(list)
    for layer in mapping.used_layers():
        hubs, _, partners, factor, _ = layer.parent_features(x)
        by_form = np.stack(layer.conditional(x)[2](0, 1)[:2], axis=1)
        by_hub = np.einsum("pfm,hfm->phm", by_form, layer.hub_slopes[:, :2])
        by_hub *= hubs.std(axis=0)[:, None]
        by_partner = np.sum(by_form * layer.partner_slopes[:2], axis=1)
        by_partner *= (factor * partners).std(axis=0)
        effects = np.abs(np.hstack([by_hub, by_partner[:, None]])).mean(axis=0)
        for row, member in np.argwhere(effects > _NOTABLE):
            parent = layer.hubs[row] if row < len(layer.hubs) else layer.partners[member]
            found[int(parent)].append(int(layer.members[member]))
    if mapping.rotation:  # an axis stands for every coordinate that it mixes
        mixes = mapping.rotation.axes != 0
        return {
            parent: np.flatnonzero(mixes[each].any(axis=0)).tolist()
            for parent, each in found.items()
        }
    return dict(found)
