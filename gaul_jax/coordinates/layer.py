"""One `Layer`: choose the parents, fit the members, and fit them again as the tails are probed."""

from typing import NamedTuple

import numpy as np

from gaul_jax.coordinates import columns, fisher, parents, probes, skew
from gaul_jax.coordinates.probes import Gradients
from gaul_jax.coordinates.roles import Roles
from gaul_jax.core.maps import FORMS, Layer, partner_factor
from gaul_jax.core.points import straightened_gradients

# A precision goes as this power of an sd. With a partner, a member has more slopes than the probes
# pin down, and one that is a little off fails in the tails.
_POWER = 2
_MEMBERS_AT_ONCE = 128  # enough to outweigh NumPy's overhead; more are no faster
_JUST_ACROSS = 0.1  # of a scale's value; mirrored in full, a log-scale could overflow
# A probe that is this many sds out along the scales counts half. Where the forms are not exact,
# those far beyond it would set the slopes, at the cost of the bulk.
_FAR = 8.0
# The χ² that a slope must gain. An upper layer asks for less: its members pull on one another, and
# the residual that this leaves would pass for noise, and hide the slopes that rule in a neck.
_SPARSITY, _UPPER_SPARSITY = 4.0, 0.5
_EXACT = 1e-3  # a squared residual so small that a smaller one says no more for its point


def rootless(members: np.ndarray) -> Layer:
    """Members with no parents, left as they are."""
    count, hubs = len(members), np.full(parents.MAX_HUBS, members[0])
    constants, shape = np.zeros((FORMS, count)), np.zeros((4, count))
    constants[:2], shape[1] = np.log(0.5), 1
    slopes = np.zeros((len(hubs), FORMS, count)), np.zeros((FORMS, count))
    kinds = hubs < 0, hubs * 0.0, hubs < 0
    return Layer(
        members,
        members >= 0,
        hubs,
        *kinds,
        members,
        hubs * 0.0,
        hubs * 0.0,
        *slopes,
        constants,
        shape,
        np.ones(count),
    )


def _worth(misfit: np.ndarray, visited: int) -> np.ndarray:
    """A probe that most members miss lies where they are far from normal, and would distort them.

    One that they meet better than the chains' points, as in a neck, counts up to twice.
    """
    return 2 / (1 + misfit[visited:] / (np.median(misfit[:visited]) + _EXACT))


class _Family(NamedTuple):
    """Who hangs on whom, and the units in which `fisher` sees them."""

    members: np.ndarray  # those with no partner first
    partners: np.ndarray  # or −1
    signs: np.ndarray  # a member is there once for each sign that it tries
    hubs: np.ndarray
    is_scale: np.ndarray
    is_logged: np.ndarray
    degrees: np.ndarray  # of the hubs; a squared one is there twice
    centre: np.ndarray  # of each coordinate, or of a hub's feature
    unit: np.ndarray
    sparsity: float

    def improved(
        self, weights: np.ndarray | None, known: np.ndarray, visited: int, tried: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first `visited` points are the chains'; `weights` have seen the first `tried`."""
        x, g = known[0].copy(), (known[1] * self.unit).T
        x[:, self.hubs] = probes.features(x[:, self.hubs], self.is_logged)
        x = ((x - self.centre) / self.unit).T
        shared = np.vstack([np.ones(x.shape[1]), x[self.hubs] ** self.degrees[:, None]])[None]
        found = np.zeros((len(self.members), FORMS, len(self.hubs) + 2))
        losses = np.zeros(len(found))
        nearness = 1 / (1 + np.sum(x[self.hubs[self.is_scale]] ** 2, axis=0) / _FAR**2)
        nearness[:visited] = 1
        alone = int(np.sum(self.partners < 0))
        cuts = np.union1d(np.arange(0, len(found), _MEMBERS_AT_ONCE), [alone])
        # In turn: on arrays this small, threads spend their gain waiting for the interpreter.
        for some in filter(len, np.split(np.arange(len(found)), cuts)):
            z, usual = shared, np.zeros((len(some), shared.shape[1]))
            if (partners := self.partners[some])[0] >= 0:
                z = np.hstack([z.repeat(len(some), axis=0), x[partners, None]])
                usual[:, 1:] = self.unit[self.hubs] * self.is_scale
                usual = _POWER * np.column_stack([usual, self.unit[partners]])
            data = x[self.members[some]], g[self.members[some]], z, self.signs[some, None]
            place = np.s_[some, :, : z.shape[1]]
            with np.errstate(all="ignore"):
                old = fisher.first_guess(*data) if weights is None else weights[place]
                worth = nearness.copy()
                if tried > visited:
                    worth[visited:tried] *= _worth(fisher.misfit(old, *data)[:tried], visited)
                found[place], losses[some] = fisher.improve(
                    old, *data, worth, None if weights is None else usual, self.sparsity
                )
        return found, losses

    def layer(self, weights: np.ndarray, losses: np.ndarray) -> Layer:
        """With the better sign for each member."""
        tries = len(np.unique(self.signs))
        best = np.arange(0, len(losses), tries) + losses.reshape(-1, tries).argmin(axis=1)
        raw, spare = weights.T.copy(), (0, parents.MAX_HUBS - len(self.hubs))
        raw[:, 2:] *= self.unit[self.members]
        raw[0, :2] -= 2 * np.log(self.unit[self.members])
        raw[0, 2:4] += self.centre[self.members]
        partners = np.where(self.partners < 0, self.hubs[0], self.partners)
        by_hub = raw[1:-1] / (self.unit[self.hubs] ** self.degrees)[:, None, None]
        by_partner = raw[-1] / self.unit[partners]
        return (
            rootless(self.members)
            ._replace(
                hubs=np.pad(self.hubs, spare, "edge"),
                is_logged=np.pad(self.is_logged, spare),
                centres=np.pad(self.centre[self.hubs], spare),
                is_squared=np.pad(self.degrees == 2, spare),
                partners=partners,
                hub_slopes=np.pad(by_hub, (spare, (0, 0), (0, 0))),
                partner_slopes=by_partner,
                constants=raw[0] - by_partner * self.centre[partners],
                signs=self.signs,
            )
            .of(best)
        )


def _are_raw(x: np.ndarray, scales: np.ndarray, gradients_at: Gradients) -> np.ndarray:
    """Those that keep one sign, and have no density just across zero, are sds and not logs."""
    scales = scales[np.ptp(np.sign(x[:, scales]), axis=0) == 0]
    if not len(scales):
        return scales
    across = x[[0] * len(scales)]
    across[np.arange(len(scales)), scales] *= -_JUST_ACROSS
    return scales[~np.isfinite(gradients_at(across)).all(axis=1)]


def fit(x: np.ndarray, g: np.ndarray, roles: Roles, gradients_at: Gradients) -> Layer:
    """The fit sees partners times their factor, which leaves the members' gradients alone."""
    is_logged = np.isin(roles.hubs, _are_raw(x, roles.scales, gradients_at))
    centres = columns.median(probes.features(x[:, roles.hubs], is_logged))
    products = probes.products(x, roles, is_logged, centres, gradients_at)
    partners = np.unique(roles.partners[roles.partners >= 0])

    def scaled(rows: np.ndarray, sign: int) -> np.ndarray:
        rows, features = rows.copy(), probes.features(rows[:, roles.hubs], is_logged)
        rows[:, partners] *= partner_factor(features - centres, *products)[0] ** sign
        return rows

    found = _fit(scaled(x, 1), g, roles, is_logged, lambda rows: gradients_at(scaled(rows, -1)))
    powers, gains = np.pad(products, ((0, 0), (0, parents.MAX_HUBS - len(centres))))
    return found._replace(powers=powers, gains=gains)


def _fit(
    x: np.ndarray,
    g: np.ndarray,
    roles: Roles,
    is_logged: np.ndarray,
    gradients_at: Gradients,
) -> Layer:
    is_scale, values = np.isin(roles.hubs, roles.scales), x.copy()
    values[:, roles.hubs] = probes.features(x[:, roles.hubs], is_logged)
    units = columns.median(values), columns.spread(values)
    degrees = np.array([1] * len(roles.hubs) + [2] * roles.is_ridge)
    each = np.resize(np.arange(len(roles.hubs)), len(degrees))
    hubs = roles.hubs[each], is_scale[each], is_logged[each]
    # Given all else, precisions add. Variances add only once an earlier layer is integrated out.
    signs, sparsity = ([1.0, -1.0], _UPPER_SPARSITY) if roles.is_upper else ([1.0], _SPARSITY)
    who = (np.repeat(each, len(signs)) for each in (roles.members, roles.partners))
    family = _Family(
        next(who), next(who), np.tile(signs, len(roles.members)), *hubs, degrees, *units, sparsity
    )
    known = np.stack([x, g])
    weights, losses = family.improved(None, known, len(x), 0)
    pulled = straightened_gradients(family.layer(weights, losses), x, g)[1]
    for turn in range(len(probes.REACHES)):
        so_far = family.layer(weights, losses)
        new = probes.of_members(so_far, x, pulled, is_scale, turn, gradients_at)
        tried, known = known.shape[1], np.hstack([known, new])
        weights, losses = family.improved(weights, known, len(x), tried)
    return family.layer(*family.improved(weights, known, len(x), known.shape[1]))


def with_skew(
    layer: Layer, x: np.ndarray, g: np.ndarray, scales: np.ndarray, gradients_at: Gradients
) -> Layer:
    """`scales` are those of the layers before, some of which are members here."""
    if len(scales := np.intersect1d(scales, layer.members)):
        x, g = np.hstack([np.stack([x, g]), probes.of_scales(x, g, scales, gradients_at)])
    y, g = (a[:, layer.members] for a in straightened_gradients(layer, x, g))
    return layer._replace(shape=skew.fit(y, g, np.isin(layer.members, scales)))
