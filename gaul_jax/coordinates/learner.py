"""When to fit new coordinates, and whether to take them, keep the old ones, or go back."""

import contextlib
import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from gaul_jax.adaptation import start, warmup, windows
from gaul_jax.adaptation.chains import Chains
from gaul_jax.adaptation.plan import DONE, RESHAPED, SETTLE, TAILS, TRIAL, Plan
from gaul_jax.adaptation.review import Mixing
from gaul_jax.coordinates import roles, score, stack
from gaul_jax.coordinates.probes import Gradients
from gaul_jax.coordinates.score import Rival
from gaul_jax.core.arrays import select, when, xp
from gaul_jax.core.maps import Coordinates
from gaul_jax.core.points import Points, restored, straightened

_WINDOWS, _POINTS = 2, 288  # pooled, and from each; a fit takes time in proportion
# More than a small target's trial window and the next one hold; a fit to those is often wasted.
# The largest targets record about 256 points a window, and two windows must reach it.
_MIN_POINTS = 480
_GAUSSIAN_LAG = 1.5  # times dim^⅙
# The ratio to that lag which is worth a fit. A map makes each step dearer, the more so the larger.
_SLOW, _DIMS_FOR_ONE_MORE, _VERY_SLOW = 1.1, 300, 6.0
# In more dimensions a map must gain more: a fit takes seconds, and a step may take twice as long.
_DIMS_FOR_GAIN, _MAX_GAIN = 400, math.log(2)
_LOST = 1.0  # the slowness of chains on their way to the bulk, or that have left their map behind
_BENT = 0.3  # the usual coordinate's misfit; a map that suits a hierarchy leaves under 0.25
_BEYOND = 0.15  # of a window's points, past all the heated ones; chains that came late had 0.3
_WORSE = 3.0  # times the gradients that it took to forget; a lag is not known any closer
_LAST_CHANGE = 0.6  # of the budget; the rest is for tuning in the final coordinates
_SPACING = 3.0  # a fit waits for that many times the gradients of the last
_MAX_FITS = 8  # chains that come down a long valley use about five before they reach the bulk


def _lag_over_a_gaussians(then: Plan) -> Any:
    return then.lag / (_GAUSSIAN_LAG * then.settings.noncentring.dim ** (1 / 6))


def _is_slow(then: Plan, mixing: Mixing) -> Any:
    ratio = min(_SLOW + then.settings.noncentring.dim / _DIMS_FOR_ONE_MORE, _VERY_SLOW)
    return mixing.is_curved & (_lag_over_a_gaussians(then) > ratio)


class Memory(NamedTuple):
    """Its shapes are fixed, so that a compiled loop can carry it."""

    points: Points  # some of each of the last windows, in the current coordinates
    counts: Any  # of the rows in use, for each window
    roles: Any  # of the current map, as a table
    fastest: Any  # of the maps that have been given up
    fastest_cost: Any
    reached: Any  # the least `slowness` at the last fit, which another can hope for
    fits: Any
    spent: Any  # gradients, in the windows that it has seen
    due: Any  # those before which there is no other fit


def first_map(noncentring: object, dim: int, dtype: np.dtype) -> Coordinates | None:
    """The coordinates to begin in, for the option of that name. With None, none are learned."""
    if noncentring is None:
        return None
    if not hasattr(noncentring, "inverse"):
        if isinstance(noncentring, str) and noncentring == "learn":
            return warmup.typed(stack.empty(dim), dtype)
        raise ValueError(
            'noncentring must be "learn", None, or the "noncentring" in the parameters of a '
            f"result; got {noncentring if isinstance(noncentring, str) else type(noncentring)!r}"
        )
    if (size := getattr(noncentring, "dim", None)) != dim:
        raise ValueError(f"noncentring has size {size}; it must match the position's size, {dim}")
    # The map of an old file is of another kind, which no fit can go on from.
    is_current = isinstance(noncentring, Coordinates)
    return warmup.typed(noncentring if is_current else stack.empty(dim), dtype)


def begin(
    state: Any, budget: Any, metropolis: bool, may_restart: bool, mapping: Coordinates | None
) -> tuple[Any, Plan]:
    """As `warmup.begin`, in these coordinates. A map that loses a start is left out."""
    if mapping is not None:
        straight = straightened(mapping, state)
        is_kept = xp.all(start.is_usable(straight) == start.is_usable(state))
        state = select(is_kept, straight, state)
        mapping = select(is_kept, mapping, warmup.typed(stack.empty(mapping.dim), state[0].dtype))
    state, plan = warmup.begin(state, budget, metropolis, may_restart)
    return state, plan.with_settings(noncentring=mapping)


def blank(state: Any, plan: Plan) -> Memory:
    dim, dtype = state.position.shape[1], state.position.dtype
    rows, counts = xp.zeros((_WINDOWS, _POINTS, dim), dtype), xp.zeros(_WINDOWS, xp.int32)
    points = Points(rows, rows[:, :, 0], rows)
    nobody = roles.as_table([], dim)
    memory = Memory(points, counts, nobody, plan.settings.noncentring, np.inf, 0.0, 0, 0.0, 0.0)
    return warmup.typed(memory, dtype)


def is_interested(plan: Plan) -> Any:
    is_tuning = (plan.stage == TRIAL) | (plan.stage == SETTLE) | (plan.stage == TAILS)
    return is_tuning & ~plan.is_weighing & ~windows.is_spent(plan, _LAST_CHANGE)


def _evenly(chains: Chains, records: Any, offset: float) -> tuple[Points, Any]:
    """Some of a window's points, and their count. `offset` is a share of the gap between two."""
    total = len(chains.positions) * records
    count = xp.minimum(total, _POINTS)
    some = xp.minimum((xp.arange(_POINTS) + offset) * (total / count), total - 1).astype(xp.int32)
    return Points(*(each[some // records, some % records] for each in chains.records)), count


def _keeps_tails(memory: Memory, plan: Plan) -> Any:
    """Heated points that no fit has straightened may be of a chain that was lost, and mislead."""
    return (plan.settings.noncentring.depth > 0) & (memory.reached < _LOST)


def observe(memory: Memory, chains: Chains, plan: Plan) -> Memory:
    """Keep some of the window's points. They join the last one's, or the heated one's."""
    records = plan.window.records
    new, between = (_evenly(chains, records, offset) for offset in (0, 0.5))
    first, second = (jax.tree.map(operator.itemgetter(i), memory[:2]) for i in range(_WINDOWS))
    earlier = select(_keeps_tails(memory, plan), first, second)
    # Windows grow, so to wait for a second one after a restart could use up the warm-up.
    has_spare = (plan.stage == SETTLE) & (len(chains.positions) * records >= _WINDOWS * _POINTS)
    earlier = select(has_spare & (earlier[1] == 0), between, earlier)
    pair = select(plan.stage == TAILS, (new, second), (earlier, new))
    points, counts = jax.tree.map(lambda a, *b: xp.stack(b).astype(a.dtype), memory[:2], *pair)
    spent = memory.spent + chains.totals(plan.window).gradients
    return memory._replace(points=points, counts=counts, spent=spent)


def after_restarts(memory: Memory, mixing: Mixing) -> Memory:
    """A chain that was given up was outside the posterior, so its points would mislead a fit."""
    counts, due = (xp.where(mixing.has_restarted, 0, each) for each in (memory.counts, memory.due))
    return memory._replace(counts=counts, due=due)


def _has_outgrown(memory: Memory, plan: Plan) -> Any:
    """Whether the chains now go well beyond the heated points, which thus showed no tail."""
    (heated, latest), is_used = memory.points.position, xp.arange(_POINTS) < memory.counts[:, None]
    heated = xp.where(is_used[0, :, None], heated, heated[0])
    is_beyond = (latest < xp.min(heated, axis=0)) | (latest > xp.max(heated, axis=0))
    share = xp.max(xp.sum(is_beyond & is_used[1, :, None], axis=0)) / _POINTS
    has_both = _keeps_tails(memory, plan) & (plan.stage != TAILS) & (memory.counts[0] > 0)
    return has_both & (share > _BEYOND) & (memory.fits < _MAX_FITS)


def is_due(memory: Memory, plan: Plan, then: Plan, mixing: Mixing) -> Any:
    """Whether `revise` could change anything. `then` is the plan that follows if it does not."""
    has_map = plan.settings.noncentring.depth > 0
    has_tried = has_map | xp.isfinite(memory.fastest_cost)
    has_cause = has_tried | (_is_slow(then, mixing) & (memory.fits < _MAX_FITS))
    is_time = (memory.spent >= memory.due) | (then.stage == DONE) | (plan.stage == TAILS)
    # Chains that have left the region where their map holds crawl, and waiting only costs steps.
    is_time |= has_map & (_lag_over_a_gaussians(then) > _VERY_SLOW)
    is_time |= _has_outgrown(memory, plan)
    return has_cause & is_time & (xp.sum(memory.counts) >= _MIN_POINTS)


def watch(
    memory: Memory, chains: Chains, plan: Plan, then: Plan, mixing: Mixing
) -> tuple[Memory, Any]:
    """The memory after a window, and whether to `revise`."""
    memory = when(is_interested(plan), lambda old: observe(old, chains, plan), memory)
    memory = after_restarts(memory, mixing)
    return memory, is_interested(plan) & is_due(memory, plan, then, mixing)


def _is_hopeless(memory: Memory, current: Rival) -> bool:
    """The last fit failed, and most coordinates are still bent.

    Such a map may mix well in the bulk, but its guesses for the tails can stall a chain there.
    """
    has_failed = memory.fits == _MAX_FITS and memory.reached > _LOST
    return has_failed and bool(np.median(score.misfits(current.points)) > _BENT)


def _choose(
    memory: Memory, current: Rival, gradients_at: Gradients, plan: Plan, then: Plan, mixing: Mixing
) -> tuple[Memory, Rival]:
    is_heated, has_map = plan.stage == TAILS, current.mapping.depth > 0
    if has_map and _is_hopeless(memory, current):
        points = restored(current.mapping, current.points)
        plain = Rival.of(stack.empty(current.mapping.dim), points)
        # It counts as a fit, so that a map which has to return then stays.
        memory = memory._replace(fits=memory.fits + 1)
        return memory._replace(fastest=current.mapping, fastest_cost=mixing.cost), plain
    loss = 0 if is_heated else mixing.cost / memory.fastest_cost  # heated chains are always slow
    least = min(score.GAIN * max(current.mapping.dim / _DIMS_FOR_GAIN, 1), _MAX_GAIN)
    bar = memory.reached if memory.reached < _LOST else 0.0  # stray points set no bar
    bar -= is_heated * score.GAIN  # the points that are held out can miss a tail that others show
    has_room = current.slowness > bar + least if has_map else _is_slow(then, mixing)
    is_fitting = has_room and mixing.is_curved and memory.fits < _MAX_FITS
    if not (is_fitting or loss > _WORSE):
        return memory, current
    points, fits = restored(current.mapping, current.points), []
    if is_fitting:
        with contextlib.suppress(np.linalg.LinAlgError):  # as from points that run off
            fits = stack.candidates(points, lambda x: gradients_at(x).astype(float), current)
        if has_map and memory.fits == 0:  # it was given, and may be worse than none
            fits.append(Rival.of(stack.empty(current.mapping.dim), points))
        # A first map sets no bar, as its points are of chains that mixed slowly.
        reached = min(each.slowness for each in [current, *fits]) if has_map else 0.0
        memory = memory._replace(fits=memory.fits + 1, due=_SPACING * memory.spent, reached=reached)
    if loss > _WORSE:
        fastest = Rival.of(memory.fastest, points)
        best = score.best(current.handicapped(math.log(loss)), fastest, *fits)
        return memory._replace(fastest_cost=np.inf) if best is fastest else memory, best
    # A new map undoes the tuning, so it must gain. After the heat there is none left to undo, and
    # the map that has seen the tails wins a tie.
    favoured = current.handicapped(score.GAIN if is_heated else -least)
    best = score.best(favoured, *fits)
    if best is not favoured and not is_heated:
        memory = memory._replace(fastest=current.mapping, fastest_cost=mixing.cost)
    return memory, best


def revise(
    memory: Memory, gradients_at: Gradients, chains: Chains, plan: Plan, then: Plan, mixing: Mixing
) -> tuple[Memory, tuple[Chains, Plan] | None]:
    """The finished window in other coordinates, or bound for the heat, to close again; or None."""
    old, dtype = plan.settings.noncentring, chains.positions.dtype
    if _has_outgrown(memory, plan):
        again = warmup.typed(plan._replace(stage=RESHAPED, has_been_heated=False), dtype)
        # The map has not seen where the chains now are, so it is fitted again whatever its score.
        return memory._replace(reached=-np.inf), (chains, again)
    is_used = np.arange(_POINTS) < memory.counts[:, None]
    seen = Points(*(a[is_used].astype(float) for a in memory.points))
    current = Rival(old, seen, score.slowness(seen), roles.from_table(memory.roles))
    is_refit = old.depth > 0 and plan.stage != TAILS
    was_lost = is_refit and max(memory.reached, current.slowness) > _LOST
    memory, best = _choose(memory, current, gradients_at, plan, then, mixing)
    if best.mapping is old:
        return memory, None
    mapping = warmup.typed(best.mapping, dtype)
    state, (y, levels, gradients) = (
        straightened(mapping, restored(old, each)) for each in (chains.state, chains.records)
    )
    if not start.is_usable(state).all():
        return memory, None
    chains = chains._replace(state=state, positions=y, logdensities=levels, gradients=gradients)
    first = score.diagonal_metric(chains.first(plan.window.records).records)
    plan = plan.with_settings(noncentring=mapping, inverse_mass_matrix=first)
    if was_lost and memory.reached < _LOST and memory.fits < _MAX_FITS:
        # No tail of the bulk has been seen yet, and the points so far are of the way there.
        plan = plan._replace(has_been_heated=False)
        memory = memory._replace(counts=0 * memory.counts, due=0.0, reached=0.0)
    plan = warmup.typed(plan._replace(stage=RESHAPED), dtype)
    points = jax.tree.map(np.zeros_like, memory.points)
    for rows, new in zip(points, best.points, strict=True):
        rows[is_used] = new
    table = roles.as_table(best.roles, mapping.dim)
    return memory._replace(points=points, roles=table), (chains, plan)
