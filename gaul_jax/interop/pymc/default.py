"""`as_default`: our sampler for libraries that call `pm.sample` themselves."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from gaul_jax.core.extras import require
from gaul_jax.interop.pymc.sampling import sample


@contextlib.contextmanager
def as_default(**options: Any) -> Iterator[None]:
    """Inside this block `pm.sample` is `sample`, for Bambi, pymc-marketing and the like.

    It holds for the whole process, other threads included. A name that was bound earlier, as by
    `from pymc import sample`, is still PyMC's.

    Args:
        **options: Arguments of `sample` for each call that does not give them itself.
    """
    pymc = require("pymc", extra="pymc")
    before, pymc.sample = pymc.sample, functools.partial(sample, **options)
    try:
        yield
    finally:
        pymc.sample = before
