"""The structure of a position: how a flat vector maps to the user's pytree, and what to call it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gaul_jax.core import positions
from gaul_jax.core.checks import check_unmasked
from gaul_jax.core.types import PyTree


@dataclasses.dataclass(frozen=True)
class Leaf:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class Template:
    """`slots` has a `Leaf` for each array. A function, as in an Equinox module, is kept."""

    structure: Any
    slots: tuple[Any, ...]

    @classmethod
    def of(cls, position: PyTree) -> "Template":
        flat, structure = jax.tree.flatten_with_path(position)
        names = _unique([_name(path) for path, _ in flat])
        slots = [_slot(name, leaf) for name, (_, leaf) in zip(names, flat, strict=True)]
        template = cls(structure, tuple(slots))
        if template.dim == 0:
            raise ValueError("initial_position is empty; it must hold at least one number")
        return template

    @property
    def leaves(self) -> list[Leaf]:
        return [slot for slot in self.slots if isinstance(slot, Leaf)]

    @property
    def dim(self) -> int:
        return positions.size(self.leaves)

    @property
    def dtype(self) -> np.dtype:
        return positions.working_dtype(self.leaves)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {leaf.name: leaf.shape for leaf in self.leaves}

    def flatten(self, position: PyTree, *batch: int) -> np.ndarray:
        pairs = zip(self.slots, jax.tree.leaves(position), strict=True)
        parts = [np.reshape(x, (*batch, slot.size)) for slot, x in pairs if isinstance(slot, Leaf)]
        return np.concatenate([part.astype(self.dtype) for part in parts], axis=-1)

    def starts(self, position: PyTree, chains: int | None = None) -> np.ndarray:
        """As rows: one, or one for each of the `chains` along its leading axis."""
        rows = self.flatten(position, chains or 1)
        for chain, index in np.argwhere(~np.isfinite(rows))[:1]:
            where = self.name_of(index) + f" of chain {chain}" * bool(chains)
            raise ValueError(f"initial_position must be finite; {where} is not")
        return rows

    def unflatten(self, vector: Any) -> PyTree:
        arrays = iter(positions.unflatten(vector, self.leaves))
        filled = [next(arrays) if isinstance(slot, Leaf) else slot for slot in self.slots]
        return jax.tree.unflatten(self.structure, filled)

    def check_shapes(self, position: dict[str, np.ndarray]) -> None:
        """Of a model's free variables, against those of a run that is to go on."""
        if (saved := self.shapes) != (given := {name: x.shape for name, x in position.items()}):
            raise ValueError(
                f"the model has the latent sites {given}, where the run had {saved}. Pass the same "
                "model and data."
            )

    def locate(self, index: int) -> tuple[Leaf, tuple[Any, ...]]:
        """The leaf that holds a coordinate, and the coordinate's place in it."""
        for leaf in self.leaves:
            if index < leaf.size:
                return leaf, np.unravel_index(index, leaf.shape)
            index -= leaf.size
        raise IndexError(index)

    def name_of(self, index: int) -> str:
        """Such as `beta[2, 0]`."""
        leaf, at = self.locate(index)
        return indexed(leaf.name, at)

    def names(self) -> list[str]:
        filled = (leaf for leaf in self.leaves if leaf.size)
        return [indexed(leaf.name, at) for leaf in filled for at in np.ndindex(leaf.shape)]


def indexed(name: str, at: tuple[Any, ...]) -> str:
    return f"{name}[{', '.join(map(str, at))}]" if at else name


def key_label(key: Any) -> Any:
    return next((getattr(key, at) for at in ("key", "name", "idx") if hasattr(key, at)), key)


def _name(path: tuple[Any, ...]) -> str:
    parts = [str(key_label(key)) for key in path]
    if not path or isinstance(key_label(path[0]), int):
        parts.insert(0, "x")
    return ".".join(parts)


def _unique(names: list[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        while name in taken:
            name += "_"
        taken[name] = None
    return list(taken)


def _slot(name: str, leaf: Any) -> Any:
    if callable(leaf):
        return leaf
    check_unmasked(f"the leaf {name} of initial_position", leaf)
    if isinstance(leaf, int | float | np.ndarray | np.generic | jax.Array):
        dtype = getattr(leaf, "dtype", type(leaf))
        if jnp.issubdtype(dtype, jnp.floating):
            return Leaf(name, np.shape(leaf), np.dtype(jnp.result_type(leaf)))
        if jnp.issubdtype(dtype, jnp.integer):
            return Leaf(name, np.shape(leaf), np.dtype(jnp.result_type(float)))
    kind = getattr(leaf, "dtype", type(leaf).__name__)
    raise TypeError(f"initial_position must hold real numbers; its leaf {name} is {kind}")
