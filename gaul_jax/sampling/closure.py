"""A snapshot of the Python values that a function can read.

`jit` goes on using the data that a function saw first, even after the user has changed a global.
That would be the wrong posterior, so a log-density is traced again if its snapshot has changed.
"""

import functools
import sys
import sysconfig
import types
from typing import Any

import jax
import numpy as np

from gaul_jax.sampling.fingerprint import fingerprint

_MAX_OBJECTS = 2000
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, range)


class _UnknownError(Exception):
    pass


class _Same:
    """Equal only to a reference to the same object, which it keeps alive."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


def _names(code: types.CodeType) -> set[str]:
    inner = [_names(value) for value in code.co_consts if isinstance(value, types.CodeType)]
    return set(code.co_names).union(*inner)


def _is_library(module: Any) -> bool:
    is_builtin = module.__name__ in sys.builtin_module_names
    return is_builtin or (getattr(module, "__file__", None) or "").startswith(_LIBRARIES)


def _is_library_export(value: Any) -> bool:
    """A function or class that an installed module offers by name; it carries no user's data."""
    name = getattr(value, "__name__", None)
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    is_installed = module is not None and _is_library(module)
    return is_installed and isinstance(name, str) and getattr(module, name, None) is value


def _reachable(value: Any) -> list[Any]:
    if isinstance(value, tuple | list) and not hasattr(value, "__dict__"):
        return list(value)
    if type(value) is dict:
        return [*value, *value.values()]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        read = [value.__globals__.get(name) for name in sorted(_names(value.__code__))]
        return [*cells, *read, value.__defaults__, value.__kwdefaults__, vars(value)]
    raise _UnknownError


def snapshot(root: Any) -> Any:
    """A value to compare with a later one. If anything unknown is in reach, no other equals it."""
    found: list[Any] = []
    pending, visited = [root], set()
    try:
        while pending and len(found) < _MAX_OBJECTS:
            value = pending.pop()
            if isinstance(value, _PLAIN):
                found.append((type(value), repr(value)))
            elif type(value) is np.ndarray and value.dtype != object:
                found.append(fingerprint(value))
            else:
                found.append(_Same(value))
                is_module = isinstance(value, types.ModuleType) and _is_library(value)
                is_fixed = is_module or isinstance(value, jax.Array) or _is_library_export(value)
                if not is_fixed and id(value) not in visited:
                    visited.add(id(value))
                    pending.extend(_reachable(value))
    except (_UnknownError, ValueError):  # ValueError: a cell that is not yet filled
        return object()
    return object() if pending else found
