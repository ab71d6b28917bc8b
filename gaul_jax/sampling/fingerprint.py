"""A digest of what a traced function computes, so that equal functions share compiled code."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal


def _array(value: Any) -> bytes:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


def _jaxpr(jaxpr: Any) -> Iterator[bytes]:
    numbers: dict[Any, int] = {}

    def variables(atoms: Iterable[Any]) -> Iterator[bytes]:
        for atom in atoms:
            if isinstance(atom, Literal):
                yield _array(atom.val)
            else:
                number = numbers.setdefault(atom, len(numbers))
                yield f"{number}:{atom.aval.dtype}{atom.aval.shape}".encode()

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        if name in ("custom_jvp_call", "custom_vjp_call"):  # the rules have already been applied
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        yield from _parts((name, sorted(parameters.items())))
        yield from variables([*equation.invars, *equation.outvars])
    yield from variables(jaxpr.outvars)


def _parts(value: Any) -> Iterator[bytes]:
    if hasattr(value, "eqns"):
        yield from _parts(list(getattr(value, "consts", ())))
        yield from _jaxpr(getattr(value, "jaxpr", value))
    elif isinstance(value, tuple | list):
        yield b"("
        for item in value:
            yield from _parts(item)
        yield b")"
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield _array(value)
    elif callable(value) and not isinstance(value, type):
        yield str(id(value)).encode()  # a callback is only known to equal itself
    else:
        yield repr(value).encode()


def fingerprint(value: Any) -> str:
    """Of jaxprs, arrays and plain values, in any nesting of tuples and lists."""
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(part)
        digest.update(b";")
    return digest.hexdigest()
