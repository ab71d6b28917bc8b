"""The kernels behind one signature, and what their tests share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

import gaul_jax as gj

UNADJUSTED = ["gaul", "gaul_euler", "ula"]
WITH_MOMENTUM = ["gaul", "gaul_metropolis", "gaul_euler"]
KERNELS = [*WITH_MOMENTUM, "ula"]
# Retries take a path of their own through the Metropolis kernel.
VARIANTS = [*KERNELS, "retries"]

each_kernel = pytest.mark.parametrize("name", KERNELS)
each_variant = pytest.mark.parametrize("name", VARIANTS)
each_unadjusted = pytest.mark.parametrize("name", UNADJUSTED)


def build(name, logdensity_fn, h=0.3, a=0.4, gamma=1.1, metric=None, **options):
    if name == "ula":
        return gj.ula(logdensity_fn, h, metric)
    if name == "retries":
        name, options = "gaul_metropolis", {"retries": 2, **options}
    return getattr(gj, name)(logdensity_fn, h, metric, gradient_weight=a, friction=gamma, **options)


def standard_normal(position):
    """Over any pytree, with no promotion between its leaves."""
    return -sum(jnp.sum(leaf**2).astype(float) for leaf in jax.tree.leaves(position)) / 2


def gaussian(curvatures):
    return lambda x: -jnp.sum(curvatures * x**2) / 2


def quartic(x):
    """Skewed, with coupled coordinates."""
    return -jnp.sum(x**4 / 8 + x**2 / 2 - x / 3) - jnp.sin(jnp.sum(x)) / 2


def quartic_force(x):
    return -(x**3) / 2 - x + 1 / 3 - np.cos(np.sum(x, axis=-1, keepdims=True)) / 2


def chain(algorithm, key, position, steps):
    """An ordinary scan over `step`, from a state without momentum: the last state, every info."""
    keys = jax.random.split(key, steps)
    return lax.scan(lambda state, key: algorithm.step(key, state), algorithm.init(position), keys)


def linearise(algorithm, dim):
    """On a Gaussian an unadjusted step is y ← Ay + Lz, with y = (x, p, q). This is (A, L)."""
    origin = algorithm.init(jnp.zeros(dim))
    names = [n for n in ("position", "momentum", "adjustment_momentum") if n in origin._fields]

    def step(y, z):
        state = algorithm.init(y[:dim])._replace(
            **dict(zip(names, y.reshape(-1, dim), strict=True))
        )
        state, _ = algorithm.step.move(state, tuple(z.reshape(-1, dim)))
        return ravel_pytree([getattr(state, name) for name in names])[0]

    y, z = jnp.zeros(len(names) * dim), jnp.zeros(algorithm.step.vectors * dim)
    return jax.jacfwd(step, (0, 1))(y, z)
