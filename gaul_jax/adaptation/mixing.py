"""How fast the chains mix: this sets the friction and the steps per draw."""

from jax import Array
from jaxtyping import Bool, Float

from gaul_jax.adaptation.arrays import repeat, while_loop, xp

_DECORRELATED = 0.35
_NOISE_ALLOWANCE = 0.7


def decorrelation_lag(
    series: Float[Array, "chain record dim"], used: Bool[Array, " record"]
) -> Array:
    """The lag, in records, at which the slowest series has lost most of its memory.

    Each series is judged by its variogram, E(yₜ − yₜ₊ₖ)²/2, against its variance. Chains that sit
    in different modes would never reach the pooled variance, so that is limited by their own.
    """
    chains, records, dim = series.shape
    count = xp.sum(used).astype(series.dtype)
    mask = used[None, :, None]
    means = xp.sum(xp.where(mask, series, 0), axis=1, keepdims=True) / count
    centred = xp.where(mask, series - means, 0)
    within = xp.sum(centred**2, axis=(0, 1)) / (chains * count)
    variance = within + xp.minimum(xp.var(means, axis=(0, 1)), within / 4)

    def correlation(lag: Array) -> Array:
        paired = (xp.arange(records) + lag < count)[None, :, None]
        gaps = xp.where(paired, xp.roll(centred, -lag, axis=1) - centred, 0)
        pairs = chains * xp.maximum(count - lag, 1)
        moved = xp.sum(gaps**2, axis=(0, 1)) / (2 * pairs)
        values = xp.where(variance > 0, 1 - moved / variance, 0)
        # The largest of many noisy estimates is too large, by about this much.
        noise = _NOISE_ALLOWANCE * xp.sqrt(2 * xp.log(dim) * lag / (pairs + 8 * lag))
        return xp.max(values) - xp.minimum(noise, 0.3)

    def is_correlated(carry: tuple[Array, ...]) -> Array:
        return (carry[3] > _DECORRELATED) & (carry[2] < count / 2)

    def lengthen(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        lag = carry[2] + 1 + carry[2] // 3
        return carry[2], carry[3], lag, correlation(lag)

    zero, one = xp.int32(0), xp.ones((), series.dtype)
    before, above, lag, below = while_loop(is_correlated, lengthen, (zero, one, zero, one))
    share = xp.clip((above - _DECORRELATED) / xp.maximum(above - below, 1e-3), 0, 1)
    return before + share * (lag - before)


def widest_sd(x: Float[Array, "record dim"], g: Float[Array, "record dim"], count: Array) -> Array:
    """The largest sd in any direction, from centred, whitened positions and gradients.

    A sample's leading eigenvalue is far too large in many dimensions. But −Cov(x, ∇) is the
    identity in equilibrium and has the same noise, so the variance is measured against it.
    """

    def iterate(direction: Array) -> Array:
        along_x, along_g = x @ direction, g @ direction
        excess = along_x @ x + (along_x @ g + along_g @ x) / 2
        image = excess + direction * count  # the shift keeps stiff directions from winning
        return image / xp.maximum(xp.linalg.norm(image), 1e-30)

    variances = xp.sum(x**2, axis=0)
    direction = repeat(12, iterate, variances / xp.linalg.norm(variances))
    along_x, along_g = x @ direction, g @ direction
    return xp.nan_to_num(xp.sqrt(along_x @ along_x / xp.maximum(-along_x @ along_g, count)))
