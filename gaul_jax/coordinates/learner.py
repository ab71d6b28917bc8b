"""When to fit new coordinates, and whether to take them.

After each window of tuning, the learner is in one of these states:

1. *Waiting*, if the chains mix fast in the user's coordinates, or the window was short, or a fit
   was in vain and the chains have not yet spent several times as much again. A map that does
   worse than it did is fitted again without that wait.
2. *Drafting*, if the chains crawl. They may be far from the bulk, so the fit has no probes, and is
   taken unless it is clearly worse. It is fitted again after each window, until a full fit or
   no map replaces it.
3. *Content*, if the map does as well on the new points as it did on those that chose it.
4. *Choosing*. A new map, the current one and none are scored on points that the fit has not seen.

When the coordinates change, the window is closed again in them, and tuning starts afresh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gaul_jax.adaptation import start, warmup, windows
from gaul_jax.adaptation.chains import Chains
from gaul_jax.adaptation.plan import DONE, RESHAPED, SETTLE, TRIAL, Plan
from gaul_jax.adaptation.review import Mixing
from gaul_jax.coordinates import score, search
from gaul_jax.coordinates.hessian import Gradients
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core.arrays import select, xp
from gaul_jax.core.noise import Seed
from gaul_jax.core.points import Points, positions_of, restored, straightened
from gaul_jax.core.types import AnyArray
from gaul_jax.kernels.states import State

_MOVED = 10.0  # sds, by the gradients. Wholly new noise in the data moves a posterior by under five
_POINTS = 384  # of a window; a fit takes time in proportion
_LEAST_STEPS = 700  # in a window, over all chains
_GAUSSIAN_LAG = 1.5  # times dim^⅙
# The ratio to that lag which is worth a fit. A map makes each step dearer, the more so the larger.
_SLOW, _DIMS_FOR_ONE_MORE, _VERY_SLOW = 1.1, 300, 3.0
_LAST_CHANGE = 0.6  # of the budget; the rest is for tuning in the final coordinates
_SPACING = 3.0  # after a fit in vain, the next waits for that many times the gradients
_MAX_FITS = 12  # chains that come down a long valley use about seven before they reach the bulk
_GOOD = 0.5  # the most slowness with which it is content
# The slowness that new coordinates must gain. Less is chance, and repays no new tuning.
_GAIN = 0.1
_DRAFT_GAIN = -0.3  # as a draft, or over one; the score then says little
_FIRST_GAIN = (0, 1000), (_GAIN, 0.25)  # by dimension, since a large map makes each step dearer


class Memory(NamedTuple):
    """Scalars, which a compiled loop carries."""

    fits: AnyArray
    spent: AnyArray  # gradients, in the windows that it has seen
    due: AnyArray  # those before which there is no other fit
    promised: AnyArray  # the `slowness` with which the current map was chosen
    has_draft: AnyArray


def first_map(noncentring: object, dim: int, dtype: np.dtype) -> Coordinates | None:
    """The coordinates to begin in, for the option of that name. With None, none are learned."""
    if noncentring is None:
        return None
    if isinstance(noncentring, str) and noncentring == "learn":
        noncentring = Coordinates.none(dim)
    if not isinstance(noncentring, Coordinates):
        raise ValueError(
            'noncentring must be "learn", None, or the "noncentring" in the parameters of a '
            f"result; got {noncentring if isinstance(noncentring, str) else type(noncentring)!r}"
        )
    if (size := noncentring.dim) != dim:
        raise ValueError(f"noncentring has size {size}; it must match the position's size, {dim}")
    return warmup.typed(noncentring, dtype)


def find_starts(
    evaluate: Callable[[AnyArray], Points],
    centres: AnyArray,
    seed: Seed,
    how: str,
    mapping: Coordinates | None,
    is_refit: bool,
) -> tuple[Points, Coordinates | None, AnyArray]:
    """A point for each chain, the map to begin in, and the gradients that it took."""
    points, tries = evaluate(centres), 0
    if how == "scatter":
        points, tries = start.scatter(evaluate, points, seed)
        if mapping and is_refit:
            points, mapping = near_map(evaluate, points, seed, mapping)
            tries += 1
    return points, mapping, len(centres) * (1 + tries)


def near_map(
    evaluate: Callable[[AnyArray], Points], points: Points, seed: Seed, mapping: Coordinates
) -> tuple[Points, Coordinates]:
    """Scattered starts, moved to where an earlier run's map was fitted, since it holds only there.

    If the posterior has gone from there, they stay and the map is dropped.
    """
    y = start.around_origin(points.position, seed)
    near = evaluate(positions_of(mapping, y, points.logdensity)[0])
    misfit = xp.mean((y + straightened(mapping, near).logdensity_grad) ** 2, axis=1)
    suits = (xp.min(misfit) < _MOVED**2) & near.is_usable.all() & (mapping.depth > 0)
    return select(suits, near, points), _kept(suits, mapping, y.dtype)


def _kept(is_kept: AnyArray, mapping: Coordinates, dtype: np.dtype) -> Coordinates:
    return select(is_kept, mapping, warmup.typed(Coordinates.none(mapping.dim), dtype))


def begin(
    state: State, budget: AnyArray, metropolis: bool, may_restart: bool, mapping: Coordinates | None
) -> tuple[State, Plan]:
    """As `warmup.begin`, in these coordinates. A map that loses a start is left out."""
    if mapping is not None:
        straight = straightened(mapping, state)
        is_kept = xp.all(start.is_usable(straight) == start.is_usable(state))
        state, mapping = select(is_kept, straight, state), _kept(is_kept, mapping, state[0].dtype)
    state, plan = warmup.begin(state, budget, metropolis, may_restart)
    return state, plan.with_settings(noncentring=mapping)


def blank(dtype: np.dtype) -> Memory:
    return warmup.typed(Memory(0, 0.0, 0.0, _GOOD, False), dtype)


def watch(
    memory: Memory, chains: int, plan: Plan, then: Plan, mixing: Mixing
) -> tuple[Memory, AnyArray]:
    """The memory after the window of `plan`, and whether to `revise` the plan that follows."""
    mapping, steps = plan.settings.noncentring, chains * plan.window.length
    gradients = (steps * plan.settings.num_integration_steps).astype(memory.spent.dtype)
    memory = memory._replace(spent=memory.spent + gradients)
    is_tuning = (plan.stage == TRIAL) | (plan.stage == SETTLE)
    ratio = min(_SLOW + mapping.dim / _DIMS_FOR_ONE_MORE, _VERY_SLOW)
    is_slow = then.lag > ratio * _GAUSSIAN_LAG * mapping.dim ** (1 / 6)
    is_time = (memory.spent >= memory.due) | (then.stage == DONE)
    has_cause = (mapping.depth > 0) | (is_slow & mixing.is_curved & is_time)
    is_able = (steps >= _LEAST_STEPS) & (memory.fits < _MAX_FITS)
    is_late = windows.is_spent(plan, _LAST_CHANGE)
    is_due = xp.where(
        memory.has_draft,
        (is_able | is_late | (then.stage == DONE)) & ~windows.is_spent(plan),
        has_cause & is_able & ~is_late,
    )
    return memory, is_due & is_tuning & ~plan.is_weighing


class Case(NamedTuple):
    """What a window says of the coordinates that it was in."""

    points: Points  # in the user's coordinates
    slowness: AnyArray
    to_beat: AnyArray  # the slowness that other coordinates must be under
    is_open: AnyArray  # whether a fit is wanted
    is_draft: AnyArray

    @classmethod
    def blank(cls, chains: Chains) -> "Case":
        x = xp.zeros((_count(chains), chains.positions.shape[2]), chains.positions.dtype)
        return cls(Points(x, x[:, 0], x), x[0, 0], x[0, 0], xp.array(False), xp.array(False))


def _count(chains: Chains) -> int:
    count, _, dim = chains.positions.shape
    return min(_POINTS, count * windows.capacity(count, dim))


def look(memory: Memory, chains: Chains, plan: Plan, mixing: Mixing) -> Case:
    mapping, records, count = plan.settings.noncentring, int(plan.window.records), _count(chains)
    some = np.arange(count) * (len(chains.positions) * records) // count
    seen = Points(*(each[some // records, some % records].astype(float) for each in chains.records))
    slowness, has_draft = score.slowness(seen), memory.has_draft
    hoped = min(memory.promised, _GOOD if memory.spent >= memory.due else np.inf)
    if mapping.depth and not has_draft and slowness < hoped + _GAIN:
        return Case.blank(chains)
    # A draft can score well and yet hold the chains back, so one that is left so late is dropped.
    if is_late := windows.is_spent(plan, _LAST_CHANGE):
        gain = -np.inf
    elif has_draft or mixing.is_crawling:
        gain = _DRAFT_GAIN
    else:
        gain = _GAIN if mapping.depth else np.interp(mapping.dim, *_FIRST_GAIN)
    is_draft = mixing.is_crawling & ~is_late
    return Case(restored(mapping, seen), slowness, slowness - gain, np.True_, is_draft)


def choose(
    memory: Memory, chains: Chains, plan: Plan, case: Case, found: Coordinates
) -> tuple[Memory, tuple[Chains, Plan] | None]:
    """The finished window in better coordinates, to close again; or None."""
    old, dtype = plan.settings.noncentring, chains.positions.dtype
    points, memory = warmup.typed(case.points, float), memory._replace(fits=memory.fits + 1)
    rivals = [found, Coordinates.none(old.dim)] if old.depth else [found]
    scores = [score.slowness(straightened(each, points)) for each in rivals]
    mapping = warmup.typed(rivals[np.argmin(scores)], dtype)
    state = straightened(mapping, restored(old, chains.state))
    is_better = min(scores) < case.to_beat and bool(mapping.depth or old.depth)
    if not (is_better and start.is_usable(state).all()):
        due, has_draft = _SPACING * memory.spent, memory.has_draft & case.is_draft
        return memory._replace(due=due, promised=case.slowness, has_draft=has_draft), None

    y, levels, gradients = straightened(mapping, restored(old, chains.records))
    chains = chains._replace(state=state, positions=y, logdensities=levels, gradients=gradients)
    first = score.diagonal_metric(chains.first(plan.window.records).records)
    # A draft is wrong in the necks, where deep retries would take thousands of gradients a step.
    retries = 0 if case.is_draft else plan.settings.retries
    plan = plan.with_settings(noncentring=mapping, inverse_mass_matrix=first, retries=retries)
    memory = memory._replace(promised=min(scores), has_draft=case.is_draft & (mapping.depth > 0))
    return memory, (chains, warmup.typed(plan._replace(stage=RESHAPED), dtype))


def revise(
    memory: Memory, gradients_at: Gradients, chains: Chains, plan: Plan, mixing: Mixing
) -> tuple[Memory, tuple[Chains, Plan] | None]:
    """All the steps of a revision. `engine.loop` takes the same ones under `jit`."""
    if not (case := look(memory, chains, plan, mixing)).is_open:
        return memory, None
    x, _, g = score.split(case.points)[0]
    return choose(memory, chains, plan, case, search.find(gradients_at, x, g, case.is_draft))
