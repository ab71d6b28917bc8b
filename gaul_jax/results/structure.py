"""A position's structure as JSON, and back, without running code that the file names."""

import collections
import sys
from typing import Any

import jax
import jax.numpy as jnp

from gaul_jax.core.checks import check_count
from gaul_jax.core.types import PyTree
from gaul_jax.engine.template import Leaf, Template, key_label


def _is_plain_key(key: Any) -> bool:
    return key is None or type(key) in (str, int, float, bool)


def _encode(node: Any) -> dict[str, Any]:
    if isinstance(node, Leaf):
        return {"type": "array", "name": node.name, "shape": node.shape, "dtype": node.dtype.name}
    if node is None or jax.tree_util.all_leaves([node]):  # a function is not saved
        return {"type": "none"}
    pairs, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    keys = [key_label(path[0]) for path, _ in pairs]
    encoded: dict[str, Any] = {"children": [_encode(child) for _, child in pairs]}
    kind = type(node)
    if kind in (list, tuple):
        return {"type": kind.__name__, **encoded}
    if kind in (dict, collections.OrderedDict) and all(map(_is_plain_key, keys)):
        return {"type": kind.__name__, "keys": keys, **encoded}
    names = {"module": kind.__module__, "class": kind.__qualname__}
    return {"type": "object", **names, "keys": list(map(str, keys)), **encoded}


def encode(template: Template) -> dict[str, Any]:
    return _encode(jax.tree.unflatten(template.structure, template.slots))


def _named_tuple(node: dict[str, Any]) -> Any:
    """The original class if it is a named tuple that is already imported, or else a stand-in."""
    name, keys = node["class"].rpartition(".")[2], tuple(node["keys"])
    known = getattr(sys.modules.get(node["module"]), "__dict__", {}).get(node["class"])
    is_tuple = isinstance(known, type) and issubclass(known, tuple)
    if is_tuple and getattr(known, "_fields", None) == keys:
        return known
    return collections.namedtuple(name, keys, rename=True)


def _decode(node: dict[str, Any]) -> Any:
    kind = node["type"]
    if kind == "none":
        return None
    if kind == "array":
        shape = tuple(check_count("a leaf's length", length, 0) for length in node["shape"])
        leaf = Leaf(str(node["name"]), shape, jnp.dtype(node["dtype"]))
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise ValueError(f"the leaf {leaf.name} is {leaf.dtype}")
        return leaf
    children = [_decode(child) for child in node["children"]]
    if kind in ("list", "tuple"):
        return children if kind == "list" else tuple(children)
    items = dict(zip(node["keys"], children, strict=True))
    if kind == "object":
        return tuple.__new__(_named_tuple(node), children)
    return {"dict": dict, "OrderedDict": collections.OrderedDict}[kind](items)


def decode(encoded: dict[str, Any]) -> Template:
    slots, structure = jax.tree.flatten(_decode(encoded))
    return Template(structure, tuple(slots))


def shaped_like(template: Template, like: PyTree) -> Template:
    """The same leaves in the structure of `like`."""
    wanted = Template.of(like)
    saved, given = (list(each.shapes.items()) for each in (template, wanted))
    if saved != given:
        raise ValueError(f"like must have the saved names and shapes, {saved}; got {given}")
    leaves = iter(template.leaves)
    slots = (next(leaves) if isinstance(slot, Leaf) else slot for slot in wanted.slots)
    return Template(wanted.structure, tuple(slots))
