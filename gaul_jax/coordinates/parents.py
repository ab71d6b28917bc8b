"""Which coordinates the others hang on: a few hubs that all share, and a partner for each."""

import functools
from collections.abc import Callable

import numpy as np

from gaul_jax.coordinates import couplings, partners
from gaul_jax.coordinates.columns import pull, stiffness, unit, without
from gaul_jax.coordinates.roles import NOBODY, Roles

MAX_HUBS = 8  # a fit takes time as their square
_MAX_SCALES = 6  # among them, which leaves room for an intercept and a slope
_MAX_MEANS = 2  # of one scale: an intercept and a slope. More that stand out alike are partners.
_FOLLOWING = 0.06  # the least sum of squared correlations that makes a scale
_OVER_CHANCE = 3.0  # and its least ratio to the usual coordinate's, which is chance
_LEVER = 3.0  # the leverage that bears out a scale; a coordinate's own skew gives about 1
_PARTNERS_LEVER = 0.15  # on the partners alone, where a member has half of that at most
_LONG_TAIL = 0.8  # a skewness; the log of a half-normal has 1.5
# The chiefs' leverage on one hub, above which its tail is their doing: a mean's is 0.4 or more.
_OWN_TAIL = 0.3
_OWN_LEVER = 0.5  # half of what a log-scale has from its own skew
_NECK = 4.0  # a growth that bears out a scale: twice that of a mean's linear force
_SHARED = 0.25  # of the coordinates; a partner of more is a hub, with which a fit is quicker
_WITNESSES = 256  # members enough to show a hub, in time linear in dimension


def _scales(x: np.ndarray, g: np.ndarray, known: list[int], weight: np.ndarray) -> list[int]:
    """Add to `known` the coordinates that several others' stiffness follows, one at a time."""
    witnesses = np.arange(0, x.shape[1], -(-x.shape[1] // _WITNESSES))
    found, x, effects = list(known), unit(x), unit(stiffness(x[:, witnesses], g[:, witnesses]))
    while len(found) < min(_MAX_SCALES, x.shape[1] // 2):
        # Hubs often trade off, and one shows only once the others are held fixed.
        follows = (unit(without(x, x[:, found])).T @ without(effects, x[:, found])) ** 2
        follows[witnesses, np.arange(len(witnesses))] = follows[:, np.isin(witnesses, found)] = 0
        following = follows.sum(axis=1) - follows.max(axis=1)  # one alone makes a partner
        following[found] = 0
        least, following = _FOLLOWING + _OVER_CHANCE * np.median(following), weight * following
        if following.max() < least:
            break
        found.append(int(np.argmax(following)))
    return found


def _still_scales(
    earlier: np.ndarray, leverage: np.ndarray, leverage_on: Callable[[int], np.ndarray]
) -> list[int]:
    """Those scales of the layer before whose widths follow themselves more than this one's chief.

    Any other is a member of that chief, and as a scale would be left in its funnel.
    """
    chief = int(np.argmax(leverage))
    # A heavy tail gives leverage too, but only on itself.
    if not np.any(earlier != chief) or leverage[chief] - leverage_on(chief)[chief] < _LEVER:
        return earlier.tolist()
    return [i for i in earlier.tolist() if leverage_on(i)[i] >= leverage_on(i)[chief]]


def _with_long_tails(
    x: np.ndarray, chiefs: list[int], hubs: np.ndarray, leverage_on: Callable[[int], np.ndarray]
) -> list[int]:
    """Add to `chiefs` the `hubs` with a long tail of their own, which no parent would make normal.

    If that leaves no member, the shortest tail hangs on the others.
    """
    if not len(hubs):
        return chiefs
    skewness = np.sqrt(len(x)) * np.abs(np.sum(unit(x) ** 3, axis=0))
    long = [i for i in hubs[np.argsort(-skewness[hubs])].tolist() if skewness[i] > _LONG_TAIL]
    own = [i for i in long if i not in chiefs and leverage_on(i)[chiefs].max() < _OWN_TAIL]
    found = [*chiefs, *own][:_MAX_SCALES]
    if len(found) == x.shape[1]:
        found.remove(int(np.argmin(skewness)))
    return found


def _with_necks(
    chiefs: list[int], leverage: np.ndarray, growth_of: Callable[..., np.ndarray]
) -> list[int]:
    """Add to `chiefs` the scales of small groups, which hardly show where the chains have been."""
    others = np.setdiff1d(np.arange(len(leverage)), chiefs)
    tried = others[np.argsort(-leverage[others])][:MAX_HUBS]
    tried, room = tried[leverage[tried] > _OWN_LEVER], min(_MAX_SCALES, len(leverage) // 2)
    if not len(tried) or len(chiefs) >= room:
        return chiefs
    growth = growth_of(tried, others)
    order = np.argsort(-growth)
    return [*chiefs, *tried[order][growth[order] > _NECK].tolist()][:room]


def _view(
    responses_of: Callable[..., couplings.Responses], free: np.ndarray, usual: np.ndarray
) -> couplings.View:
    """By places in `free`. Responses cost gradients, so none is asked for twice."""
    cached = functools.cache(lambda some: responses_of(free[list(some)], usual=usual))
    return lambda some: cached(tuple(some))


def _means(
    responses_of: Callable[..., couplings.Responses], scales: np.ndarray, rest: np.ndarray
) -> list[int]:
    """Those of the `rest` that stand out in the neck of one among several scales.

    The mean of a small group shows nowhere else, or would pass for a partner of its members.
    """
    necks = scales if len(scales) > 1 else ()
    views = (functools.partial(responses_of, usual=scales, neck=scale) for scale in necks)
    return [i for view in views for i in couplings.hubs(view, rest, _MAX_MEANS).tolist()]


def find(
    x: np.ndarray,
    g: np.ndarray,
    free: np.ndarray,
    before: Roles,
    leverage_on: Callable[[np.ndarray], np.ndarray],
    responses_of: Callable[..., couplings.Responses],
    growth_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Roles:
    """Among two or more `free` coordinates, which are the parents of the layer `before`.

    Its hubs stay hubs while there are partners, which hang on them too.
    """
    x, g, is_upper = x[:, free], g[:, free], before is not NOBODY
    leverage = leverage_on(free)[free]
    on_one = functools.cache(lambda i: leverage_on(free[[i]])[free])
    inherited = _still_scales(np.searchsorted(free, before.scales), leverage, on_one)
    chiefs = inherited[:1]
    # Leverage is nearly free of noise, but partners have some too, so it picks only the chief.
    if leverage.max() > _LEVER and len(chiefs) + 1 < len(free):
        chiefs = list(dict.fromkeys([*chiefs, int(np.argmax(leverage))]))
    earlier = np.searchsorted(free, before.hubs)
    # Among partners or many hubs, a mean's tail may be the doing of a scale that was not found.
    rivals = earlier if len(free) <= _MAX_SCALES else earlier[leverage[earlier] > _OWN_LEVER]
    chiefs = _with_long_tails(x, chiefs, rivals, on_one)
    weight = np.minimum(leverage / _LEVER, 1)
    weight[local := partners.in_arrays(partners.by_stiffness(x, g, chiefs))] = 0
    suspects = np.where(weight > 0, leverage, 0)
    chiefs = _with_necks(chiefs, suspects, lambda i, others: growth_of(free[i], free[others]))
    found = _scales(x, g, chiefs, weight)
    scales = found or [int(np.argmax(np.sum(pull(x, g) ** 2, axis=0)))]
    most = MAX_HUBS if found else MAX_HUBS - 1  # a square takes a hub's place
    all_scales = list(dict.fromkeys([*scales, *inherited]))
    known = list(dict.fromkeys([*all_scales, *earlier.tolist()]))
    hubs = next(each for each in (known, all_scales, scales) if len(each) < len(free))[:most]
    scales = [i for i in all_scales if i in hubs]
    rest = np.setdiff1d(np.arange(len(free)), hubs)
    # A neck shows what members share through their prior, and hides what they do through the data.
    views = [_view(responses_of, free, usual) for usual in (free[:0], free[scales])]
    shown = np.concatenate([couplings.hubs(view, rest, MAX_HUBS) for view in views])
    swaying = np.array(list(dict.fromkeys(shown)), int)
    for view in views if len(swaying) else ():
        local = np.union1d(local, rest[partners.of_groups(view(rest), _SHARED * len(free))])
    means = [] if is_upper else _means(responses_of, free[scales], rest)
    more = list(dict.fromkeys([*means, *swaying[~np.isin(swaying, local)].tolist()]))
    more = more[: most - len(hubs)]
    scales, hubs = scales + [i for i in more if leverage[i] > _LEVER], hubs + more
    pairs = partners.by_stiffness(x, g, hubs)
    options = [partners.by_coupling(pairs, hubs, view, is_upper) for view in views]
    pairs, roots = max(options, key=lambda option: np.sum(option[0] >= 0))
    shared = np.flatnonzero(np.bincount(pairs[pairs >= 0]) > _SHARED * len(free))
    hubs = [*hubs, *shared.tolist()][:most]
    pairs[np.isin(pairs, hubs)] = -1
    members = np.setdiff1d(np.arange(len(free)), [*hubs, *pairs, *roots])
    alone = members[pairs[members] < 0]
    if 0 < len(alone) < len(members) and len(hubs) < most:
        # The partners' own scale must go up with them, however little the members show of it.
        leverage = leverage_on(free[pairs[pairs >= 0]])[free[alone]]
        if leverage.max() > _PARTNERS_LEVER:
            scale = int(alone[np.argmax(leverage)])
            scales, hubs, members = [*scales, scale], [*hubs, scale], members[members != scale]
    members = members[np.argsort(pairs[members] >= 0, kind="stable")]
    own = np.where(pairs[members] < 0, -1, free[pairs[members]])
    return Roles(free[scales], free[hubs], free[members], own, not found, is_upper)
