"""A model's own variables, as against the unconstrained position."""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gaul_jax.core import tracing
from gaul_jax.core.types import LogDensityFn
from gaul_jax.engine.programs import Program
from gaul_jax.engine.template import Leaf, Template
from gaul_jax.ensemble import devices
from gaul_jax.results import limits

Named = dict[str, Any]

_BATCH = 32  # draws in a call: its overhead no longer shows, and large intermediates still fit
_ROUNDINGS = 16  # by which a constant, such as the length of a computed unit vector, may vary


class Variables(NamedTuple):
    """`values` are (chain, draw, ...), and have one under the name of each leaf of the position."""

    library: str
    values: dict[str, np.ndarray]
    observed: dict[str, np.ndarray]
    dims: dict[str, list[str | None]]

    def as_columns(self) -> tuple[Template, np.ndarray]:
        """The real values side by side, (chain, draw, column), and what to call each."""
        real = self._real()
        leaves = tuple(Leaf(name, x.shape[2:], x.dtype) for name, x in real.items())
        columns = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in real.values()]
        return Template(None, leaves), np.concatenate(columns, axis=2)

    def are_constant(self, position: Template) -> np.ndarray:
        """For each column. One with a coordinate of its own is narrow, if it varies at all."""
        free, found = {(leaf.name, leaf.shape) for leaf in position.leaves}, []
        for name, x in self._real().items():
            low, high = (end.astype(float).ravel() for end in (x.min((0, 1)), x.max((0, 1))))
            is_rounded = x.dtype.kind == "f" and (name, x.shape[2:]) not in free
            slack = _ROUNDINGS * float(np.finfo(x.dtype).eps) if is_rounded else 0
            with np.errstate(invalid="ignore"):
                found.append((high == low) | (high - low < slack * np.abs(low)))
        return np.concatenate(found)

    def _real(self) -> dict[str, np.ndarray]:
        return {name: x for name, x in self.values.items() if x.dtype.kind != "c"}


class Adapter(NamedTuple):
    """A model, as JAX functions of a dict of its latent variables on the unconstrained scale."""

    library: str  # a key of `advice.BY_LIBRARY`
    like: Named  # a position, for its shapes and dtypes
    logdensity_fn: LogDensityFn
    values_fn: Callable[[Named], Named]  # one draw of `Variables.values`
    log_likelihood_fn: Callable[[Named], Named] | None  # of each observation, for `to_arviz`
    observed: dict[str, np.ndarray]
    dims: dict[str, list[str | None]]
    source: str = ""  # whatever else a checkpoint must know the call by
    seeds: tuple[int, ...] = ()  # that the adapter drew, for a checkpoint to keep
    notes: Collection[str] = ()  # warnings, to which `values_fn` may add


class ForEachDraw:
    """A function of one position, to be applied to many. It reads its data now, and only now."""

    def __init__(self, function: Callable[[Named], Named], template: Template) -> None:
        self._template = template
        batch = template.unflatten(np.zeros((_BATCH, template.dim), template.dtype))

        def traced(position: Named) -> Named:
            with tracing.afresh(), devices.full_precision():
                return function(position)

        try:
            self._computation, self._data = tracing.trace(jax.vmap(traced), batch)
        except NotImplementedError:  # a callback or a primitive that has no rule for vmap
            in_turn = functools.partial(jax.lax.map, traced)
            self._computation, self._data = tracing.trace(in_turn, batch)
        self._types = jax.tree.unflatten(
            self._computation.outputs, self._computation.jaxpr.out_avals
        )
        self._data = jax.device_put(self._data)
        self._program = Program(_apply, (self._computation,), (batch, self._data))

    def check_memory(self, chains: int, draws: int) -> None:
        sizes = {name: x.size // _BATCH * x.dtype.itemsize for name, x in self._types.items()}
        needed = chains * draws * sum(sizes.values())
        if needed > (memory := limits.machine_memory()):
            raise MemoryError(
                f"{chains:,} chains × {draws:,} draws of the model's variables take "
                f"{needed / 1e9:,.1f} GB, most of all {max(sizes, key=sizes.__getitem__)}; this "
                f"machine has {memory / 1e9:,.1f} GB. Keep fewer draws or fewer variables."
            )

    def __call__(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """From (chain, draw, dimension) to arrays (chain, draw, ...)."""
        rows = position.reshape(-1, position.shape[2])
        found = {
            # A file cannot hold JAX's own small floats, such as bfloat16.
            name: np.empty((len(rows), *x.shape[1:]), "f4" if x.dtype.kind == "V" else x.dtype)
            for name, x in self._types.items()
        }
        for first in range(0, len(rows), _BATCH):
            some = rows[first : first + _BATCH]
            batch = self._template.unflatten(np.resize(some, (_BATCH, rows.shape[1])))
            for name, x in self._program(batch, self._data)[0].items():
                found[name][first : first + _BATCH] = np.asarray(x)[: len(some)]
        return {name: x.reshape(*position.shape[:2], *x.shape[1:]) for name, x in found.items()}


def _apply(computation: tracing.Computation, batch: Named, data: list[Array]) -> tuple[Named, None]:
    return computation(data, batch), None
