"""What one window's records say about the target and the chains. It measures; the parts decide."""

from typing import Any, NamedTuple

from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from jax import Array
from jaxtyping import Bool, Float

from gaul_jax.adaptation import metric as fisher
from gaul_jax.adaptation import mixing
from gaul_jax.adaptation.chains import Chains, Ensemble, Tally
from gaul_jax.adaptation.plan import Plan
from gaul_jax.core.arrays import xp

_CURVED = 0.05  # a misfit that a Gaussian does not reach, even under a rough metric
_AT_EDGE, _AT_EDGE_IN_SEARCH = 0.02, 0.15  # of steps; the search's bold ones fail more often
_RISE = 2.0  # in log-density, times 1 + √dim: about three sds of chance
_HARD_LAG = 10  # beyond it, longer steps with more retries are the better bargain
# A change of the metric that ends a search; and more for each window in a row without a climb,
# since on heavy tails it never steadies.
_STEADY, _PATIENCE = 0.7, 0.1
_LEAST_FIT = 0.01  # a correlation of x and −∇; a flat direction between hard edges has none
_MAX_CURVATURE = 3.0  # as much as the metric is ever widened; with more, it is still wrong
_MAX_LOG_RATIO = 40.0  # of two variances, of which one may have underflowed


class Mixing(NamedTuple):
    """What the choice of coordinates goes by."""

    is_curved: Array
    is_crawling: Array  # so slowly that the window does not show the lag


class Review(NamedTuple):
    ensemble: Ensemble
    dim: int
    is_straightened: Any
    steps: Array  # of integration, in each chain
    step: Array  # the ε that the chains steered to, pooled
    rates: Tally  # for each proposal
    metric: LowRankInverseMassMatrix
    change: Array  # the largest log ratio of a new scale to an old one
    misfit: Array  # 0 for a Gaussian that the new metric whitens, up to 1
    curvature: Array  # the precision of the round Gaussian that fits best, under the new metric
    residual: Array  # what that leaves of the gradient: the dimensions that a step's error is from
    width: Array  # the largest sd under the new metric
    spread: Array  # of the energy
    centre: Float[Array, " dim"]
    lag: Array  # the integration steps that it takes to forget
    is_hard: Array  # slow, and helped by retries
    has_moved: Array
    is_at_rest: Bool[Array, " chain"]  # no longer climbing
    level: Float[Array, " chain"]  # the mean log-density in the second half
    log_volume: Float[Array, " chain"]  # of the mode that each chain is in, very roughly
    volume_error: Array  # of the new metric's log-determinant, as the volume of the chains' mode

    @property
    def chains(self) -> int:
        return len(self.level)

    @property
    def have_rested(self) -> Array:
        return xp.all(self.is_at_rest) & self.has_moved

    def has_arrived(self, plan: Plan) -> Array:
        return self.have_rested & (self.change < _STEADY + _PATIENCE * plan.rested)

    @property
    def is_curved(self) -> Array:
        return self.misfit > _CURVED

    @property
    def is_rough(self) -> Array:
        """Still curved in learned coordinates, and so more in the tails than any window shows."""
        return self.is_curved & self.is_straightened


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
    return xp.where(used[:, None], values - _mean(values, used)[:, None], 0).reshape(
        -1, values.shape[2]
    )


def _size(rows: Array) -> Float[Array, " dim"]:
    return xp.einsum("rd,rd->d", rows, rows) + fisher.TINY


def _log_volume(x: Array, g: Array, chains: int) -> Array:
    by_chain = (a.reshape(chains, -1, a.shape[1]) for a in (x, g))
    x_var, g_var = (xp.einsum("crd,crd->cd", a, a) for a in by_chain)
    log_ratio = xp.clip(xp.log(x_var) - xp.log(g_var), -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    return xp.sum(xp.where((x_var > 0) & (g_var > 0), log_ratio, 0), axis=1) / 4


def _room(chains: Chains, plan: Plan) -> Array:
    """An edge is what half the chains meet. One that is stuck would shrink the metric for all."""
    each, is_searching = chains.totals(plan.window, axis=1), plan.steering.is_searching
    most = xp.where(is_searching, _AT_EDGE_IN_SEARCH, _AT_EDGE) * plan.window.length
    is_at_edge = xp.mean(each.outside + each.divergent > most) >= 0.5
    room = xp.where(is_searching, fisher.SEARCHING, fisher.SETTLING)
    return xp.where(is_at_edge, fisher.AT_EDGE, room).astype(chains.positions.dtype)


def _by_gradients(chains: Chains, plan: Plan, used: Array) -> dict[str, Any]:
    """The fields of a `Review` that come from fitting a Gaussian to positions and gradients."""
    old, (count, _, dim) = plan.settings.inverse_mass_matrix, chains.positions.shape
    x, g = _centred(chains.positions, used), _centred(chains.gradients, used)
    has_moved, (x, g) = xp.any(x != 0), fisher.whiten(old, x, g)
    new = fisher.estimate(old, x, g, xp.tile(used, count), _room(chains, plan))
    x_before, g_before, along_before = _size(x), _size(g), _size(x @ new.U)

    # Centred again, which takes less memory than keeping both.
    x, g = _centred(chains.positions, used), _centred(chains.gradients, used)
    x, g = fisher.whiten(new, x, g)
    x_size, g_size, shared = _size(x), _size(g), -xp.einsum("rd,rd->d", x, g)
    ratios = [x_size / x_before, g_size / g_before]
    if dim > fisher.MAX_DENSE_DIM:  # where one direction hardly shows in any coordinate
        ratios.append(xp.minimum(_size(x @ new.U) / along_before, 1))
    fit = shared / xp.sqrt(x_size) / xp.sqrt(g_size)
    x_total, g_total = xp.sqrt(xp.sum(x_size)), xp.sqrt(xp.sum(g_size))
    return {
        "metric": new,
        "change": xp.max(xp.abs(xp.log(xp.concatenate(ratios)))) / 2,
        "misfit": 1 - xp.min(fit),
        "curvature": xp.fmin(g_total / x_total, _MAX_CURVATURE) * has_moved,
        "residual": 2 * dim * xp.maximum(1 - xp.sum(shared) / x_total / g_total, 0),
        "width": mixing.widest_sd(x, g, (count * plan.window.records).astype(x.dtype)),
        "has_moved": has_moved,
        "log_volume": _log_volume(x, g, count),
        # The entropy lies between those of normals with the variances Var x and 1/Var ∇.
        "volume_error": -xp.sum(xp.log(xp.maximum(fit, _LEAST_FIT))) / 2,
    }


def review(chains: Chains, plan: Plan, ensemble: Ensemble) -> Review:
    settings, window = plan.settings, plan.window
    (count, records, dim), dtype = chains.positions.shape, chains.positions.dtype
    used, early = (xp.arange(records) < n for n in (window.records, window.records // 2))
    rates = Tally(*(n / (count * window.length.astype(dtype)) for n in chains.totals(window)))
    fitted = _by_gradients(chains, plan, used)

    heights = (chains.logdensities - xp.max(chains.state.logdensity)).astype(dtype)
    level = _mean(heights, used & ~early)
    centre = xp.mean(_mean(chains.positions, used), axis=0)
    offsets = ((chains.positions - centre) / fitted["metric"].sigma).astype(xp.float32)
    series = xp.concatenate([offsets, xp.abs(offsets), heights[..., None].astype(xp.float32)], 2)
    repeats, points = settings.num_integration_steps.astype(dtype), count * window.records
    lag = mixing.decorrelation_lag(series, used) * window.stride.astype(dtype) * repeats
    return Review(
        ensemble=ensemble,
        dim=dim,
        is_straightened=settings.noncentring is not None and settings.noncentring.depth > 0,
        steps=window.length.astype(dtype) * repeats,
        step=settings.epsilon * xp.exp(xp.mean(chains.log_multiplier)),
        rates=rates,
        spread=energy_spread(xp.sum(_centred(heights[:, :, None], used) ** 2) / points, dim),
        centre=centre,
        lag=lag,
        is_hard=ensemble.affords_uneven_steps & (rates.rescued > 0) & (lag > _HARD_LAG),
        is_at_rest=level - _mean(heights, early) < _RISE * (1 + dim**0.5),
        level=level,
        **fitted,
    )
