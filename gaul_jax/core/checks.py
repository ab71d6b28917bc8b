"""Argument checks. Those on values step aside when the value is traced."""

import operator
from typing import Any

import jax
import numpy as np

from gaul_jax.core import forks
from gaul_jax.core.types import PyTree

# Step and particle numbers are 32-bit counters of the noise generator.
MAX_COUNT = 2**31 - 1


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None under `jit`, `vmap` or `grad`."""
    return None if is_traced(value) else np.asarray(value)


def check_range(
    name: str, value: Any, low: float, high: float = np.inf, *, include_low: bool = False
) -> None:
    """Require a real scalar in (low, high), or in [low, high) with `include_low`."""
    allowed = f"a finite number {'>=' if include_low else '>'} {low:g}"
    if high < np.inf:
        allowed += f" and < {high:g}"
    if np.shape(value) != ():
        raise ValueError(f"{name} must be {allowed}; got an array of shape {np.shape(value)}")
    number = concrete(value)
    if number is None:
        return
    if number.dtype.kind in "OUScb":
        raise TypeError(f"{name} must be {allowed}; got {value!r}")
    if not ((number >= low if include_low else number > low) and number < high):
        raise ValueError(f"{name} must be {allowed}; got {value}")


def check_positive(name: str, value: Any) -> None:
    check_range(name, value, 0)


def check_non_negative(name: str, value: Any) -> None:
    check_range(name, value, 0, include_low=True)


def check_count(name: str, value: Any, minimum: int = 1, maximum: int = MAX_COUNT) -> int:
    """Return `value` as an int. It may set an array's shape, so it cannot be traced."""
    allowed = f"{name} must be an integer from {minimum} to {maximum:,}"
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{allowed}, and cannot be traced; mark it static under jit")
    is_integer = hasattr(value, "__index__") and np.asarray(value).dtype.kind in "iuO"
    if not is_integer or np.shape(value) != ():
        raise TypeError(f"{allowed}; got {value!r}")
    count = operator.index(value)
    if not minimum <= count <= maximum:
        raise ValueError(f"{allowed}; got {count:,}")
    return count


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = f"{', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}"
        raise ValueError(f"{name} must be {listed}; got {value!r}")


def check_key(rng_key: Any) -> None:
    """Require one PRNG key, typed or old-style."""
    forks.check()  # reading the key is a sampler's first use of JAX's back end
    dtype, shape = getattr(rng_key, "dtype", None), getattr(rng_key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if (typed and shape == ()) or (not typed and dtype == np.uint32 and np.ndim(rng_key) == 1):
        return
    got = f"an array of shape {shape} and dtype {dtype}" if shape else repr(rng_key)
    raise TypeError(f"rng_key must be one key, such as jax.random.key(0); got {got}")


def check_unmasked(name: str, leaf: object) -> None:
    if isinstance(leaf, np.ma.MaskedArray):
        raise ValueError(
            f"{name} is a NumPy masked array, whose mask JAX cannot keep. Use its .compressed(), "
            "or its .filled(value) with the mask as an array of its own."
        )


def check_data(name: str, tree: PyTree) -> None:
    """Require NumPy data that mean the same once JAX has converted them."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        where = name + jax.tree_util.keystr(path)
        check_unmasked(where, leaf)
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu" and leaf.size:
            kept = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
            for value in int(leaf.min()), int(leaf.max()):
                if not kept.min <= value <= kept.max:
                    raise ValueError(
                        f"{where} holds {value:,}, which does not fit JAX's {kept.dtype}. Call "
                        'jax.config.update("jax_enable_x64", True), or pass it as floats.'
                    )


def check_positive_definite(name: str, value: Any) -> None:
    """Require a positive scalar or vector, or a symmetric positive definite matrix."""
    shape = np.shape(value)
    if len(shape) > 2 or (len(shape) == 2 and shape[0] != shape[1]):
        raise ValueError(f"{name} must be a vector or a square matrix; got shape {shape}")
    array = concrete(value)
    if array is None:
        return
    if array.dtype.kind in "OUSc":
        raise ValueError(f"{name} must hold real numbers; got dtype {array.dtype}")
    array = array.astype(np.float64)
    diagonal = np.diag(array) if array.ndim == 2 else array
    if not (np.isfinite(array).all() and (diagonal > 0).all()):
        raise ValueError(
            f"{name} must be finite and positive definite, with every diagonal entry > 0"
        )
    if array.ndim < 2:
        return
    correlation = array / np.sqrt(np.outer(diagonal, diagonal))
    if not np.allclose(correlation, correlation.T, atol=1e-3):
        raise ValueError(f"{name} must be symmetric positive definite; it is not symmetric")
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite; it has an eigenvalue <= 0") from None


def check_noise_exists(c: np.ndarray, gradient_weight: float, friction: float) -> None:
    """For the eigenvalues c of the paper's preconditioner."""
    shortfall = (1 - c) ** 2 - 4 * gradient_weight * friction * c * (1 + 1e-6)
    if shortfall.max() > 1e-12:
        middle = 1 + 2 * gradient_weight * friction
        high = middle + np.sqrt(middle**2 - 1)
        raise ValueError(
            f"preconditioner has the eigenvalue {c.flat[shortfall.argmax()]:.4g}, but the noise "
            "exists only if 4 * gradient_weight * friction * c >= (1 - c)**2 for each eigenvalue "
            f"c: here, for c from {1 / high:.4g} to {high:.4g}. inverse_mass_matrix has no such "
            "limit."
        )
