"""The least and the largest curvature of any target, by Lanczos on Hessian-vector products."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg

from gaul_jax.core.checks import check_count, check_key, check_range
from gaul_jax.core.positions import as_floats, evaluate, flatten, unflatten
from gaul_jax.core.types import Key, LogDensityFn, PyTree, Vector

_BATCH = 32  # products between returns to the host
_ROUNDING = 30  # machine epsilons of the largest curvature, below which the least is noise

_Recurrence = tuple[Vector, Vector, Array]  # the last two Lanczos vectors, and the β between them


def _lanczos_batch(
    logdensity_fn: LogDensityFn, position: PyTree, recurrence: _Recurrence
) -> tuple[_Recurrence, tuple[Array, Array]]:
    """More of the tridiagonal matrix. The extreme eigenvalues need no reorthogonalisation."""

    def gradient(x: Vector) -> Vector:
        return -flatten(evaluate(logdensity_fn, unflatten(x, position))[1])

    _, hessian_times = jax.linearize(gradient, flatten(position))

    def step(recurrence: _Recurrence, _: None) -> tuple[_Recurrence, tuple[Array, Array]]:
        previous, current, beta = recurrence
        residual = hessian_times(current) - beta * previous
        alpha = jnp.sum(residual * current)
        residual -= alpha * current
        # Scaled first, since the square of a curvature can leave the range of float32.
        peak = jnp.abs(residual).max()
        residual = jnp.where(peak > 0, residual / peak, current)  # else restart, with β = 0
        length = jnp.linalg.norm(residual)
        return (current, residual / length, peak * length), (alpha, peak * length)

    return lax.scan(step, recurrence, length=_BATCH)


def _extreme_eigenvalues(diagonal: np.ndarray, beside: np.ndarray) -> np.ndarray:
    if not (np.isfinite(diagonal).all() and np.isfinite(beside).all()):
        raise ValueError(
            "the Hessian of logdensity_fn is not finite at position; choose a point where the "
            "density is smooth"
        )
    ends = [(0, 0), (len(diagonal) - 1,) * 2]
    solve = functools.partial(linalg.eigvalsh_tridiagonal, diagonal, beside[:-1], select="i")
    return np.concatenate([solve(select_range=end) for end in ends])


def curvature_range(
    rng_key: Key,
    logdensity_fn: LogDensityFn,
    position: PyTree,
    *,
    tolerance: float = 0.01,
    max_products: int = 16_384,
) -> tuple[float, float]:
    """The least and the largest eigenvalue of ∇²f at `position`, with f = −logdensity.

    The Hessian is never formed: memory is a few copies of the position, and the number of products
    grows like √κ. Both estimates approach from inside the true range. The recipes want bounds over
    the bulk of the density, so ask at the mode or at several draws, and take the widest range.

    Args:
        rng_key: A JAX key, for the first Lanczos vector.
        logdensity_fn: Maps a position to its log-density up to a constant.
        position: Any pytree of floats.
        tolerance: Stop once doubling the products moves each estimate by less than this share.
        max_products: The most Hessian-vector products to spend; at least 64.

    Returns:
        (min_curvature, max_curvature). The first is ≤ 0 where the density is not strongly
            log-concave, and the recipes then refuse it. There is a warning if the estimates have
            not settled, or if the least is lost in rounding.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from gaul_jax import theory
        >>> logdensity_fn = lambda x: -jnp.sum(x["wide"] ** 2) / 8 - 50 * x["narrow"] ** 2
        >>> position = {"wide": jnp.zeros(1000), "narrow": 0.0}
        >>> least, largest = theory.curvature_range(jax.random.key(0), logdensity_fn, position)
        >>> print(f"{least:.2f} {largest:.0f}")
        0.25 100
    """
    check_key(rng_key)
    check_range("tolerance", tolerance, 0, 1)
    max_batches = check_count("max_products", max_products, minimum=2 * _BATCH) // _BATCH
    position = as_floats(position)
    flat = flatten(position)
    if isinstance(flat, jax.core.Tracer):
        raise TypeError("position cannot be traced: call curvature_range before jit")
    if not np.isfinite(evaluate(logdensity_fn, position)[0]):
        raise ValueError("logdensity_fn is not finite at position; choose a point of the support")
    epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(position))

    start = jax.random.normal(rng_key, flat.shape, flat.dtype)
    recurrence = (jnp.zeros_like(flat), start / jnp.linalg.norm(start), jnp.zeros((), flat.dtype))
    advance = jax.jit(functools.partial(_lanczos_batch, logdensity_fn))
    batches: list[tuple[Array, Array]] = []
    while True:
        for _ in range(min(max(len(batches), 2), max_batches - len(batches))):
            recurrence, coefficients = advance(position, recurrence)
            batches.append(coefficients)
        diagonal, beside = np.concatenate(jax.device_get(batches), axis=1).astype(np.float64)
        half = len(diagonal) // 2
        ends = _extreme_eigenvalues(diagonal, beside)
        change = np.abs(ends - _extreme_eigenvalues(diagonal[:half], beside[:half]))
        noise = _ROUNDING * epsilon * np.abs(ends).max()
        is_noise = np.abs(ends) < noise
        settled = ((change <= tolerance * np.abs(ends)) | is_noise).all()
        if settled or len(batches) == max_batches:
            break

    least, largest = map(float, ends)
    if not settled:
        warnings.warn(
            f"the curvatures had not settled after {len(diagonal):,} products, so the true range "
            f"is wider than {least:.3g} to {largest:.3g}; raise max_products",
            stacklevel=2,
        )
    elif is_noise[0]:
        warnings.warn(
            f"the least curvature, {least:.3g}, is lost in rounding beside the largest, "
            f"{largest:.3g}; use float64 or rescale the parameters, unless a direction is flat",
            stacklevel=2,
        )
    return least, largest
