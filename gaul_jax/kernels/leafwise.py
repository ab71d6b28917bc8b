"""The schemes as a training loop needs them: one fresh gradient in, one displacement out.

`sggaul` and `optim.gaul` share these. They work leaf by leaf, so a large network is never copied
into one flat vector.
"""

import zlib
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from gaul_jax.core.checks import check_choice
from gaul_jax.core.noise import Seed, draw_seeds, normal_pairs
from gaul_jax.core.positions import working_dtype
from gaul_jax.core.types import Key, PyTree, Scalar
from gaul_jax.kernels import base
from gaul_jax.kernels.euler import euler_step
from gaul_jax.kernels.splitting import adjustment_step, drift, kick, refresh

Scheme: TypeAlias = Literal["splitting", "euler"]


def _splitting(
    p: Array, q: Array, force: Array, noise: base.Noise, h: Array, a: Array, gamma: Array
) -> tuple[Array, Array, Array]:
    """B B A O A: the kick that closes one step and the kick that opens the next share a force."""
    delta = adjustment_step(h, a)
    p, q = kick(p, q, force, 2 * h, 2 * delta)
    displacement = drift(p, q, h, delta)
    p, q = refresh(p, noise, h, gamma)
    return displacement + drift(p, q, h, delta), p, q


def _euler(p: Array, q: None, *arguments: Any) -> tuple[Array, Array, None]:
    return *euler_step(p, *arguments), q


_MOVES: dict[str, Callable[..., tuple]] = {"splitting": _splitting, "euler": _euler}


def check_scheme(scheme: Any) -> None:
    check_choice("scheme", scheme, tuple(_MOVES))


def check_gradient(name: str, gradient: PyTree, like: PyTree) -> None:
    """Require the structure and shapes of `like`: anything else could broadcast in silence."""
    got, expected = (jax.tree.map(jnp.shape, tree) for tree in (gradient, like))
    structures: list[Any] = [jax.tree.structure(tree) for tree in (gradient, like)]
    if structures[0] != structures[1] or jax.tree.leaves(got) != jax.tree.leaves(expected):
        raise ValueError(f"{name} must have the parameters' shapes, {expected}; got {got}")


def at_rest(position: PyTree, scheme: Scheme) -> tuple[PyTree, PyTree]:
    """Zero p and q. Euler has no q."""
    return base.zeros_like(position), base.zeros_like(position) if scheme == "splitting" else None


def _leaf_noise(seed: Seed, index: int, path: Any, leaf: Array) -> base.Noise:
    # The path keeps apart the parts of one model that masks give to samplers with the same key.
    stream = jnp.uint32(zlib.crc32(jax.tree_util.keystr(path).encode()))
    slots = lax.iota(jnp.uint32, leaf.size).reshape(leaf.shape)
    pairs = normal_pairs(seed, jnp.uint32(index), stream, slots)
    # Without the barrier, XLA runs the generator again for each of x, p and q.
    pairs = lax.optimization_barrier(pairs)
    return pairs.real, pairs.imag


def advance(
    rng_key: Key,
    momenta: tuple[PyTree, PyTree],
    force: PyTree,
    scheme: Scheme,
    *,
    step_size: Scalar,
    gradient_weight: Scalar,
    friction: Scalar,
    temperature: Scalar,
) -> tuple[PyTree, PyTree, PyTree]:
    """The displacement, in float32 or wider, and the new p and q. `force` is −∇f."""
    (seed,) = draw_seeds(rng_key, 1)
    ps, structure = jax.tree.flatten_with_path(momenta[0])
    qs = jax.tree.leaves(momenta[1]) or [None] * len(ps)

    def move(index: int, path: Any, old_p: Array, old_q: Array | None, force: Array) -> tuple:
        wide = old_p, old_q, force, _leaf_noise(seed, index, path, old_p)
        p, q, force, noise = jax.tree.map(lambda v: jnp.asarray(v, working_dtype(old_p)), wide)
        h, a, gamma, heat = base.cast_like(p, step_size, gradient_weight, friction, temperature)
        noise = tuple(base.safe_sqrt(heat) * z for z in noise)
        displacement, *new = _MOVES[scheme](p, q, force, noise, h, a, gamma)
        return displacement, *jax.tree.map(lambda v: v.astype(old_p.dtype), new)

    leaves = zip(ps, qs, jax.tree.leaves(force), strict=True)
    moved = [move(i, path, p, q, f) for i, ((path, p), q, f) in enumerate(leaves)]
    displacement, p, q = (jax.tree.unflatten(structure, [m[i] for m in moved]) for i in range(3))
    return displacement, p, q if scheme == "splitting" else None
