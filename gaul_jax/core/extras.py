"""Optional dependencies, imported when they are used."""

import importlib
from typing import Any


def require(module: str, *, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'{module} is needed for this. Install it with: pip install "gaul-jax[{extra}]"',
            name=error.name,
        ) from error
