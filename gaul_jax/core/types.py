"""Type aliases."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

PyTree: TypeAlias = Any
AnyArray: TypeAlias = Any  # of JAX or of NumPy, whose stubs do not mix
Key: TypeAlias = Array
Scalar: TypeAlias = ArrayLike
Vector: TypeAlias = Float[Array, " dim"]
LogDensityFn: TypeAlias = Callable[..., Any]
