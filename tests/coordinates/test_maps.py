"""Any map is a change of variables, whether or not it suits the target."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gaul_jax as gj
from gaul_jax.coordinates.forms import skewed, unskewed
from gaul_jax.coordinates.maps import PARENTS, Coordinates, Levels, Rotation
from gaul_jax.core.arrays import plain_arithmetic
from gaul_jax.core.points import Points, restored


def arbitrary(dim=45, size=0.1, is_logged=True):
    """Levels of unequal sizes with up to every parent; skews, a logged parent and a rotation."""
    rng = np.random.default_rng(0)
    numbers = rng.permutation(np.searchsorted([1, 3, 20], np.arange(dim), "right"))
    parents = np.tile(np.arange(dim), (PARENTS, 1))
    for member, number in enumerate(numbers):
        some = rng.permutation(np.flatnonzero(numbers < number))[: rng.integers(1, PARENTS + 1)]
        parents[: len(some), member] = some
    levels = Levels.of(numbers, parents)
    weights = size * rng.normal(size=levels.weights.shape)
    weights[1:] *= (levels.parents != np.arange(dim))[:, None]
    levels = levels._replace(
        weights=weights,
        kappa=rng.uniform(-0.5, 0.5, dim),
        shape=rng.uniform([[-0.5], [0.7], [-0.4], [0]], [[0.5], [1.3], [0.4], [0.03]], (4, dim)),
        centre=np.append(0, size * rng.normal(size=dim - 1)),
        is_logged=(np.arange(dim) == 0) & is_logged,
    )
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    return Coordinates(levels, Rotation(np.True_, rng.permutation(dim), axes, axes.T))


def test_the_inverse_the_jacobian_and_the_gradients_agree_with_autodiff():
    mapping = arbitrary()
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
    mapping, (y, g) = arbitrary(), np.random.default_rng(1).normal(size=(2, 3, 17, 45))
    whole = restored(mapping, points := Points(y, y[..., 0], g))
    monkeypatch.setattr("gaul_jax.core.points._BATCH", 50)
    chex.assert_trees_all_equal(restored(mapping, points), whole)


def test_a_skew_is_undone_far_out_in_its_tail():
    shape, y = (
        np.array([[0.3, 1], [2, 1], [-0.6, 0.05], [0.3, 0.08]]),
        np.array([[-40.0, 40], [40, -40]]),
    )
    np.testing.assert_allclose(unskewed(skewed(y, shape)[0], shape), y)


def test_empty_coordinates_change_nothing():
    y = np.arange(5.0)
    image = Coordinates.none(5).forward(y)
    np.testing.assert_array_equal(np.hstack([*image[:2], image.pull(y)]), [*y, 0, *y])


@pytest.mark.parametrize(
    ("kernel", "step", "options"),
    [
        (gj.gaul_metropolis, 0.4, {"retries": 1}),
        pytest.param(gj.gaul, 0.1, {}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.optimised
def test_a_kernel_keeps_its_target_under_a_map_that_does_not_suit_it(kernel, step, options):
    start = np.random.default_rng(0).normal(size=(5000, 4)).astype(np.float32)
    options |= {"gradient_weight": 0.1, "friction": 0.6, "noncentring": arbitrary(4, 0.2, False)}
    with plain_arithmetic():
        algorithm = kernel(lambda x: -x @ x / 2, step, **options)
        end = np.asarray(gj.run(jax.random.key(0), algorithm, start, int(12 / step))[0].position)
    assert np.abs(np.mean(start * end, axis=0)).max() < 0.3
    assert stats.kstest(special.ndtr(end), "uniform").pvalue.min() > 1e-4


def test_a_map_of_another_size_is_named():
    options = {"gradient_weight": 0, "friction": 1, "noncentring": Coordinates.none(4)}
    kernel = gj.gaul_metropolis(lambda x: -x @ x / 2, 0.5, **options)
    with pytest.raises(ValueError, match="noncentring"):
        kernel.step(jax.random.key(0), kernel.init(jnp.zeros(3)))
