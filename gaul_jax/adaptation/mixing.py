"""How fast the chains mix: this sets the friction and the steps per draw."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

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
    count = jnp.sum(used).astype(series.dtype)
    mask = used[None, :, None]
    means = jnp.sum(jnp.where(mask, series, 0), axis=1, keepdims=True) / count
    centred = jnp.where(mask, series - means, 0)
    within = jnp.sum(centred**2, axis=(0, 1)) / (chains * count)
    variance = within + jnp.minimum(jnp.var(means, axis=(0, 1)), within / 4)

    def correlation(lag: Array) -> Array:
        paired = (jnp.arange(records) + lag < count)[None, :, None]
        gaps = jnp.where(paired, jnp.roll(centred, -lag, axis=1) - centred, 0)
        pairs = chains * jnp.maximum(count - lag, 1)
        moved = jnp.sum(gaps**2, axis=(0, 1)) / (2 * pairs)
        values = jnp.where(variance > 0, 1 - moved / variance, 0)
        # The largest of many noisy estimates is too large, by about this much.
        noise = _NOISE_ALLOWANCE * jnp.sqrt(2 * jnp.log(dim) * lag / (pairs + 8 * lag))
        return jnp.max(values) - jnp.minimum(noise, 0.3)

    def is_correlated(carry: tuple[Array, ...]) -> Array:
        return (carry[3] > _DECORRELATED) & (carry[2] < count / 2)

    def lengthen(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        lag = carry[2] + 1 + carry[2] // 3
        return carry[2], carry[3], lag, correlation(lag)

    zero, one = jnp.int32(0), jnp.ones((), series.dtype)
    before, above, lag, below = lax.while_loop(is_correlated, lengthen, (zero, one, zero, one))
    share = jnp.clip((above - _DECORRELATED) / jnp.maximum(above - below, 1e-3), 0, 1)
    return before + share * (lag - before)


def widest_sd(x: Float[Array, "record dim"], g: Float[Array, "record dim"], count: Array) -> Array:
    """The largest sd in any direction, from centred, whitened positions and gradients.

    A sample's leading eigenvalue is far too large in many dimensions. But −Cov(x, ∇) is the
    identity in equilibrium and has the same noise, so the variance is measured against it.
    """

    def iterate(_: int, direction: Array) -> Array:
        along_x, along_g = x @ direction, g @ direction
        excess = along_x @ x + (along_x @ g + along_g @ x) / 2
        image = excess + direction * count  # the shift keeps stiff directions from winning
        return image / jnp.maximum(jnp.linalg.norm(image), 1e-30)

    variances = jnp.sum(x**2, axis=0)
    direction = lax.fori_loop(0, 12, iterate, variances / jnp.linalg.norm(variances))
    along_x, along_g = x @ direction, g @ direction
    return jnp.nan_to_num(jnp.sqrt(along_x @ along_x / jnp.maximum(-along_x @ along_g, count)))
