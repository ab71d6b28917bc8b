"""Which coordinates the others hang on: a few hubs that all share, and a partner for each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MAX_HUBS = 8  # a fit takes time as their square
_MAX_SCALES = 4  # among them, so that means have room too
_FLOOR = 0.1  # under a squared standard value, whose logarithm would otherwise be mostly noise
_FOLLOWING = 0.06  # the least sum of squared correlations that makes a hub
_OVER_CHANCE = 3.0  # and its least ratio to the usual coordinate's, which is chance
_LEVER = 3.0  # the leverage that bears out a scale; a coordinate's own skew gives about 1
_PARTNERS_LEVER = 1.0  # on the partners alone, to which its own skew adds nothing
_PARTNER, _PARTNER_SDS = 0.3, 5.0  # the least correlation, and in sds of those that are chance
_NEIGHBOURS = 6  # on each side
_WITNESSES = 256  # members enough to show a hub, in time linear in dimension
_MAX_PAIRED_DIM = 2048  # the search for partners takes time as the square
_QUARTILES = 1.349  # of a standard normal, apart
_TAMED = 2.0  # sds, at which a value levels off, so that a funnel's extremes do not rule


class Roles(NamedTuple):
    """Indices of coordinates."""

    scales: np.ndarray  # the chief first
    hubs: np.ndarray  # the scales and the means, the chief first
    members: np.ndarray  # those with no partner first
    partners: np.ndarray  # for each member, or −1
    is_ridge: bool = False  # no true scale was found, so the chief may bend the means instead


NOBODY = Roles(*np.zeros((4, 0), int))


def spread(values: np.ndarray) -> np.ndarray:
    """An sd that a funnel's rare extremes do not inflate."""
    ordered = np.sort(values, axis=0)
    low, high = ordered[len(values) // 4], ordered[3 * len(values) // 4]
    return np.where(high > low, (high - low) / _QUARTILES, 1)


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - np.median(values, axis=0)) / spread(values)


def _unit(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=0)
    return np.nan_to_num(centred / np.linalg.norm(centred, axis=0))


def pull(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """What others add to each gradient. A column's squares sum to their share of its variance."""
    x, g = (_unit(np.tanh(_standard(a) / _TAMED)) for a in (x, g))
    return g - x * np.sum(x * g, axis=0)


def stiffness(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Twice the log of each coordinate's precision at each point, but for noise and a constant."""
    return np.log((_standard(g) ** 2 + _FLOOR) / (_standard(x) ** 2 + _FLOOR))


def _without(columns: np.ndarray, causes: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(causes)[0]
    return columns - basis @ (basis.T @ columns)


def _leaders(
    x: np.ndarray, effects: np.ndarray, known: list[int], most: int, weight: Any = 1
) -> list[int]:
    """Add to `known` the coordinates that several others' effects follow, one at a time."""
    witnesses = np.arange(0, x.shape[1], -(-x.shape[1] // _WITNESSES))
    found, x, effects = list(known), _unit(x), effects[:, witnesses]
    while len(found) < min(most, x.shape[1] // 2):
        # Hubs often trade off, and one shows only once the others are held fixed.
        follows = (_unit(_without(x, x[:, found])).T @ _without(effects, x[:, found])) ** 2
        follows[witnesses, np.arange(len(witnesses))] = follows[:, np.isin(witnesses, found)] = 0
        following = follows.sum(axis=1) - follows.max(axis=1)  # one alone makes a partner
        following[found] = 0
        least, following = _FOLLOWING + _OVER_CHANCE * np.median(following), weight * following
        if following.max() < least:
            break
        found.append(int(np.argmax(following)))
    return found


def _scales(x: np.ndarray, g: np.ndarray, known: list[int], leverage: np.ndarray) -> list[int]:
    """Leverage is nearly free of noise, but partners have some too, so it picks only the chief."""
    if leverage.max() > _LEVER and len(known) + 1 < len(leverage):
        known = list(dict.fromkeys([*known, int(np.argmax(leverage))]))
    weight = np.minimum(leverage / _LEVER, 1)
    return _leaders(x, _unit(stiffness(x, g)), known, _MAX_SCALES, weight)


def _partners(x: np.ndarray, g: np.ndarray, hubs: list[int]) -> np.ndarray:
    """For each coordinate, the one that its stiffness follows once the hubs are fixed, or −1."""
    partners = np.full(x.shape[1], -1)
    if x.shape[1] > _MAX_PAIRED_DIM:
        return partners
    causes, effects = (_without(_unit(a), _unit(x[:, hubs])) for a in (x, stiffness(x, g)))
    follows = _unit(causes).T @ _unit(effects)
    np.fill_diagonal(follows, 0)
    follows[hubs], follows[:, hubs] = 0, 0
    # Arrays of partners are indexed alike, so neighbours along a diagonal bear each other out.
    shifts = range(-_NEIGHBOURS, _NEIGHBOURS + 1)
    pooled = sum((np.roll(follows, (n, n), (0, 1)) for n in shifts), 0 * follows)
    own = np.abs(follows) / max(spread(follows.ravel()), _PARTNER / _PARTNER_SDS)
    # That also pairs a member whose data hide its scale until, rarely, the scale is small.
    support = (follows != 0) * np.abs(pooled) / spread(pooled.ravel())
    follows = (np.maximum(own, support) > _PARTNER_SDS) * (own + support)
    best, strength = follows.argmax(axis=0), follows.max(axis=0)
    for member in np.argsort(-strength)[: np.count_nonzero(strength)]:
        if partners[best[member]] < 0 and member not in partners:
            partners[member] = best[member]
    return partners


def find(
    x: np.ndarray,
    g: np.ndarray,
    free: np.ndarray,
    before: Roles,
    leverage_on: Callable[[np.ndarray], np.ndarray],
) -> Roles:
    """Among two or more `free` coordinates, which are the parents of the layer `before`.

    Its chief scale stays one. Its hubs stay hubs while there are partners, which hang on them too.
    """
    x, g = x[:, free], g[:, free]
    chief = np.searchsorted(free, before.scales[:1]).tolist()
    found = _scales(x, g, chief, leverage_on(free)[free])
    scales = found or [int(np.argmax(np.sum(pull(x, g) ** 2, axis=0)))]
    known = list(dict.fromkeys([*scales, *np.searchsorted(free, before.hubs).tolist()]))
    most = MAX_HUBS if found else MAX_HUBS - 1  # a square takes a hub's place
    hubs = _leaders(x, pull(x, g), known[:most] if len(known) < len(free) else scales, most)
    pairs = _partners(x, g, hubs)
    members = np.setdiff1d(np.arange(len(free)), [*hubs, *pairs])
    alone = members[pairs[members] < 0]
    if 0 < len(alone) < len(members) and len(hubs) < most:
        # The partners' own scale must go up with them, however little the members show of it.
        leverage = leverage_on(free[pairs[pairs >= 0]])[free[alone]]
        if leverage.max() > _PARTNERS_LEVER:
            scale = int(alone[np.argmax(leverage)])
            scales, hubs, members = [*scales, scale], [*hubs, scale], members[members != scale]
    members = members[np.argsort(pairs[members] >= 0, kind="stable")]
    partners = np.where(pairs[members] < 0, -1, free[pairs[members]])
    return Roles(free[scales], free[hubs], free[members], partners, not found)
