"""Starting points: the user's own, or scattered around it where density and gradient are finite."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from gaul_jax.adaptation import restart
from gaul_jax.core import arrays, positions
from gaul_jax.core.arrays import xp
from gaul_jax.core.checks import check_choice, check_count
from gaul_jax.core.noise import Seed
from gaul_jax.core.points import Points
from gaul_jax.core.types import PyTree
from gaul_jax.kernels.metropolis import MetropolisState
from gaul_jax.kernels.splitting import GAULState

CHAINS = 4  # the fewest that Vehtari et al. advise for R-hat
MAX_TRIES = 100  # as in Stan
RADIUS = 2.0  # as in Stan
_NEARER, _WIDER_RANGE = 0.6, 0.4  # the radius's ratio from try to try, and from round to round
_SUPERCHAINS, _MIN_MEMBERS = 16, 4  # what nested R-hat needs to compare groups
_FAR_RATIO, _FAR_DROP = 10.0, 1000.0  # more than the bulk of any posterior spans; per dimension


class NoStartError(ValueError):
    pass


def check(start: str, position: PyTree, num_chains: int | None) -> tuple[PyTree, int | None]:
    """One chain's position, and the number of chains if that is known."""
    check_choice("start", start, ("scatter", "exact", "per_chain"))
    count = None if num_chains is None else check_count("num_chains", num_chains)
    if start != "per_chain":
        return position, count
    source = f"num_chains is {count}"
    for path, leaf in jax.tree.leaves_with_path(position):
        name, length = f"position{jax.tree_util.keystr(path)}", np.shape(leaf)[:1]
        if not callable(leaf) and (length in ((), (0,)) or count not in (None, *length)):
            raise ValueError(
                'with start="per_chain", each leaf needs a leading axis with a start for each '
                f"chain; {name} has shape {np.shape(leaf)}" + (f", but {source}" if count else "")
            )
        if length and count is None:
            count, source = length[0], f"{name} has {length[0]} starts"
    return jax.tree.map(lambda leaf: leaf if callable(leaf) else leaf[0], position), count


def centres(start: str, position: PyTree, chains: int) -> Array:
    """A row for each chain, from a position that may be traced."""
    floats = positions.as_floats([x for x in jax.tree.leaves(position) if not callable(x)])
    rows = (jax.vmap(positions.flatten) if start == "per_chain" else positions.flatten)(floats)
    return xp.broadcast_to(rows, (chains, rows.shape[-1]))


def failure(start: str, chain: int) -> str:
    if start == "scatter":
        return (
            f"no start with a finite log-density and gradient was found in {MAX_TRIES} tries a "
            "chain around the initial position"
        )
    return f"the start of chain {chain} has no finite log-density and gradient"


def superchains(chains: int) -> int:
    """Many chains are scattered in this many groups, each at one point, for nested R-hat."""
    return _SUPERCHAINS if chains >= _MIN_MEMBERS * _SUPERCHAINS else chains


def is_usable(state: Any) -> Array:
    return Points.of(state).is_usable


def _offsets(uniform: Array, attempt: Any, is_inside: Array) -> Array:
    """Uniform on (−2, 2) at first, and none at last.

    Later tries come nearer to a centre that is inside the support. Around one that is not, they
    go in rounds of five: as the first, nearer twice, nearer and positive, and farther.
    """
    level, kind = attempt // 5, attempt % 5
    nearer = _WIDER_RANGE ** xp.asarray(level, uniform.dtype)
    size = xp.where(kind == 4, nearer**-0.5, xp.where(kind == 0, 1, nearer))
    size = xp.where(is_inside[:, None], _NEARER ** xp.asarray(attempt, uniform.dtype), size)
    offsets = xp.where(kind == 3, xp.abs(uniform), uniform) * RADIUS * size
    return xp.where(attempt == MAX_TRIES - 1, 0, offsets)


def _shares_a_basin(centre: Points, found: Points) -> Array:
    """Whether the density between them is about quadratic, so that the trapezoid rule holds.

    It must hold more closely over a larger change, where another mode could meet it by chance.
    """
    slope, dim = (centre.logdensity_grad + found.logdensity_grad) / 2, found.position.shape[1]
    change = found.logdensity - centre.logdensity
    error = change - xp.sum(slope * (found.position - centre.position), axis=1)
    return xp.abs(error) * (1 + xp.abs(change) / dim) <= dim**0.5


def _is_on_a_wall(found: Points, level: Array) -> Array:
    """So far below `level` that coming down would be slow, and would spoil the shared metric."""
    drop = _FAR_RATIO * xp.abs(level) + _FAR_DROP * found.position.shape[1]
    return found.logdensity < level - drop


def scatter(evaluate: Callable[[Array], Points], given: Points, seed: Seed) -> tuple[Points, Any]:
    """A point near each of `given`, and the tries that it took, each of all chains.

    The first chain stays in the basin of its centre, so that a good start is never lost. Where the
    centre has no density to compare a point with, the best point so far serves.
    """
    (count, dim), is_inside = given.position.shape, is_usable(given)
    groups = np.arange(count) % superchains(count)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        found, is_done, tries = carry
        uniform = arrays.uniform(seed, tries, (superchains(count), dim), given.position.dtype)
        new = evaluate(given.position + _offsets(uniform[groups], tries, is_inside))
        kept = restart.where(is_done, found, new)
        best = xp.max(xp.where(is_usable(kept), kept.logdensity, -xp.inf))
        is_near = ~_is_on_a_wall(new, xp.where(is_inside, given.logdensity, best))
        is_near &= (groups > 0) | ~is_inside | _shares_a_basin(given, new)
        return kept, is_done | (is_usable(new) & is_near), tries + 1

    first = given, xp.zeros(count, bool), xp.int32(0)
    return arrays.while_loop(lambda c: ~c[1].all() & (c[2] < MAX_TRIES), attempt, first)[::2]


def around_origin(like: Array, seed: Seed) -> Array:
    """Rows that are scattered as at a first try, from a stream of their own."""
    count, dim = like.shape
    uniform = arrays.uniform(seed, MAX_TRIES + 1, (superchains(count), dim), like.dtype)
    return RADIUS * uniform[np.arange(count) % superchains(count)]


def off_walls(evaluate: Callable[[Array], Points], rows: Array) -> Array:
    """Random starts, each brought as near to the origin as it takes to leave any wall."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found = evaluate(xp.concatenate([0 * rows[:1], carry[0]]))
        is_far = _is_on_a_wall(found, found.logdensity[0])[1:]
        return xp.where(is_far[:, None], _NEARER * carry[0], carry[0]), is_far.any()

    return arrays.while_loop(lambda carry: carry[1], attempt, (rows, xp.array(True)))[0]


def states(points: Points, seed: Any, metropolis: bool) -> Any:
    """With fresh momenta."""
    x = points.position
    uniform = arrays.uniform(seed, MAX_TRIES, (3, *x.shape), x.dtype)
    radius, angle = xp.sqrt(-2 * xp.log((1 - uniform[0]) / 2)), np.pi * uniform[1]
    rest = *points[1:], xp.ones(len(x), bool)
    if metropolis:
        return MetropolisState(x, radius * xp.cos(angle), uniform[2, :, 0], *rest)
    return GAULState(x, radius * xp.cos(angle), radius * xp.sin(angle), *rest)
