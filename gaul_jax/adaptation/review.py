"""What one window's records say about the target and the chains."""

from typing import Any, NamedTuple

from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from jax import Array
from jaxtyping import Bool, Float

from gaul_jax.adaptation import metric as fisher
from gaul_jax.adaptation import mixing, restart
from gaul_jax.adaptation.arrays import xp
from gaul_jax.adaptation.chains import Chains, Tally, Window


class Review(NamedTuple):
    metric: LowRankInverseMassMatrix
    rates: Tally  # per step
    change: Array  # the largest log ratio of a new scale to an old one
    misfit: Array  # 0 for a Gaussian that the new metric whitens, up to 1
    rescaling: Array  # turns a step under the old metric into as long a one under the new
    width: Array  # the largest sd under the new metric
    spread: Array  # of the energy
    lag: Array  # the steps that it takes to forget
    has_moved: Array
    is_cold: Array  # nearer the mode than the bulk is; in many dimensions, leaving it takes long
    is_at_rest: Bool[Array, " chain"]  # no longer climbing
    log_mass: Float[Array, " chain"]
    is_negligible: Bool[Array, " chain"]
    is_stranded: Bool[Array, " chain"]

    @property
    def is_still(self) -> Array:
        return self.change < 0.35

    @property
    def is_steady(self) -> Array:
        return self.change < 0.7

    @property
    def is_moving(self) -> Array:
        return self.change > 1

    @property
    def is_far_off(self) -> Array:
        return self.change > 2


def energy_spread(logdensity_variance: Any, dim: int) -> Any:
    """The variance of f + |p|²/2, over its value on a Gaussian."""
    return 0.5 + logdensity_variance / dim


def _mean(values: Array, mask: Bool[Array, " record"]) -> Array:
    mask = mask.reshape((1, -1) + (1,) * (values.ndim - 2))
    count = xp.maximum(xp.sum(mask), 1).astype(values.dtype)
    return xp.sum(xp.where(mask, values, 0), axis=1) / count


def _centred(values: Array, used: Array) -> Array:
    """Each chain about its own mean, so that chains in different places still pool."""
    values = values - values[:, :1]  # makes a chain that never moved exactly zero
    return xp.where(used[None, :, None], values - _mean(values, used)[:, None], 0)


def _size(values: Array) -> Float[Array, " dim"]:
    return xp.sum(values**2, axis=(0, 1)) + 1e-30


def review(
    chains: Chains, window: Window, old: LowRankInverseMassMatrix, is_searching: Array
) -> Review:
    (count, records, dim), dtype = chains.positions.shape, chains.positions.dtype
    filled, index = window.records, xp.arange(records)
    used, early = index < filled, index < filled // 2
    rates = Tally(*(n / (count * window.length.astype(dtype)) for n in chains.totals(window)))

    x, g = _centred(chains.positions, used), _centred(chains.gradients, used)
    is_at_edge = rates.outside + rates.divergent > xp.where(is_searching, 0.15, 0.02)
    room = xp.where(is_searching, fisher.SEARCHING, fisher.SETTLING)
    room = xp.where(is_at_edge, fisher.AT_EDGE, room).astype(dtype)
    rows = x.reshape(-1, dim), g.reshape(-1, dim), xp.tile(used, count)
    new = fisher.estimate(old, *rows, room)
    before = fisher.whiten_positions(old, x)
    x_old, g_old = _size(before), _size(fisher.whiten_gradients(old, g))
    x, g = fisher.whiten_positions(new, x), fisher.whiten_gradients(new, g)
    ratios = [_size(x) / x_old, _size(g) / g_old]
    if dim > fisher.MAX_DENSE_DIM:  # where one direction hardly shows in any coordinate
        ratios.append(xp.minimum(_size(x @ new.U) / _size(before @ new.U), 1) ** 0.5)

    heights = (chains.logdensities - xp.max(chains.state.logdensity)).astype(dtype)
    level = _mean(heights, used & ~early)
    log_mass, is_negligible = restart.find_negligible(level, x, g)

    force = fisher.whiten_gradients(new, chains.state.logdensity_grad)
    is_cold = (xp.mean(force**2) < 0.9) & (dim > 10_000)

    centre = xp.mean(_mean(chains.positions, used), axis=0)
    offsets = (chains.positions - centre[None, None]) / new.sigma[None, None]
    series = xp.concatenate([offsets, xp.abs(offsets), heights[:, :, None]], axis=2)
    return Review(
        metric=new,
        rates=rates,
        change=xp.max(xp.abs(xp.log(xp.concatenate(ratios)))) / 2,
        misfit=xp.max(1 + xp.sum(x * g, axis=(0, 1)) / xp.sqrt(_size(x)) / xp.sqrt(_size(g))),
        rescaling=xp.sqrt(
            xp.maximum(xp.sqrt(xp.sum(g_old) / xp.sum(x_old)), xp.sum(_size(x)) / xp.sum(x_old))
        ),
        width=mixing.widest_sd(
            x.reshape(-1, dim), g.reshape(-1, dim), count * filled.astype(dtype)
        ),
        spread=energy_spread(xp.mean(_mean(_centred(heights[:, :, None], used) ** 2, used)), dim),
        lag=mixing.decorrelation_lag(series, used) * window.stride.astype(dtype),
        has_moved=xp.any(rows[0] != 0),
        is_at_rest=level - _mean(heights, early) < 2 + 2 * dim**0.5,
        log_mass=log_mass,
        is_cold=is_cold,
        is_negligible=is_negligible & ~is_cold,
        is_stranded=restart.find_stranded(chains.logdensities[:, 0], chains.state.logdensity, dim),
    )
