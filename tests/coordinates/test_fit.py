"""Fits to exact draws, judged far beyond the points that they saw."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from gaul_jax.adaptation import warmup
from gaul_jax.coordinates import learner, search
from gaul_jax.core.arrays import plain_arithmetic
from gaul_jax.core.points import Points
from gaul_jax.engine import loop
from tests.coordinates import models
from tests.coordinates.models import misfits, parents_of

SEEN, NOISE = np.random.default_rng(0).normal(size=20), np.linspace(0.5, 2, 20)


def centred(sd, mean):
    share = sd**2 / (sd**2 + NOISE**2)
    return mean + share * (SEEN - mean), NOISE * share**0.5


@pytest.mark.parametrize(
    ("moments", "log_sd", "most"),
    [
        (lambda sd, mean: (mean, sd), -7.0, 0.05),
        (centred, -7.0, 0.05),
        (centred, 5.0, 0.05),
        (lambda sd, _: (SEEN / sd, 0.2 / sd), 3.0, 0.2),
    ],
    ids=["no data", "the neck", "the mouth", "non-centred with strong data"],
)
def test_members_are_straight_far_along_their_scale(moments, log_sd, most):
    model = models.conditional(20, moments)
    assert misfits(model.fit(), model.points(1, log_sd=log_sd))[2:].max() < most


def test_each_member_finds_a_scale_of_its_own():
    def draw(rng, count, log_sd=None):
        x = rng.normal(size=(count, 60))
        x[:, :30] = x[:, :30] if log_sd is None else log_sd
        return np.hstack([x[:, :30], x[:, 30:] * np.exp(x[:, :30])])

    def logdensity(x):
        return jnp.sum(-(x[:30] ** 2 + (x[30:] / jnp.exp(x[:30])) ** 2) / 2 - x[:30])

    model = models.Model(draw, models.gradients_of(logdensity))
    mapping = model.fit()
    assert parents_of(mapping)[30:] == [{i} for i in range(30)]
    assert misfits(mapping, model.points(1, log_sd=-6.0))[30:].max() < 0.05


def test_a_raw_sd_is_logged():
    def draw(rng, count, sd=None):
        x = rng.normal(size=(count, 10))
        sds = np.abs(x[:, :1]) if sd is None else np.full((count, 1), sd)
        return np.hstack([sds, sds * x[:, 1:]])

    def logdensity(x):
        return -9 * jnp.log(x[0]) - (x[1:] @ x[1:] / x[0] ** 2 + x[0] ** 2) / 2

    model = models.Model(draw, models.gradients_of(logdensity))
    assert misfits(model.fit(), model.points(1, sd=1e-4))[1:].max() < 0.05


def test_a_log_scale_is_skewed_to_a_normal_and_a_normal_is_left():
    def draw(rng, count):
        return np.column_stack([np.log(rng.exponential(size=count)), rng.normal(size=count)])

    model = models.Model(draw, lambda x: np.column_stack([1 - np.exp(x[:, 0]), -x[:, 1]]))
    normal = np.linspace(-3, 3, 13)
    x = np.column_stack([np.log(stats.expon.ppf(special.ndtr(normal))), normal])
    y = model.fit().inverse(x)
    assert np.corrcoef(y[:, 0], normal)[0, 1] > 0.997 > np.corrcoef(x[:, 0], normal)[0, 1]
    np.testing.assert_allclose(y[:, 1], normal, atol=0.05)


def test_gradients_that_are_not_finite_end_no_run():
    x, _, g = models.funnel().points()
    assert search.find(lambda rows: np.nan * rows, x, g).dim == x.shape[1]


@pytest.mark.slow
def test_under_jit_and_vmap_the_callbacks_find_the_same_map():
    def logdensity(x):
        return jax.scipy.stats.norm.logpdf(x[2:], x[1], jnp.exp(x[0])).sum() - x[:2] @ x[:2] / 2

    def find(is_open):
        return loop._find(logdensity, learner.Case(points, 0.0, 0.0, is_open, False))

    model, asked = models.funnel(), []
    points = Points(*model.points())
    x, _, g = learner.score.split(points)[0]
    expected = search.find(lambda rows: asked.append(len(rows)) or model.gradients_at(rows), x, g)
    with plain_arithmetic():
        found, counts = jax.device_get(jax.jit(jax.vmap(find))(np.array([True, False])))
    assert counts.tolist() == [sum(asked), 0]
    assert found.depth.tolist() == [expected.depth, 0]
    first = jax.tree.map(lambda leaf: leaf[0], found)
    chex.assert_trees_all_close(first, warmup.typed(expected, float), atol=1e-3)
