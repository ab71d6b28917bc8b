"""Who pulls on whom, by the Hessian at one point, as a few dozen gradients show it.

All coordinates are nudged at once, with random signs. A gradient then follows the signs of those
that it is coupled to. Unlike a correlation among the chains' points, that needs no mixing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gaul_jax.coordinates.columns import unit, without

_RIVALS = 3  # for each candidate hub, as those that it must stand out from
_SWAY, _OVER_RIVALS = 0.01, 3.0  # the least sway that makes a hub, and its least ratio to theirs


class Responses(NamedTuple):
    """A row for each nudge, and a column for each coordinate."""

    signs: np.ndarray
    changes: np.ndarray  # of the gradient, for a nudge of one width, in widths
    sds: np.ndarray  # in widths


View = Callable[[np.ndarray], Responses]  # among the coordinates that it is given, at one point


class Couplings(NamedTuple):
    best: np.ndarray  # the other coordinate that each is most coupled to
    share: np.ndarray  # that one's, of all its squared partial correlations
    slope: np.ndarray  # their entry in the Hessian
    own: np.ndarray  # its diagonal entry
    total: np.ndarray  # the sum of the squares of its other entries

    @property
    def strength(self) -> np.ndarray:
        """The squared partial correlation with the best. It needs all the columns."""
        return np.nan_to_num(self.slope**2 / np.abs(self.own * self.own[self.best]), posinf=0)


def _apart(seen: Responses, some: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, ...]:
    """Unit signs; and the changes of `some`, as a multiple of their own signs and the rest."""
    causes = np.column_stack([np.ones(len(seen.signs)), seen.signs[:, held]])
    signs = without(seen.signs, causes)
    signs[:, held] = 0
    signs, changes = unit(signs), without(seen.changes[:, some], causes) / np.sqrt(len(signs))
    own = np.sum(changes * signs[:, some], axis=0)
    return signs, own, changes - own * signs[:, some]


def _of(seen: Responses, some: np.ndarray, held: np.ndarray) -> Couplings:
    """For `some` coordinates, as if those `held` had not been nudged."""
    signs, own, rest = _apart(seen, some, held)
    # What two columns of signs share by chance has gone out of `rest` with the coordinate's own.
    unshared = np.maximum(1 - (signs.T @ signs[:, some]) ** 2, 1 / len(signs))
    along = signs.T @ rest
    best, total = np.argmax(along**2 / unshared, axis=0), np.sum(rest**2, axis=0)
    along, unshared = (a[best, np.arange(len(some))] for a in (along, unshared))
    return Couplings(best, np.nan_to_num(along**2 / unshared / total), along / unshared, own, total)


def among(seen: Responses) -> Couplings:
    everyone = np.arange(len(seen.sds))
    return _of(seen, everyone, everyone[:0])


def hubs(view: View, some: np.ndarray, most: int) -> np.ndarray:
    """The few of `some` whose *sway* stands out, strongest first.

    That is the sum of the squared shifts, in widths, that one sd of a coordinate makes to others.
    The largest is left out, as it makes a partner; and so are those to the other candidates.
    """
    if not (count := min(most, len(some) // _RIVALS)):
        return some[:0]
    seen, everyone = view(some), np.arange(len(some))
    rough = np.sum(_apart(seen, everyone, everyone[:0])[2] ** 2, axis=0) * seen.sds**2
    order = np.argsort(-rough)[: (1 + _RIVALS) * most]
    found = _of(seen, order, order[:count])
    sway = (1 - found.share) * found.total * seen.sds[order] ** 2
    return some[order[:count][sway[:count] > _SWAY + _OVER_RIVALS * sway[count:].max()]]
