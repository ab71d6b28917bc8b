"""Any map is a change of variables, whether or not it suits the target."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gaul_jax as gj
from gaul_jax.coordinates import layer, stack
from gaul_jax.core import maps
from gaul_jax.core.arrays import plain_arithmetic
from gaul_jax.core.points import Points, restored
from tests.kernels.test_noncentring import ARBITRARY


def arbitrary(dim=12, size=0.3):
    """Two hubs, of which one is logged and one squared; partners, skews and a rotation."""
    rng = np.random.default_rng(0)

    def level(members, partners):
        plain = layer.rootless(members)
        skews = rng.uniform(
            [[-1], [0.7], [-0.6], [0]], [[1], [1.3], [0.6], [0.05]], plain.shape.shape
        )
        if partners is None:
            return plain._replace(shape=skews)
        slopes = {
            name: size * rng.normal(size=getattr(plain, name).shape)
            for name in ("hub_slopes", "partner_slopes", "constants", "centres", "powers", "gains")
        }
        slopes["hub_slopes"] /= 4
        slopes["powers"] /= 4
        kinds = {"is_logged": np.arange(8) == 0, "is_squared": np.arange(8) == 1}
        kinds["signs"] = (-1.0) ** members
        return plain._replace(
            hubs=np.arange(8) % 2, partners=partners, shape=skews, **kinds, **slopes
        )

    members = np.arange(3, dim)
    levels = (
        level(members, np.full(dim - 3, 2)),
        level(np.array([2]), np.array([1])),
        level(np.arange(2), None),
    )
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    return stack.assemble(levels, maps.Rotation(np.True_, axes, axes.T), dim)


@pytest.mark.parametrize("mapping", [arbitrary(), ARBITRARY], ids=["learned", "format 2"])
def test_the_inverse_the_jacobian_and_the_gradients_agree_with_autodiff(x64, mapping):
    y, g = np.random.default_rng(1).normal(size=(2, mapping.dim))
    on_device = jax.tree.map(jnp.asarray, mapping)

    @jax.jit
    def by_jax(y):
        def logdensity(y):
            jacobian = jax.jacfwd(lambda y: on_device.forward(y).position)(y)
            return g @ on_device.forward(y).position + jnp.linalg.slogdet(jacobian)[1]

        image = on_device.forward(y)
        derived = logdensity(y) - g @ image.position, jax.jacfwd(logdensity)(y)
        pulled = image.pull(jnp.asarray(g))
        return derived, (*image[:2], pulled, image.push(pulled), on_device.inverse(image.position))

    (log_jacobian, gradient), found = by_jax(y)
    image = mapping.forward(y)
    by_numpy = *image[:2], image.pull(g), image.push(image.pull(g)), mapping.inverse(image.position)
    for each in found, by_numpy:
        expected = np.hstack([image.position, log_jacobian, gradient, g, y])
        np.testing.assert_allclose(np.hstack(each), expected, atol=1e-9)


def test_batches_of_points_give_what_one_does(monkeypatch):
    mapping, (y, g) = arbitrary(), np.random.default_rng(1).normal(size=(2, 3, 7, 12))
    whole = restored(mapping, points := Points(y, y[..., 0], g))
    monkeypatch.setattr("gaul_jax.core.points._BATCH", 50)
    chex.assert_trees_all_equal(restored(mapping, points), whole)


def test_a_skew_is_undone_far_out_in_its_tail():
    shape, y = (
        np.array([[0.3, 1], [2, 1], [-0.6, 0.05], [0.3, 0.08]]),
        np.array([[-40.0, 40], [40, -40]]),
    )
    np.testing.assert_allclose(maps.unskewed(maps.skewed(y, shape)[0], shape), y)


def test_empty_coordinates_change_nothing():
    y = np.arange(5.0)
    image = stack.empty(5).forward(y)
    np.testing.assert_array_equal(np.hstack([*image[:2], image.pull(y)]), [*y, 0, *y])


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "step"), [(gj.gaul_metropolis, 0.4), (gj.gaul, 0.1)])
@pytest.mark.optimised
def test_a_kernel_keeps_its_target_under_a_map_that_does_not_suit_it(kernel, step):
    start = np.random.default_rng(0).normal(size=(5000, 4)).astype(np.float32)
    mapping = arbitrary(4, 0.15)
    mapping = mapping._replace(layers=mapping.layers._replace(is_logged=mapping.layers.hubs < 0))
    with plain_arithmetic():
        algorithm = kernel(
            lambda x: -x @ x / 2, step, gradient_weight=0.1, friction=0.6, noncentring=mapping
        )
        end = np.asarray(gj.run(jax.random.key(0), algorithm, start, int(12 / step))[0].position)
    assert np.abs(np.mean(start * end, axis=0)).max() < 0.3
    assert stats.kstest(special.ndtr(end), "uniform").pvalue.min() > 1e-4
