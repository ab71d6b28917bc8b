"""The parent that a member has for itself: one that sets its scale, or else its mean.

`pairs` holds each coordinate's partner, or −1. No partner has a partner.
"""

import numpy as np

from gaul_jax.coordinates import couplings
from gaul_jax.coordinates.columns import spread, stiffness, unit, without
from gaul_jax.coordinates.couplings import Couplings, Responses, View

_MAX_DIM = 2048  # both searches take time as the square
_PARTNER, _PARTNER_SDS = 0.3, 5.0  # the least correlation, and in sds of those that are chance
_NEIGHBOURS = 6  # on each side
_ROWS = 128  # of correlations, which give the size of chance to 1%; to sort them all is slow
_SOLE = 0.8  # the share that makes a coupling the only one; chance gives up to 0.4
_LOOSE = 1e-6  # a sum of squared couplings, over a squared stiffness, that is only rounding
_BOUND = 0.3  # the least sum of strengths over a partner's members; less slows no chain


def by_stiffness(x: np.ndarray, g: np.ndarray, hubs: list[int]) -> np.ndarray:
    """For each coordinate, the one that its stiffness follows once the hubs are fixed."""
    pairs = np.full(x.shape[1], -1)
    if x.shape[1] > _MAX_DIM:
        return pairs
    causes, effects = (without(unit(a), unit(x[:, hubs])) for a in (x, stiffness(x, g)))
    follows = unit(causes).T @ unit(effects)
    np.fill_diagonal(follows, 0)
    follows[hubs], follows[:, hubs] = 0, 0
    # Arrays of partners are indexed alike, so neighbours along a diagonal bear each other out.
    # That also pairs a member whose data hide its scale until, rarely, the scale is small.
    shifts = range(-_NEIGHBOURS, _NEIGHBOURS + 1)
    pooled = sum((np.roll(follows, (n, n), (0, 1)) for n in shifts), 0 * follows)
    chance, pooled_chance = (spread(a[:: -(-len(a) // _ROWS)].ravel()) for a in (follows, pooled))
    own = np.abs(follows) / max(chance, _PARTNER / _PARTNER_SDS)
    support = (follows != 0) * np.abs(pooled) / pooled_chance
    follows = (np.maximum(own, support) > _PARTNER_SDS) * (own + support)
    best, strength = follows.argmax(axis=0), follows.max(axis=0)
    for member in np.argsort(-strength)[: np.count_nonzero(strength)]:
        if pairs[best[member]] < 0 and member not in pairs:
            pairs[member] = best[member]
    return pairs


def in_arrays(pairs: np.ndarray) -> np.ndarray:
    """Both halves of each pair that is one of many, all as far apart."""
    members = np.flatnonzero(pairs >= 0)
    _, kind, counts = np.unique(members - pairs[members], return_inverse=True, return_counts=True)
    members = members[counts[kind] > _NEIGHBOURS]
    return np.union1d(members, pairs[members])


def _stems(found: Couplings, least: float) -> np.ndarray:
    """For each leaf of the graph, the one coordinate that it is coupled to; for the rest, −1."""
    best, is_leaf, index = found.best, found.share > _SOLE, np.arange(len(found.best))
    is_leaf &= ~(is_leaf[best] & (best > index))  # of two that have only each other, the later
    is_leaf &= np.bincount(best, found.strength * is_leaf, len(best))[best] > least
    return np.where(is_leaf & ~is_leaf[best], best, -1)


def of_groups(seen: Responses, most: float) -> np.ndarray:
    """Those coupled mainly to at `most` leaves of their own, as a school is to its classes."""
    if len(seen.sds) > _MAX_DIM:
        return np.zeros(0, int)
    stems = _stems(found := couplings.among(seen), _BOUND)
    leaves = np.flatnonzero(stems >= 0)
    own = np.bincount(stems[leaves], found.slope[leaves] ** 2, len(stems))
    is_small = np.bincount(stems[leaves], minlength=len(stems)) <= most
    return np.flatnonzero(is_small & (own > found.total / 2))


def _above(groups: np.ndarray, rest: np.ndarray, view: View) -> np.ndarray:
    """Those of the `rest` that several `groups` hang on, and so on to the top."""
    if len(groups) < 2:
        return groups[:0]
    stems = _stems(couplings.among(view(rest)), 0)[np.isin(rest, groups)]
    found = rest[np.bincount(stems[stems >= 0], minlength=len(rest)) > 1]
    return np.union1d(found, _above(found, np.setdiff1d(rest, groups), view))


def by_coupling(
    pairs: np.ndarray, hubs: list[int], view: View, is_upper: bool
) -> tuple[np.ndarray, np.ndarray]:
    """More pairs, such as a class and its school; and all that the schools in turn hang on."""
    some = np.setdiff1d(np.arange(len(pairs)), hubs)
    if not 1 < len(some) <= _MAX_DIM:
        return pairs, some[:0]
    pairs, found = pairs.copy(), couplings.among(view(some))
    # By chance, a stiffness may follow anything. But nothing pulls on these.
    loose = some[found.total < _LOOSE * found.own**2]
    pairs[np.isin(pairs, loose)] = pairs[loose] = -1
    # Among parents, even a weak coupling may be a curved ridge that holds back all their members.
    stems = _stems(found, 0 if is_upper else _BOUND)
    # One leaf may be its stem's scale. Several are its members, whatever their stiffness follows.
    is_shared = (stems >= 0) & (np.bincount(stems[stems >= 0], minlength=len(some))[stems] > 1)
    sure = some[is_shared]
    pairs[np.isin(pairs, sure)] = pairs[sure] = pairs[some[stems[is_shared]]] = -1
    is_new = (stems >= 0) & ~np.isin(some, pairs) & (pairs[some] < 0) & (pairs[some[stems]] < 0)
    if not is_new.any():
        return pairs, some[:0]
    pairs[some[is_new]] = some[stems[is_new]]
    roots = _above(np.unique(pairs[some[is_new]]), some[~is_new], view)
    pairs[roots] = -1
    return pairs, roots
