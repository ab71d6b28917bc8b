"""A whole `Coordinates`: a rotation, members, their parents as members in turn, and the rest."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gaul_jax.coordinates import columns, layer, parents, probes, rotation, score
from gaul_jax.coordinates.probes import Gradients
from gaul_jax.coordinates.roles import LEVELS, NOBODY, SEARCHED, Roles, are_alike, under_scales
from gaul_jax.coordinates.score import Rival
from gaul_jax.core.maps import Coordinates, Layer, Rotation
from gaul_jax.core.points import Points, straightened, straightened_gradients

MAX_DIM = 16_384  # beyond it, a fit takes minutes
_PIECES, _MIN_PIECE = 6, 8  # levels are cut into layers of dim/6 members, which wastes a third
_ROUGH = 0.4  # a slowness that good maps stay under; one above it may have the wrong parents
_COUPLED = 0.25  # of the gradients' variance, left to the pull of others; hierarchies have less


def assemble(levels: Sequence[Layer], axes: Rotation | None, dim: int) -> Coordinates:
    """`levels` go from the members up. The shapes depend on `dim` alone."""
    size, order = max(_MIN_PIECE, -(-dim // _PIECES)), np.full(dim, -1)
    pieces: list[Layer] = []
    for level in reversed(levels):
        for first in range(0, len(level.members), size):
            wanted = np.arange(first, first + size)
            some = np.minimum(wanted, len(level.members) - 1)
            order[level.members[some]] = len(pieces)
            pieces.append(level.of(some)._replace(is_counted=wanted == some))
    spare = [layer.rootless(np.zeros(size, int))] * (-(-dim // size) + LEVELS - len(pieces))
    layers = Layer(*map(np.stack, zip(*pieces, *spare, strict=True)))
    return Coordinates(np.int32(len(pieces)), layers, axes or rotation.no_rotation(dim), order)


@functools.lru_cache(maxsize=2)
def empty(dim: int) -> Coordinates | None:
    """It has the shapes of any other, so that one program serves before and after learning."""
    return assemble([], None, dim) if dim <= MAX_DIM else None


def _pulled(mapping: Any, gradients_at: Gradients, y: np.ndarray) -> np.ndarray:
    image = mapping.forward(y)
    return image.pull(gradients_at(image.position))


def find_roles(
    x: np.ndarray, g: np.ndarray, free: np.ndarray, before: Roles, gradients_at: Gradients
) -> Roles:
    leverage_on = functools.partial(probes.leverage, x, g, gradients_at=gradients_at)
    responses_of = functools.partial(probes.responses, x, g, gradients_at=gradients_at)
    growth_of = functools.partial(probes.growth, x, g, gradients_at=gradients_at)
    return parents.find(x, g, free, before, leverage_on, responses_of, growth_of)


def fit(
    x: np.ndarray,
    g: np.ndarray,
    axes: Rotation | None,
    gradients_at: Gradients,
    given: Sequence[Roles] = (),
) -> tuple[list[Layer], list[Roles]]:
    """The levels from the members up, and their roles, which are searched for unless `given`."""
    levels: list[Layer] = []
    cast = list(given)
    free, before, scales = np.arange(x.shape[1]), NOBODY, NOBODY.scales
    latest: Layer | Rotation | None = axes
    while len(free):
        if latest is not None:
            x, g = straightened_gradients(latest, x, g)
            gradients_at = functools.partial(_pulled, latest, gradients_at)
        if not given and len(levels) < SEARCHED and len(free) > 1:
            cast.append(find_roles(x, g, free, before, gradients_at))
        elif not given and len(free) > len(before.scales) > 0:
            cast.append(under_scales(free, before))
        if len(levels) < len(cast):
            level = layer.fit(x, g, roles := cast[len(levels)], gradients_at)
        else:
            roles, level = before, layer.rootless(free)
        levels.append(latest := layer.with_skew(level, x, g, scales, gradients_at))
        free, before = np.setdiff1d(free, level.members), roles
        scales = np.union1d(scales, roles.scales)
    return levels, cast


def _judged(
    points: Points, axes: Rotation | None, gradients_at: Gradients, given: Sequence[Roles] = ()
) -> Rival:
    """A rough fit goes without the upper levels that harm it.

    They have few independent points. The skew of one parent, say, can bend a ridge among several.
    """
    x, _, g = score.split(points)[0]
    (levels, roles), dim = fit(x, g, axes, gradients_at, given), x.shape[1]
    after = [straightened(axes, points)]
    for level in levels:
        after.append(straightened(level, after[-1]))

    def up_to(depth: int) -> Rival:
        mapping = assemble(levels[:depth], axes, dim)
        return Rival(mapping, after[depth], score.slowness(after[depth]), roles)

    whole = up_to(len(levels))
    depths = range(1, len(levels)) if whole.slowness >= _ROUGH else ()
    return score.best(whole, *(up_to(depth).handicapped(score.GAIN) for depth in depths))


def _searched(points: Points, gradients_at: Gradients) -> Iterator[Rival]:
    """A fit in the user's axes; and one in new axes, if members are still coupled in those."""
    yield (found := _judged(points, None, gradients_at))
    x, _, g = score.split(points)[0]
    coupling = np.sum(columns.pull(*found.points[::2]) ** 2)
    if found.mapping.rotation and found.roles and coupling > _COUPLED * x.shape[1]:
        leverage = probes.leverage(x, g, np.arange(x.shape[1]), gradients_at)
        if (axes := rotation.fit(x, g, leverage, found.roles[0].hubs, gradients_at)) is not None:
            yield _judged(points, axes, gradients_at)


def candidates(points: Points, gradients_at: Gradients, current: Rival) -> list[Rival]:
    """If a search finds other roles than the `current` map's and does worse, those are tried too.

    Points from deep in a neck, which that map has opened, are good for a fit and bad for a search.
    """
    found = list(_searched(points, gradients_at))
    best = score.best(*found)
    is_worse = best.slowness > current.slowness + score.GAIN
    if is_worse and current.roles and not are_alike(best.roles, current.roles):
        found.append(_judged(points, current.mapping.rotation, gradients_at, current.roles))
    return found
