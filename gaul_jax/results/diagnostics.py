"""R-hat and effective sample sizes, for many series at once, in NumPy so that nothing compiles.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as in Stan. The
tail ESS is the lesser of those of the 5% and 95% quantiles; ArviZ 1 takes 11% and 89% by default.
Nested R-hat is that of Margossian, Hoffman, Sountsov et al. (2024).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from gaul_jax.core import cores

Series: TypeAlias = Float[np.ndarray, "series chain draw"]

MIN_DRAWS = 4  # a chain; with fewer, its halves have no variance
_NUMBERS_PER_BATCH = 2**16  # stays in cache, and gives each core some


class Diagnostics(NamedTuple):
    """One value for each series. NaN where it has too few draws, has a NaN, or never moves."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    nested_r_hat: np.ndarray


def in_batches(
    function: Callable[[Series], tuple], draws: Float[np.ndarray, "chain draw series"]
) -> list[np.ndarray]:
    """Apply `function` to a few series at a time, so that the temporaries stay small."""
    chains, count, total = draws.shape
    size = max(_NUMBERS_PER_BATCH // max(chains * count, 1), 1)

    def apply(first: int) -> tuple:
        batch = np.moveaxis(draws[:, :, first : first + size], 2, 0)
        with np.errstate(all="ignore"):
            return function(np.ascontiguousarray(batch, np.float64))

    results = cores.map_threads(apply, range(0, total, size))
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]


def split(x: Series) -> Series:
    half = x.shape[2] // 2
    return np.concatenate([x[:, :, :half], x[:, :, x.shape[2] - half :]], axis=1)


@functools.lru_cache(maxsize=2)
def _scores(count: int) -> np.ndarray:
    """The normal score of each whole and half rank."""
    return special.ndtri((np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4))


def rank_normalise(x: Series) -> Series:
    """Ties, which rejections make, share their mean rank."""
    flat = x.reshape(len(x), -1)
    count, order = flat.shape[1], np.argsort(flat, axis=1)
    order += count * np.arange(len(x))[:, None]
    ordered = flat.ravel()[order]
    is_new = np.ones(flat.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(is_new)
    ties = np.diff(firsts, append=flat.size)
    scores = np.empty(flat.size)
    scores[order.ravel()] = np.repeat(_scores(count)[2 * (firsts % count) + ties - 1], ties)
    return scores.reshape(x.shape)


def _r_hat(x: Series) -> np.ndarray:
    count = x.shape[2]
    within, between = x.var(axis=2, ddof=1).mean(axis=1), x.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((count - 1) / count + between / within)


def nested_r_hat(x: Series, superchains: int) -> np.ndarray:
    """Chain i belongs to superchain i % `superchains`. One draw a chain is enough."""
    members = x.shape[1] // superchains
    groups = x[:, : members * superchains].reshape(len(x), members, superchains, -1)
    means = groups.mean(axis=3)
    within = means.var(axis=1, ddof=1) + (
        groups.var(axis=3, ddof=1).mean(1) if x.shape[2] > 1 else 0
    )
    return np.sqrt(1 + means.mean(axis=1).var(axis=1, ddof=1) / within.mean(axis=1))


def ess(x: Series) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    _, chains, count = x.shape
    means = x.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * count, real=True)
    spectrum = fft.rfft(x - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :count] / count
    variance = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariance[:, :1] * count / (count - 1) - covariance) / variance
    rho[:, 0] = 1

    last = max((count - 3) // 2, 0)
    pairs = rho[:, 0 : 2 * last : 2] + rho[:, 1 : 2 * last : 2]
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    total = np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=kept)
    next_even = rho[np.arange(len(x)), 2 * kept.sum(axis=1)]
    time = np.maximum(2 * total - 1 + np.maximum(next_even, 0), 1 / np.log10(chains * count))
    return np.where(variance[:, 0] > 0, chains * count / time, np.nan)


def _diagnose(x: Series, superchains: int) -> tuple[np.ndarray, ...]:
    nested = unknown = np.full(len(x), np.nan)
    if x.shape[2] == 0:
        return (unknown,) * 4
    x = np.where(np.isnan(x).any(axis=(1, 2), keepdims=True), 0, x)  # ranks would hide a NaN
    low, median, high = np.quantile(np.sort(x.reshape(len(x), -1)), [0.05, 0.5, 0.95], axis=1)[
        :, :, None, None
    ]
    if x.shape[1] >= 2 * superchains:
        both = x, np.abs(x - median)
        nested = np.maximum(*(nested_r_hat(rank_normalise(y), superchains) for y in both))
    if x.shape[2] < MIN_DRAWS:
        return unknown, unknown, unknown, nested
    halves = split(x)
    bulk, folded = rank_normalise(halves), rank_normalise(np.abs(halves - median))
    tails = (ess((halves <= limit).astype(np.float32)) for limit in (low, high))
    return np.fmax(_r_hat(bulk), _r_hat(folded)), ess(bulk), np.fmin(*tails), nested


def diagnose(draws: Float[np.ndarray, "chain draw series"], superchains: int) -> Diagnostics:
    return Diagnostics(*in_batches(functools.partial(_diagnose, superchains=superchains), draws))


def diagnose_with_logdensity(
    draws: Float[np.ndarray, "chain draw series"], logdensity: np.ndarray, superchains: int
) -> Diagnostics:
    """It is the last series."""
    parts = (diagnose(each, superchains) for each in (draws, logdensity[:, :, None]))
    return Diagnostics(*map(np.concatenate, zip(*parts, strict=True)))
