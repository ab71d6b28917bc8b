"""R-hat and effective sample sizes, for many series at once.

NumPy's arrays are worked on in NumPy, so that nothing compiles, and JAX's in JAX.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as in Stan. The
tail ESS is the lesser of those of the 5% and 95% quantiles; ArviZ 1 takes 11% and 89% by default.
Nested R-hat is that of Margossian, Hoffman, Sountsov et al. (2024).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy import fft

from gaul_jax.core import arrays, cores
from gaul_jax.results import ranks

Series: TypeAlias = Float[Any, "series chain draw"]

MIN_DRAWS = 4  # a chain; with fewer, its halves have no variance
_TAILS = 0.05, 0.95
_NUMBERS_PER_BATCH = 2**16  # stays in cache, and gives each core some
_COPIES = 16  # that XLA makes of a batch; under `vmap`, every member holds them at once


class Diagnostics(NamedTuple):
    """One value for each series. NaN where it has too few draws, has a NaN, or never moves."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    nested_r_hat: np.ndarray

    @property
    def least_ess(self) -> np.ndarray:
        """Of bulk and tail, and 0 where either is unknown."""
        return arrays.xp.nan_to_num(arrays.xp.minimum(self.ess_bulk, self.ess_tail))


def _batch_size(draws: Float[Any, "chain draw series"]) -> int:
    return max(_NUMBERS_PER_BATCH // max(draws.shape[0] * draws.shape[1], 1), 1)


def in_batches(
    function: Callable[[Series], tuple], draws: Float[np.ndarray, "chain draw series"]
) -> list[np.ndarray]:
    """Apply `function` to a few series at a time, so that the temporaries stay small."""
    total, size = draws.shape[2], _batch_size(draws)

    def apply(first: int) -> tuple:
        batch = np.moveaxis(draws[:, :, first : first + size], 2, 0)
        with np.errstate(all="ignore"):
            return function(np.ascontiguousarray(batch, np.float64))

    results = cores.map_threads(apply, range(0, total, size))
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]


def _in_a_loop(
    function: Callable[[Series], tuple], draws: Float[Array, "chain draw series"]
) -> list[Array]:
    """As `in_batches`. The last batch is padded, so that `function` compiles once."""
    chains, count, total = draws.shape
    size = min(_batch_size(draws), -(-total // _COPIES))
    series = jnp.pad(jnp.moveaxis(draws, 2, 0), ((0, -total % size), (0, 0), (0, 0)))
    found = lax.map(function, series.reshape(-1, size, chains, count))
    return [each.ravel()[:total] for each in found]


def split(x: Series) -> Series:
    """Each chain as two. An even number of draws keep their order, so XLA sorts them only once."""
    (series, chains, count), xp = x.shape, x.__array_namespace__()
    halves = xp.delete(x, count // 2, axis=2) if count % 2 else x
    return halves.reshape(series, 2 * chains, count // 2)


def rank_normalise(x: Series) -> Series:
    return ranks.normal_scores(x.reshape(len(x), -1)).reshape(x.shape)


def _r_hat(x: Series) -> np.ndarray:
    count = x.shape[2]
    within, between = x.var(axis=2, ddof=1).mean(axis=1), x.mean(axis=2).var(axis=1, ddof=1)
    return ((count - 1) / count + between / within) ** 0.5


def nested_r_hat(x: Series, superchains: int) -> np.ndarray:
    """Chain i belongs to superchain i % `superchains`. One draw a chain is enough."""
    members = x.shape[1] // superchains
    groups = x[:, : members * superchains].reshape(len(x), members, superchains, -1)
    means = groups.mean(axis=3)
    within = means.var(axis=1, ddof=1) + (
        groups.var(axis=3, ddof=1).mean(1) if x.shape[2] > 1 else 0
    )
    return (1 + means.mean(axis=1).var(axis=1, ddof=1) / within.mean(axis=1)) ** 0.5


def ess(x: Series) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    (_, chains, count), xp = x.shape, x.__array_namespace__()
    means, fourier = x.mean(axis=2, keepdims=True), fft if xp is np else xp.fft
    length = fft.next_fast_len(2 * count, real=True)
    spectrum = fourier.rfft(x - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fourier.irfft(power, length)[:, :count] / count
    variance = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariance[:, :1] * count / (count - 1) - covariance) / variance
    rho = xp.where(np.arange(count) == 0, 1, rho)

    last = max((count - 3) // 2, 0)
    pairs = xp.minimum.accumulate(rho[:, 0 : 2 * last : 2] + rho[:, 1 : 2 * last : 2], axis=1)
    total, kept = xp.sum(pairs, axis=1, where=pairs > 0), xp.sum(pairs > 0, axis=1)
    next_even = rho[np.arange(len(x)), 2 * kept]
    time = xp.maximum(2 * total - 1 + xp.maximum(next_even, 0), 1 / np.log10(chains * count))
    return xp.where(variance[:, 0] > 0, chains * count / time, np.nan)


def _each(function: Callable[[Series], np.ndarray], *batches: Series) -> Sequence[Any]:
    """JAX takes them as one batch, which it compiles once. NumPy keeps their dtypes, and cache."""
    if isinstance(batches[0], np.ndarray):
        return list(map(function, batches))
    return jnp.split(function(jnp.concatenate(batches)), len(batches))


def _diagnose(x: Series, superchains: int) -> tuple[np.ndarray, ...]:
    xp = x.__array_namespace__()
    nested = unknown = xp.full(len(x), np.nan, x.dtype)
    if x.shape[2] == 0:
        return (unknown,) * 4
    flat = x.reshape(len(x), -1)
    flat = xp.where(xp.isnan(flat).any(axis=1, keepdims=True), 0, flat)  # ranks would hide a NaN
    x, ordered = flat.reshape(x.shape), ranks.sort(flat)[:, :, None, None]
    last = ordered.shape[1] - 1
    distance = xp.abs(x - (ordered[:, last // 2] / 2 + ordered[:, (last + 1) // 2] / 2))
    if x.shape[1] >= 2 * superchains:
        nested = xp.maximum(*(nested_r_hat(rank_normalise(y), superchains) for y in (x, distance)))
    if x.shape[2] < MIN_DRAWS:
        return unknown, unknown, unknown, nested
    halves = split(x)
    bulk, folded = rank_normalise(halves), rank_normalise(split(distance))
    tails = ((halves <= ordered[:, int(p * last)]).astype(np.float32) for p in _TAILS)
    in_bulk, *in_tails = _each(ess, bulk, *tails)
    return xp.fmax(*_each(_r_hat, bulk, folded)), in_bulk, xp.fmin(*in_tails), nested


def diagnose(draws: Float[Any, "chain draw series"], superchains: int) -> Diagnostics:
    over = in_batches if isinstance(draws, np.ndarray) else _in_a_loop
    return Diagnostics(*over(functools.partial(_diagnose, superchains=superchains), draws))


def diagnose_with_logdensity(
    draws: Float[Any, "chain draw series"], logdensity: Float[Any, "chain draw"], superchains: int
) -> Diagnostics:
    """It is the last series."""
    both = draws, logdensity[:, :, None]
    if not isinstance(draws, np.ndarray):  # a copy costs less than compiling twice
        return diagnose(jnp.concatenate(both, axis=2), superchains)
    parts = (diagnose(each, superchains) for each in both)
    return Diagnostics(*map(np.concatenate, zip(*parts, strict=True)))
