"""What the transformations share: settings that may be schedules, and the parameters' dtypes."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gaul_jax.core.checks import check_range
from gaul_jax.core.types import PyTree


def check_setting(name: str, setting: Any, *, allow_zero: bool = False) -> None:
    # A schedule may start or end at zero, and `inject_hyperparams` passes its values as arrays.
    if not callable(setting):
        check_range(name, setting, 0, include_low=allow_zero or isinstance(setting, Array))


def check_floats(params: PyTree) -> None:
    """Settings take each leaf's dtype, so an integer leaf would round them to nothing."""
    for path, leaf in jax.tree.leaves_with_path(params):
        if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.floating):
            name = f"params{jax.tree_util.keystr(path)}"
            raise TypeError(f"{name} must hold real floating-point numbers; got {dtype}")


def value_at(count: Array, setting: optax.ScalarOrSchedule) -> Any:
    return setting(count) if callable(setting) else setting


def widen(tree: PyTree) -> PyTree:
    """Half-precision leaves in float32, where a small step's decay does not round to nothing."""

    def wide(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(jnp.float32) if leaf.dtype.itemsize < 4 else leaf

    return jax.tree.map(wide, tree)
