"""Checked NumPy forms of the theory's arguments."""

from typing import Any

import numpy as np

from gaul_jax.core.checks import check_range, concrete


def as_array(name: str, value: Any) -> np.ndarray:
    array = concrete(value)
    if array is None:
        raise TypeError(f"{name} cannot be traced: gaul_jax.theory is NumPy, so call it before jit")
    if array.dtype.kind in "OUScb":
        raise TypeError(f"{name} must hold real numbers; got {value!r}")
    if array.size == 0:
        raise ValueError(f"{name} must not be empty")
    return array.astype(np.float64)


def as_number(name: str, value: Any, *, include_zero: bool = False) -> float:
    """One finite number above zero."""
    check_range(name, value, 0, include_low=include_zero)
    return float(as_array(name, value))


def as_numbers(name: str, value: Any, *, include_zero: bool = False) -> np.ndarray:
    """One finite number above zero, or a vector of them."""
    array = as_array(name, value)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a number or a vector; got shape {array.shape}")
    for extreme in (array.min(), array.max()):
        check_range(name, extreme, 0, include_low=include_zero)
    return array


def for_each_curvature(
    name: str, value: Any, curvature: np.ndarray, *, include_zero: bool = False
) -> np.ndarray:
    array = as_numbers(name, value, include_zero=include_zero)
    if array.shape not in ((), curvature.shape):
        raise ValueError(
            f"{name} must be one number, or one for each curvature; got shape {array.shape} "
            f"for curvature of shape {curvature.shape}"
        )
    return np.broadcast_to(array, curvature.shape)
