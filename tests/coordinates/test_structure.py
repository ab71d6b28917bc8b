"""Elimination finds the graph where it is known, and the same one from other draws."""

import numpy as np
import pytest
from scipy import sparse

from gaul_jax.coordinates import effects, hessian
from tests.coordinates import models
from tests.coordinates.models import heights, misfits, parents_of


def fit_twice(model):
    """The bottom level and its parents must be the same. Higher up, ties can fall either way."""
    one, other = model.fit(0), model.fit(1)
    bottom = np.flatnonzero(heights(one) == 0)
    np.testing.assert_array_equal(np.flatnonzero(heights(other) == 0), bottom)
    assert [parents_of(one)[i] for i in bottom] == [parents_of(other)[i] for i in bottom]
    return one


@pytest.mark.parametrize("dim", [63, 1023], ids=["by columns", "by primes"])
def test_a_chain_is_halved_again_and_again(dim):
    model = models.linked(np.column_stack([np.arange(dim - 1), np.arange(1, dim)]), dim, 0.01)
    mapping = fit_twice(model)
    height, parents = heights(mapping), parents_of(mapping)
    for level in range(3):
        left = np.flatnonzero(height >= level)
        assert np.mean(height[left] == level) > 0.45
        for before, member, after in zip(left, left[1:], left[2:], strict=False):
            assert height[member] > level or parents[member] == {before, after}
    assert misfits(mapping, model.points(2)).max() < 0.02


def test_a_tree_is_taken_from_its_leaves():
    children = np.arange(1, 156)
    model = models.linked(np.column_stack([children, (children - 1) // 5]), 156)
    mapping = fit_twice(model)
    assert parents_of(mapping)[6:] == [{(child - 1) // 5} for child in range(6, 156)]
    assert (heights(mapping)[31:] == 0).all()
    assert misfits(mapping, model.points(2)).max() < 0.01


def test_a_grid_is_taken_like_a_chessboard():
    cells = np.arange(24 * 24).reshape(24, 24)
    edges = np.hstack([[grid[1:].ravel(), grid[:-1].ravel()] for grid in (cells, cells.T)]).T
    model = models.linked(edges, cells.size)
    mapping = fit_twice(model)
    bottom, parents = np.flatnonzero(heights(mapping) == 0), parents_of(mapping)
    assert len(bottom) > 0.4 * cells.size
    for cell in bottom:
        assert parents[cell] == set(edges[(edges == cell).any(axis=1)].ravel().tolist()) - {cell}
    assert misfits(mapping, model.points(2)).mean() < 0.03


def test_of_crossed_effects_the_many_hang_on_the_few():
    rng = np.random.default_rng(0)
    items = np.stack([rng.permutation(8)[:3] for _ in range(150)])
    edges = np.column_stack([np.repeat(np.arange(8, 158), 3), items.ravel()])
    model = models.linked(edges, 158, 1.0)
    mapping = fit_twice(model)
    assert parents_of(mapping)[8:] == list(map(set, items.tolist()))
    assert misfits(mapping, model.points(2)).max() < 0.02


@pytest.mark.parametrize("count", [20, 600])
def test_a_funnel_has_its_scale_on_top_and_then_its_mean(count):
    model = models.funnel(count)
    mapping = fit_twice(model)
    assert mapping.levels.order[:2].tolist() == [0, 1]
    assert parents_of(mapping)[2:] == [{0, 1}] * count
    assert effects.scalings(mapping, model.points().position) == {0: list(range(2, 2 + count))}


@pytest.mark.parametrize("seed", range(2))
def test_a_spline_is_rotated_and_then_straight_in_its_neck(seed):
    knots, second = np.linspace(0, 1, 25), np.diff(np.eye(25), 2, axis=0)
    basis = np.exp(-((np.subtract.outer(np.linspace(0, 1, 80), knots) / 0.12) ** 2))
    model = models.scaled(second.T @ second, basis.T @ basis)
    mapping = model.fit(seed)
    assert effects.rotated(mapping).tolist() == list(range(1, 26))
    assert misfits(mapping, model.points(2, log_sd=-4.0))[1:].mean() < 0.1


def test_a_sparse_hessian_is_read_from_few_gradients_beside_a_soft_sum_to_zero():
    dim, asked = 5000, []
    links = sparse.random_array((dim, dim), density=2 / dim, rng=np.random.default_rng(0)) / 4
    exact = sparse.csr_array(links + links.T + sparse.eye_array(dim))

    def gradients_at(rows):
        asked.append(len(rows))
        return -rows @ exact - rows.sum(axis=1, keepdims=True) / 10

    found = hessian.measure(hessian.Point(np.zeros(dim), np.ones(dim), gradients_at), np.arange(0))
    assert abs(found.matrix - exact).max() < 0.1
    assert abs(found.matrix - exact).sum() < 0.01 * abs(exact).sum()
    np.testing.assert_allclose(found.sums**2, 0.1, rtol=0.05)
    assert sum(asked) <= hessian.most_gradients(dim) + 1 < dim / 10
