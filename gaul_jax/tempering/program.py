"""The one compiled program: *scans* of a ladder, each some steps on every rung and then swaps.

A *slot* holds one chain. A ladder's slots are its rungs, from the prior to the posterior, and then
one for the fitted reference. Every setting and count is traced, so the same program also settles
chains in a mode and anneals scouts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gaul_jax.adaptation import steering, step_size
from gaul_jax.core.arrays import xp
from gaul_jax.core.metric import Metric
from gaul_jax.core.positions import with_gradient
from gaul_jax.core.tracing import Computation
from gaul_jax.ensemble import loops
from gaul_jax.kernels.metropolis import MetropolisState, gaul_metropolis
from gaul_jax.tempering.reference import Gaussian

# A scan begins with a fresh momentum, since the likelihood must change before the next swap.
_REFRESHING, FRICTION = 1e30, 0.1
_JITTER = 0.4  # twice the kernel's own, since one step must serve modes of unlike width
UNSTABLE = 6.0  # an energy error that a step of the right length hardly ever has
BLOCK = 16  # slots that step together: enough to share the cost of each operation
CLIMBING, ARRIVED = 1, 2  # a state that has left the prior, and one that has just ended its climb


class Slots(NamedTuple):
    """The columns of the one array that holds the chains. The last five count a scan's steps."""

    position: Any
    prior_grad: Any
    likelihood_grad: Any
    prior: Any
    likelihood: Any
    journey: Any
    log_step: Any  # this stays with the slot, where all before it move with a swap
    acceptance: Any
    rescued: Any  # by a retry
    divergent: Any
    outside: Any
    gradients: Any

    @classmethod
    def width(cls, dim: int) -> int:
        return 3 * dim + len(cls._fields) - 3

    @classmethod
    def of(cls, rows: Any) -> "Slots":
        dim = (rows.shape[-1] - cls.width(0)) // 3
        vectors = (rows[..., i * dim : (i + 1) * dim] for i in range(3))
        return cls(*vectors, *(rows[..., i] for i in range(3 * dim, rows.shape[-1])))

    def at(self, beta: Any) -> tuple[Any, Any]:
        return tempered(beta, self.prior, self.prior_grad, self.likelihood, self.likelihood_grad)


class Plan(NamedTuple):
    """What the slots do. The first four have a row for each."""

    beta: Any
    metric: Metric
    route: Any  # the slot that each takes its state from, where there is no swap
    retries: Any
    slots: Any
    steps: Any  # in a scan
    steer: steering.Steering
    is_ladder: Any  # whether there are swaps, and a last slot for the reference
    draws_prior: Any  # whether the first slot takes exact draws
    modes: Any
    reference: Gaussian  # stacked


class Inputs(NamedTuple):
    """What the host draws, with a row for each scan."""

    uniform: Any  # (scan, 2, slot), for the kernel's slice and for the swaps
    fresh: Any  # (scan, 2, dim), from the prior and from the reference


def tempered(beta: Any, prior: Any, prior_grad: Any, likelihood: Any, grad: Any) -> tuple[Any, Any]:
    """At β = 0 the whole prior counts, even where the likelihood is zero."""
    value = prior + beta * xp.where(beta > 0, likelihood, 0)
    return value, prior_grad + xp.asarray(beta, grad.dtype)[..., None] * grad


def masked(prior: Any, prior_grad: Any, likelihood: Any, grad: Any) -> tuple[Any, Any, Any, Any]:
    """What is not finite is outside the support. Any force keeps a Metropolis step exact."""
    is_inside = xp.isfinite(prior)
    return (
        xp.where(is_inside, prior, -xp.inf),
        xp.where(xp.isfinite(prior_grad), prior_grad, 0),
        xp.where(is_inside & xp.isfinite(likelihood), likelihood, -xp.inf),
        xp.where(xp.isfinite(grad), grad, 0),
    )


def _explore(
    parts: Callable[[Array], tuple[Array, ...]], plan: Plan, clock: Any, ids: Array, block: Any
) -> tuple[Array, Array]:
    """The kernel's steps on one block. It gives the positions, and the columns from `log_step`."""
    (seed, count, age), (slots, beta, metric, retries, uniform) = clock, block
    dim, dtype = slots.position.shape[1], uniform.dtype
    source, first = loops.normal_source(seed, 2, dim + 1, dtype), step_size.first(dim)

    def move(i: Array, state: Any, sums: Array, noise: Any, *rung: Any) -> tuple[Any, Array]:
        beta, metric, retries = rung

        def density(x: Array) -> tuple[Array, Array]:
            value, gradient = tempered(beta, *parts(x))
            return value, gradient.astype(x.dtype)

        kernel: Any = gaul_metropolis(
            with_gradient(density),
            inverse_mass_matrix=metric,
            **{name: value * jnp.exp(sums[0]) for name, value in first.items()},
            friction=jnp.where(i == 0, _REFRESHING, FRICTION),
            jitter=_JITTER,
            retries=retries,
            max_energy_error=UNSTABLE,
        )
        state, info = kernel.step.move(state, noise)
        error, score = info.energy_error, steering.adjusted_score(info.energy_error)
        log_step = steering.update(plan.steer, sums[0], score, error, age * plan.steps + i)
        counts = (
            info.acceptance_rate,
            info.is_accepted & (info.num_gradients > 1),
            info.is_divergent & ~info.is_outside,
            info.is_outside,
            info.num_gradients,
        )
        added = (sums[1 + j] + part.astype(dtype) for j, part in enumerate(counts))
        return state, jnp.stack([log_step.astype(dtype), *added])

    def step(i: Array, carry: Any) -> Any:
        # The step is part of the particle's number, so that a scan may have any number of them.
        drawn = source.draw(count[None], ids + i * len(plan.beta))
        noise = source.unpack(lax.optimization_barrier(drawn))
        return jax.vmap(move, (None, 0, 0, 0, 0, 0, 0))(i, *carry, noise, beta, metric, retries)

    x, (value, gradient) = slots.position.astype(dtype), slots.at(beta)
    rest = 2 * uniform - 1, value, gradient.astype(dtype), jnp.ones(len(x), bool)
    sums = jnp.pad(slots.log_step.astype(dtype)[:, None], ((0, 0), (0, 5)))
    carry = MetropolisState(x, jnp.zeros_like(x), *rest), sums
    state, sums = lax.fori_loop(jnp.int32(0), plan.steps, step, carry)
    return state.position, sums


def _log_weights(plan: Plan, pair: Slots) -> Array:
    """log(posterior / reference)."""
    x = pair.position.astype(plan.reference.mean.dtype)

    def add(index: Array, total: Array) -> Array:
        gaussian = jax.tree.map(lambda part: part[index], plan.reference)
        with jax.default_matmul_precision("highest"):
            return jnp.logaddexp(total, gaussian.logdensity(x))

    total = lax.fori_loop(jnp.int32(0), plan.modes, add, jnp.full(2, -jnp.inf, x.dtype))
    return pair.prior + pair.likelihood - total


def _swaps(plan: Plan, rows: Array, weights: Array, count: Array, uniform: Array) -> Array:
    """Each slot's source: first a jump, then swaps of the even or of the odd pairs."""
    slot, cold = jnp.arange(len(rows), dtype=jnp.int32), plan.slots - 2
    threshold, likelihood = jnp.log(uniform), Slots.of(rows).likelihood
    jumps = plan.is_ladder & (plan.modes > 0) & (threshold[cold] < weights[1] - weights[0])

    def jumped(slot: Array) -> Array:
        return slot + (jumps & (slot == cold))

    lower = slot - ((slot + count) & 1)
    low, high = jnp.maximum(lower, 0), jnp.minimum(lower + 1, cold)
    gain = (plan.beta[high] - plan.beta[low]) * (likelihood[jumped(low)] - likelihood[jumped(high)])
    swaps = plan.is_ladder & (lower >= 0) & (lower < cold) & (threshold[low] < gain)
    return jumped(jnp.where(swaps, low + high - slot, plan.route))


def scans(
    prior: Computation,
    likelihood: Computation,
    history: Any,
    rows: Array,
    data: Any,
    plan: Plan,
    inputs: Inputs,
    counters: Array,
) -> Any:
    """Take scans `start` to `stop`, from `rows`.

    `history` is a pair. Entry t + 1 of the first has the slots after the steps of scan t, and that
    of the second the slot whose state each then takes.
    """
    seed = counters[:2]
    start, stop, offset, age = (counters[i].astype(jnp.int32) for i in range(2, 6))
    size, cold = BLOCK, plan.slots - 2

    def parts(x: Array) -> tuple[Array, ...]:
        return masked(*prior(data[0], x), *likelihood(data[1], x))

    def scan(t: Array, history: Any) -> Any:
        trace, sources = history

        def advance_block(index: Array, trace: Array) -> Array:
            def own(array: Array) -> Array:
                return lax.dynamic_slice_in_dim(array, index * size, size)

            ids = index * size + jnp.arange(size, dtype=jnp.int32)
            old = Slots.of(trace.at[t, own(sources[t])].get(mode="promise_in_bounds"))
            old = old._replace(log_step=Slots.of(own(trace[t])).log_step)
            rung = jax.tree.map(own, (plan.beta, plan.metric, plan.retries, inputs.uniform[t, 0]))
            x, sums = _explore(parts, plan, (seed, offset + t, age + t), ids, (old, *rung))
            x = jnp.where((plan.draws_prior & (ids == 0))[:, None], inputs.fresh[t, 0], x)
            x = jnp.where((plan.is_ladder & (ids > cold))[:, None], inputs.fresh[t, 1], x)
            # The kernel keeps only the tempered sum, and a swap needs its two parts.
            prior, prior_grad, likelihood, grad = jax.vmap(parts)(x)
            climbs = (old.journey == CLIMBING) * jnp.where(ids == cold, ARRIVED, CLIMBING)
            scalars = prior, likelihood, jnp.where(ids == 0, CLIMBING, climbs * (ids <= cold))
            columns = x, prior_grad, grad, *(part[:, None] for part in scalars), sums
            new = jnp.concatenate([part.astype(trace.dtype) for part in columns], axis=1)
            return lax.dynamic_update_slice(trace, new[None], (t + 1, index * size, jnp.int32(0)))

        trace = lax.fori_loop(jnp.int32(0), plan.slots // size, advance_block, trace)
        weights = _log_weights(plan, Slots.of(lax.dynamic_slice_in_dim(trace[t + 1], cold, 2)))
        source = _swaps(plan, trace[t + 1], weights, offset + t, inputs.uniform[t, 1])
        return trace, lax.dynamic_update_index_in_dim(sources, source, t + 1, 0)

    first = rows, jnp.arange(len(rows), dtype=jnp.int32)
    history = jax.tree.map(
        lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, start, 0), history, first
    )
    return lax.fori_loop(start, stop, scan, history), None
