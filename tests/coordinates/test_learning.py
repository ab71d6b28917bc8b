"""Fits to exact draws, whose straight coordinates are known; and the choice among maps."""

import functools
from itertools import chain, repeat

import numpy as np
import pytest
from gaul_jax.coordinates.roles import NOBODY, Roles, as_table, from_table
from scipy import stats

from gaul_jax.adaptation.chains import Window
from gaul_jax.adaptation.plan import RESHAPED, SETTLE, TAILS
from gaul_jax.adaptation.review import Mixing
from gaul_jax.coordinates import (
    effects,
    layer,
    learner,
    parents,
    partners,
    probes,
    rotation,
    score,
    skew,
    stack,
)
from gaul_jax.coordinates.score import Rival
from gaul_jax.core import maps
from gaul_jax.core.points import Points, restored, straightened
from tests.adaptation.windows import window

DIM = 22


def hierarchy_gradients(x):
    """The log-sd and the mean are standard normal, and the rest normal given those."""
    z = (x[:, 2:] - x[:, 1:2]) / np.exp(x[:, :1])
    pull = z / np.exp(x[:, :1])
    return np.column_stack([np.sum(z**2 - 1, axis=1) - x[:, 0], pull.sum(axis=1) - x[:, 1], -pull])


def hierarchy(count, seed=0, log_sd=None):
    x = np.random.default_rng(seed).normal(size=(count, DIM))
    x[:, 0] = x[:, 0] if log_sd is None else log_sd
    x[:, 2:] = x[:, 1:2] + np.exp(x[:, :1]) * x[:, 2:]
    return Points(x, np.zeros(count), hierarchy_gradients(x))


def fit(x, gradients_at):
    return stack.assemble(stack.fit(x, gradients_at(x), None, gradients_at)[0], None, x.shape[1])


def find_roles(x, gradients_at):
    return stack.find_roles(x, gradients_at(x), np.arange(x.shape[1]), NOBODY, gradients_at)


def test_probes_bring_coupled_members_back_from_far_out_of_place():
    design = np.random.default_rng(0).normal(size=(60, DIM - 1))
    precision = design.T @ design / 60

    def gradients(x):
        return np.column_stack([-x[:, 0], -(x[:, 1:] - 1000) @ precision])

    wrong, rng = layer.rootless(np.arange(1, DIM)), np.random.default_rng(1)
    rows = rng.normal(size=(50, DIM))
    x, g = probes._redrawn(wrong, rows, gradients(rows), rng, gradients)
    np.testing.assert_array_equal(x[:, 0], rows[:, 0])
    np.testing.assert_allclose(g, gradients(x))
    assert np.median(np.abs(x[:, 1:] - 1000)) < 30  # a single step leaves hundreds


def test_a_log_sd_has_a_leverage_of_two_for_each_member_and_sd():
    log_sd = 0.05 * np.random.default_rng(1).normal(size=400)
    x, _, g = hierarchy(400, log_sd=log_sd)
    found = probes.leverage(x, g, np.arange(2, DIM), hierarchy_gradients)
    np.testing.assert_allclose(found[0], 2 * (DIM - 2) * 0.05, rtol=0.2)
    np.testing.assert_allclose(found[1:], 0, atol=1e-6)


def test_the_chief_scale_is_found_from_chains_that_have_hardly_moved_it():
    log_sd = 0.1 * np.random.default_rng(1).normal(size=60)
    roles = find_roles(hierarchy(60, log_sd=log_sd).position, hierarchy_gradients)
    assert roles.scales[0] == 0


def test_the_scale_and_the_mean_are_found():
    roles = find_roles(hierarchy(400).position, hierarchy_gradients)
    assert (roles.scales[0], sorted(roles.hubs)) == (0, [0, 1])
    assert (roles.partners < 0).all()


def test_the_mean_is_found_from_chains_that_have_hardly_moved():
    x = 0.2 * hierarchy(30).position
    x[:, 1] *= 3
    assert sorted(find_roles(x, hierarchy_gradients).hubs) == [0, 1]


def test_the_force_of_a_mean_grows_linearly_and_that_of_a_log_sd_faster():
    x, _, g = hierarchy(400, log_sd=0.3 * np.random.default_rng(1).normal(size=400))
    scale, mean = probes.growth(x, g, np.arange(2), np.arange(2, DIM), hierarchy_gradients)
    np.testing.assert_allclose(mean, 2, rtol=0.02)
    np.testing.assert_allclose(scale, np.exp(4 * x[:, 0].std()) + 1, rtol=0.1)


@pytest.mark.parametrize(("neck", "scales"), [(parents._NECK, [0, DIM]), (np.inf, [0])])
def test_the_scale_of_a_small_group_is_found_by_its_neck(monkeypatch, neck, scales):
    """Its four members are seen at 1 with some noise, which hides the scale in the bulk."""

    def gradients(x):
        log_sd, members = x[:, DIM : DIM + 1], x[:, DIM + 1 :]
        z = members / np.exp(log_sd)
        by_log_sd = np.sum(z**2 - 1, axis=1, keepdims=True) - log_sd / 0.5**2
        by_members = -z / np.exp(log_sd) - 9 * (members - 1)
        return np.hstack([hierarchy_gradients(x[:, :DIM]), by_log_sd, by_members])

    rng = np.random.default_rng(1)
    log_sd = 0.5 * rng.normal(size=(400, 1))
    precision = np.exp(-2 * log_sd) + 9
    members = 9 / precision + rng.normal(size=(400, 4)) / np.sqrt(precision)
    monkeypatch.setattr(parents, "_NECK", neck)
    x = np.hstack([hierarchy(400).position, log_sd, members])
    assert find_roles(x, gradients).scales.tolist() == scales


@pytest.mark.parametrize(("most", "is_hub"), [(parents._MAX_MEANS, True), (0, False)])
def test_the_mean_of_a_small_group_is_found_in_the_neck_of_its_scale(monkeypatch, most, is_hub):
    def gradients(x):
        return np.hstack([hierarchy_gradients(x[:, :DIM]), hierarchy_gradients(x[:, DIM:])])

    monkeypatch.setattr(parents, "_MAX_MEANS", most)
    x = np.hstack([hierarchy(400).position, hierarchy(400, 1).position[:, :7]])
    roles = find_roles(x, gradients)
    assert {0, DIM} <= set(roles.scales)
    assert (DIM + 1 in roles.hubs) == is_hub


def test_probes_go_less_far_toward_a_wall_than_into_a_tail():
    normal = np.random.default_rng(0).normal(size=20_000)
    values = np.column_stack([np.log(np.abs(normal)), normal])
    forces = np.column_stack([1 - normal**2, -normal])
    below, above = probes._sides(values, forces, np.array([[False], [True]]))
    assert above[0] < 0.1 * below[0] == 0.1
    np.testing.assert_allclose([below[1], above[1]], 1, atol=0.1)


def test_lopsided_points_on_a_normal_make_no_wall():
    values = np.log(np.abs(np.random.default_rng(0).normal(size=(400, 1))))
    np.testing.assert_array_equal(probes._sides(values, -values, np.array([[False], [True]])), 1)


def upper_roles(x, gradients_at):
    """Of an earlier layer's hubs, of which the first was its only scale."""
    hubs = np.arange(x.shape[1])
    before = Roles(hubs[:1], hubs, hubs[:0], hubs[:0])
    return stack.find_roles(x, gradients_at(x), hubs, before, gradients_at)


@pytest.mark.parametrize("dim", [2, 6])
def test_a_hub_with_a_long_tail_of_its_own_stays_a_parent(dim):
    def gradients(x):
        return np.where(np.arange(dim) == 1, 1 - np.exp(2 * x), -x)

    x = np.random.default_rng(0).normal(size=(400, dim))
    x[:, 1] = np.log(np.abs(x[:, 1]))
    roles = upper_roles(x, gradients)
    assert 1 in roles.scales
    assert (0 in roles.members) == (dim == 2)


def test_the_scales_of_a_layer_are_parents_in_the_next():
    x, hubs = np.random.default_rng(0).normal(size=(400, 5)), np.arange(5)
    before = Roles(hubs[:3], hubs, hubs[:0], hubs[:0])
    assert stack.find_roles(x, -x, hubs, before, np.negative).members.tolist() == [3, 4]


def test_a_mean_whose_tail_comes_from_its_scale_hangs_on_that():
    def gradients(x):
        z = x[:, 1] / np.exp(x[:, 0])
        return np.column_stack([z**2 - 1 - x[:, 0], -z / np.exp(x[:, 0])])

    x = np.random.default_rng(0).normal(size=(400, 2))
    x[:, 1] = np.exp(x[:, 0]) * np.where(x[:, 0] > 1, np.abs(x[:, 1]), x[:, 1])  # one long visit
    assert stats.skew(x[:, 1]) > 2
    assert upper_roles(x, gradients).members.tolist() == [1]


def test_a_hierarchy_is_straight_far_below_the_points_that_were_seen():
    mapping = fit(hierarchy(400).position, hierarchy_gradients)
    y = mapping.inverse(hierarchy(2000, 1, log_sd=-7.0).position)[:, 2:]
    usual = mapping.inverse(hierarchy(2000, 1).position)[:, 2:]
    np.testing.assert_allclose(y, usual, atol=0.3)
    assert sorted(effects.scalings(mapping, hierarchy(200).position)[0]) == list(range(2, DIM))


def test_the_mean_of_noisy_members_keeps_its_width_as_their_scale_vanishes():
    """Each member is seen at 0 with unit noise, so the mean's variance is (1 + sd²) / members."""

    def gradients(x):
        g = hierarchy_gradients(x)
        return np.column_stack([g[:, 0], g[:, 1] + x[:, 1], g[:, 2:] - x[:, 2:]])

    def draws(log_sd):
        z, variance = np.random.default_rng(1).normal(size=(400, DIM)), np.exp(2 * log_sd)
        mean = z[:, 1:2] * np.sqrt((1 + variance) / (DIM - 2))
        members = mean / (1 + variance) + z[:, 2:] * np.sqrt(variance / (1 + variance))
        return np.hstack([log_sd + 0 * mean, mean, members])

    mapping = fit(draws(np.random.default_rng(0).normal(0, 0.5, (400, 1))), gradients)
    low, usual, high = (mapping.inverse(draws(log_sd))[:, 1].std() for log_sd in (-5.0, 0.0, 2.0))
    np.testing.assert_allclose([low, high], usual, rtol=0.1)


def test_probes_where_no_member_is_normal_do_not_spoil_the_fit():
    def gradients(x):
        return hierarchy_gradients(x) + (x[:, :1] > 3.5) * 2 * np.cos(x) * np.exp(-x[:, :1])

    # By rounding, a rare fit stops early. With no weights on the probes, every fit is over 2e-4.
    fits = [fit(hierarchy(400, seed).position, gradients) for seed in range(5)]
    assert np.median([score.slowness(straightened(m, hierarchy(400, 5))) for m in fits]) < 1e-4


def test_a_scale_that_levels_off_far_out_keeps_its_slope_in_the_bulk(monkeypatch):
    def log_sd(hub):
        return 4 * np.tanh(hub / 8)

    def gradients(x):
        g = hierarchy_gradients(np.column_stack([log_sd(x[:, 0]), x[:, 1:]]))
        g[:, 0] = (g[:, 0] + log_sd(x[:, 0])) / 2 / np.cosh(x[:, 0] / 8) ** 2 - x[:, 0]
        return g

    hub = np.random.default_rng(1).normal(size=400)
    x = np.column_stack([hub, hierarchy(400, log_sd=log_sd(hub)).position[:, 1:]])

    def slowness():
        points = Points(x, hub, gradients(x))
        return score.slowness(straightened(fit(x, gradients), points))

    weighted = slowness()
    monkeypatch.setattr(layer, "_FAR", np.inf)
    assert weighted < slowness() / 1.5


@pytest.mark.parametrize("is_raw", [True, False])
def test_a_scale_of_one_sign_is_logged_only_if_there_is_no_density_across_zero(is_raw):
    def raw_gradients(x):
        with np.errstate(invalid="ignore"):
            g = hierarchy_gradients(np.column_stack([np.log(x[:, 0]), x[:, 1:]]))
        return np.column_stack([(g[:, 0] - 1) / x[:, 0], g[:, 1:]])

    x = hierarchy(400, log_sd=np.random.default_rng(1).uniform(0.1, 2, 400)).position
    x[:, 0] = np.exp(x[:, 0]) if is_raw else x[:, 0]
    mapping = fit(x, raw_gradients if is_raw else hierarchy_gradients)
    assert mapping.layers.is_logged[mapping.order[2], 0] == is_raw


def local_gradients(x):
    """Twenty standard normal log-sds, and a member for each."""
    z = x[:, 20:] / np.exp(x[:, :20])
    return np.hstack([z**2 - 1 - x[:, :20], -z / np.exp(x[:, :20])])


def local_scales():
    x = np.random.default_rng(0).normal(size=(400, 40))
    x[:, 20:] *= np.exp(x[:, :20])
    return x


def test_each_member_finds_its_own_scale():
    roles = find_roles(local_scales(), local_gradients)
    assert np.sum(roles.members - roles.partners == 20) >= 18


def test_no_members_own_scale_is_taken_for_a_hub():
    x = local_scales()
    pairs = partners.by_stiffness(x, local_gradients(x), [])
    assert len(partners.in_arrays(pairs)) >= 36
    assert not len(partners.in_arrays(np.array([-1, 0, -1, 0, 2])))


def test_members_are_straight_far_out_along_their_own_scales():
    mapping, x = fit(local_scales(), local_gradients), local_scales()
    far = np.hstack([np.full((400, 20), -6.0), x[:, 20:] * np.exp(-6 - x[:, :20])])
    widths = mapping.inverse(far)[:, 20:].std(axis=0) / mapping.inverse(x)[:, 20:].std(axis=0)
    assert np.sum(np.abs(np.log(widths)) < 0.2) >= 18


def test_the_partners_own_scale_is_a_hub():
    """It varies too little to show in correlations, and another scale has more leverage."""

    def gradients(x):
        log_sd, local = x[:, DIM : DIM + 1], x[:, DIM + 1 :]
        z, own = local[:, :20] / np.exp(log_sd), local_gradients(local)
        own[:, :20] += local[:, :20] - z / np.exp(log_sd)
        by_log_sd = np.sum(z**2 - 1, axis=1, keepdims=True) - log_sd / 0.08**2
        return np.hstack([hierarchy_gradients(x[:, :DIM]), by_log_sd, own])

    rng = np.random.default_rng(1)
    log_sd = 0.08 * rng.normal(size=(400, 1))
    local = np.exp(log_sd) * rng.normal(size=(400, 20))
    members = np.exp(local) * rng.normal(size=local.shape)
    roles = find_roles(np.hstack([hierarchy(400).position, log_sd, local, members]), gradients)
    assert roles.scales[0] == 0
    assert DIM in roles.scales


def test_a_member_whose_data_hide_its_scale_is_paired_like_its_neighbours():
    def gradients(x):
        return local_gradients(x) - (np.arange(40) // 2 == 15) * 100 * (x - 1)

    for seed in range(4):
        x, rng = local_scales(), np.random.default_rng(seed)
        x[:, 10:12], x[:, 30:32] = rng.uniform(0, 1, (400, 2)), rng.normal(1, 0.1, (400, 2))
        roles = find_roles(x, gradients)
        assert {(30, 10), (31, 11)} <= set(zip(roles.members, roles.partners, strict=True))


def test_a_scale_that_is_a_member_of_the_next_layers_chief_is_no_scale_there():
    """Beside the hierarchy is a skewed log-sd of its own, which stays a scale."""

    def gradients(x):
        return np.column_stack([hierarchy_gradients(x[:, :DIM]), 2 - np.exp(x[:, DIM])])

    x = np.column_stack(
        [hierarchy(400).position, np.log(np.random.default_rng(1).gamma(2, 1, 400))]
    )
    before = NOBODY._replace(scales=np.array([5, DIM, 0]), hubs=np.array([5, DIM, 0]))
    found = stack.find_roles(x, gradients(x), np.arange(DIM + 1), before, gradients)
    assert sorted(found.scales) == [0, DIM]


def test_each_of_six_groups_has_its_scale_found():
    group = np.repeat(np.arange(6), [24, 12, 8, 6, 5, 4])

    def gradients(x):
        z = x[:, 6:] / np.exp(x[:, group])
        by_log_sd = (z**2 - 1) @ np.eye(6)[group] - x[:, :6] / 0.3**2
        return np.hstack([by_log_sd, -z / np.exp(x[:, group])])

    x = np.random.default_rng(0).normal(size=(400, 6 + len(group)))
    x[:, :6] *= 0.3
    x[:, 6:] *= np.exp(x[:, group])
    assert sorted(find_roles(x, gradients).scales) == list(range(6))


SCHOOL = np.arange(40) // 4


def nested_gradients(x):
    """A log-sd, a mean, ten schools around that, and four classes around each school."""
    by_school, z = x[:, 1:2] - x[:, 2:12], (x[:, 12:] - x[:, 2 + SCHOOL]) / np.exp(x[:, :1])
    pull = z / np.exp(x[:, :1])
    shared = np.sum(z**2 - 1, axis=1) - 4 * x[:, 0], -by_school.sum(axis=1) - x[:, 1]
    return np.column_stack([*shared, by_school + pull.reshape(-1, 10, 4).sum(axis=2), -pull])


def nested(log_sd=None):
    x = np.random.default_rng(0).normal(size=(400, 52))
    x[:, 0] = x[:, 0] / 2 if log_sd is None else log_sd
    x[:, 2:12] += x[:, 1:2]
    x[:, 12:] = x[:, 2 + SCHOOL] + np.exp(x[:, :1]) * x[:, 12:]
    return x


def test_classes_are_paired_with_their_schools_and_the_mean_of_those_is_kept():
    x = nested()
    probe = functools.partial(probes.responses, x, nested_gradients(x))
    pairs, roots = partners.by_coupling(
        np.full(52, -1), [0], lambda i: probe(i, nested_gradients), False
    )
    assert (pairs.tolist(), roots.tolist()) == ([-1] * 12 + (2 + SCHOOL).tolist(), [1])


def test_every_level_above_the_partners_is_kept():
    # A mean, three regions, nine schools and 27 classes: each has a unit sd around its parent.
    parent, tree = np.arange(39) // 3, np.eye(40)
    tree[np.arange(1, 40), parent] = -1
    x = np.linalg.solve(tree, np.random.default_rng(0).normal(size=(40, 400))).T

    def gradients(x):
        return -x @ tree.T @ tree

    view = functools.partial(probes.responses, x, gradients(x), gradients_at=gradients)
    pairs, roots = partners.by_coupling(np.full(40, -1), [], view, False)
    assert (pairs.tolist(), roots.tolist()) == ([-1] * 13 + parent[12:].tolist(), [0, 1, 2, 3])


@pytest.mark.parametrize(("most", "schools"), [(4, range(2, 12)), (3, [])])
def test_schools_are_groups_unless_they_have_too_many_classes(most, schools):
    x, rest = nested(), np.arange(1, 52)
    seen = probes.responses(x, nested_gradients(x), rest, nested_gradients)
    assert rest[partners.of_groups(seen, most)].tolist() == list(schools)


def test_a_mean_that_acts_through_the_data_is_a_hub_though_the_neck_hides_it():
    def gradients(x):
        """A log-sd, a mean, and centred members, each of which has a datum of mean + member."""
        z, residual = x[:, 2:] / np.exp(x[:, :1]), x[:, 1:2] + x[:, 2:]
        shared = np.sum(z**2 - 1, axis=1) - x[:, 0] / 9, -residual.sum(axis=1)
        return np.column_stack([*shared, -z / np.exp(x[:, :1]) - residual])

    x = np.random.default_rng(0).normal(size=(400, 42))
    x[:, 0] *= 3
    share = 1 / (1 + np.exp(-2 * x[:, :1]))
    x[:, 1:2] /= np.sqrt(40 * (1 - share))
    x[:, 2:] = np.sqrt(share) * x[:, 2:] - share * x[:, 1:2]
    x = x[x[:, 0] < 1]
    found = stack.find_roles(x, gradients(x), np.arange(42), NOBODY, gradients)
    assert found.hubs.tolist() == [0, 1]


def test_a_pair_that_the_hessian_does_not_bear_out_is_dropped():
    x, _, g = hierarchy(400)
    chance = np.where(np.arange(DIM) == 5, 9, -1)
    probe = functools.partial(probes.responses, x, g, gradients_at=hierarchy_gradients)
    assert (partners.by_coupling(chance, [0, 1], probe, False)[0] < 0).all()


def test_a_nested_hierarchy_is_straight_far_below_the_points_that_were_seen():
    mapping = fit(nested(), nested_gradients)
    usual, far = (mapping.inverse(nested(log_sd))[:, 12:] for log_sd in (None, -5.0))
    np.testing.assert_allclose(far, usual, atol=0.3)


def test_a_random_walk_is_rotated():
    def gradients(x):
        z = np.diff(x[:, 1:], prepend=0) / np.exp(x[:, :1])
        by_level = np.diff(z, append=0) / np.exp(x[:, :1])
        return np.column_stack([np.sum(z**2 - 1, axis=1) - 4 * x[:, 0], by_level])

    x = np.random.default_rng(0).normal(size=(800, DIM))
    x[:, 0] /= 2
    x[:, 1:] = np.exp(x[:, :1]) * x[:, 1:].cumsum(axis=1)
    *_, last = stack._searched(Points(x, np.zeros(800), gradients(x)), gradients)
    assert last.mapping.rotation.is_used
    assert last.slowness < 0.1


def test_members_that_only_their_hubs_couple_are_not_rotated():
    def gradients(x):
        return np.delete(hierarchy_gradients(np.insert(x, 1, 0, axis=1)), 1, axis=1)

    x = np.delete(hierarchy(400).position, 1, axis=1)
    assert rotation.fit(x, gradients(x), -np.arange(DIM - 1), np.array([0]), gradients) is None


@pytest.mark.parametrize("most", [0, 1, 3], ids=["own scale", "noise", "member"])
def test_a_rotation_leaves_out_the_intercept_of_a_non_centred_walk(most):
    """Whichever coordinate has the most leverage."""
    design = np.tril(np.ones((DIM - 3, DIM - 3)))

    def gradients(x):
        """Two log-sds, an intercept, and steps. The levels are seen at 0."""
        sd, noise, walk = np.exp(x[:, :1]), np.exp(x[:, 1:2]), x[:, 3:] @ design.T
        z = (x[:, 2:3] + sd * walk) / noise
        shared = (np.sum(a, axis=1) for a in (-z * sd * walk / noise, z**2 - 1, -z / noise))
        return np.column_stack([*shared, -sd * z / noise @ design]) - x

    x, leverage = np.random.default_rng(0).normal(size=(400, DIM)) / 2, 1 / (2 + np.arange(DIM))
    leverage[most] = 1
    axes = rotation.fit(x, gradients(x), leverage, np.array([most]), gradients).axes
    np.testing.assert_array_equal(axes[:3], np.eye(DIM)[:3])
    for precision in np.eye(DIM - 3), design.T @ design:
        turned = axes[3:, 3:] @ precision @ axes[3:, 3:].T
        np.testing.assert_allclose(turned, np.diag(np.diag(turned)), atol=1e-6)


@pytest.mark.parametrize("kind", ["walk", "pairs", "apart"])
def test_members_seen_through_counts_are_rotated_if_many_are_coupled(kind):
    count, is_walk = 40, kind == "walk"
    pair = np.arange(count) // 2
    design = {
        "walk": np.tril(np.ones((count, count))),
        "pairs": np.eye(count) + 1.5 * (pair[:, None] == pair),  # which partners straighten
        "apart": np.eye(count) + 0.01,
    }[kind]

    def gradients(x):
        """A log-sd, and centred effects, whose sums are the log-rates of counts, over 10."""
        z, residual = x[:, 1:] / np.exp(x[:, :1]), 10 - 10 * np.exp(x[:, 1:] @ design.T)
        by_log_sd = np.sum(z**2 - 1, axis=1) - 4 * (x[:, 0] + 2)
        return np.column_stack([by_log_sd, residual @ design - z / np.exp(x[:, :1])])

    rng, data = np.random.default_rng(0), 10 * design.T @ design
    log_sd = rng.normal(-2, 0.5, 400)
    precisions = data + np.exp(-2 * log_sd)[:, None, None] * np.eye(count)
    effects = np.linalg.solve(np.linalg.cholesky(precisions).mT, rng.normal(size=(400, count, 1)))
    x = np.column_stack([log_sd, effects[..., 0]])
    found = rotation.fit(x, gradients(x), -np.arange(1 + count), np.array([0]), gradients)
    assert (found is not None) == is_walk
    if is_walk:
        turned = found.axes[1:, 1:] @ precisions[0] @ found.axes[1:, 1:].T
        assert rotation._coupling(turned) < rotation._coupling(precisions[0]) / 30


def test_an_upper_level_that_harms_a_fit_is_left_out(monkeypatch):
    points = hierarchy(600)
    members, upper, *_ = stack.fit(*points[::2], None, hierarchy_gradients)[0]
    harmful = upper._replace(hub_slopes=upper.hub_slopes + 2)
    monkeypatch.setattr(stack, "fit", lambda *_: ([members, harmful], []))
    found = next(stack._searched(points, hierarchy_gradients))
    assert np.flatnonzero(found.mapping.order >= 0).tolist() == list(range(2, DIM))


def test_a_member_that_every_search_takes_for_a_hub_still_hangs_on_the_scale(monkeypatch):
    def astray(x, g, free, *_):
        members = free[free > 2][-7:]
        return Roles(free[:1], np.array([0, 2]), members, np.full(len(members), -1))

    def gradients(x):
        pull = x[:, 1:] * np.exp(-2 * x[:, :1])
        return np.column_stack([np.sum(pull * x[:, 1:] - 1, axis=1) - x[:, 0], -pull])

    def draws(log_sd):
        z = np.random.default_rng(1).normal(size=(400, DIM - 1))
        return np.column_stack([log_sd + 0 * z[:, 0], (np.exp(log_sd) * z.T).T])

    monkeypatch.setattr(stack, "find_roles", astray)
    mapping = fit(draws(np.random.default_rng(0).normal(size=400)), gradients)
    deep, usual = (mapping.inverse(draws(log_sd))[:, 2].std() for log_sd in (-3.0, 0.0))
    assert deep == pytest.approx(usual, rel=0.1)


def test_roles_come_back_whole_from_their_table():
    first = Roles(*map(np.array, ([3], [3, 0], [4, 1], [-1, 2])), is_ridge=True)
    second = Roles(*map(np.array, ([3], [3], [0, 2], [-1, -1])), is_upper=True)
    for levels in [], [first], [first, second]:
        np.testing.assert_equal(from_table(as_table(levels, 5)), levels)


def test_a_log_scale_is_skewed_and_a_normal_is_not():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.log(np.abs(rng.normal(size=1000))), rng.normal(size=1000)])
    g = np.column_stack([1 - np.exp(2 * x[:, 0]), -x[:, 1]])
    shape = skew.fit(x, g, is_scale=np.zeros(2, bool))
    y = maps.unskewed(x, shape)
    assert shape[2, 0] < 0 == shape[2, 1]
    assert abs(np.mean(((y - y.mean(axis=0)) / y.std(axis=0))[:, 0] ** 3)) < 0.6  # from −1.5


def test_a_normal_bulk_with_a_late_tail_is_straightened_far_into_that_tail():
    grid = np.linspace(-30, 6, 36_001)
    level = np.logaddexp(-(grid**2) / 2, np.log(0.04) + grid / 2 - np.exp(grid))
    below = np.cumsum(np.exp(level)) / np.sum(np.exp(level))
    x = np.interp((np.arange(2000) + 0.5) / 2000, below, grid)[:, None]
    shape = skew.fit(x, np.interp(x, grid, np.gradient(level, grid)), np.ones(1, bool))
    y, far = (maps.unskewed(each, shape) for each in (x, np.interp([[1e-4]], below, grid)))
    assert (far.item() - y.mean()) / y.std() == pytest.approx(stats.norm.ppf(1e-4), abs=1.5)


class Warmup:
    """Shows a learner windows of exact draws, with the mixing that a test asks for."""

    def __init__(self):
        self.mapping, self.step, self.memory = stack.empty(DIM), 100, None

    def show(self, cost, is_curved=True, growth=3, stage=SETTLE):
        self.step = int(self.step * growth)
        points = straightened(self.mapping, hierarchy(512, self.step))
        y, levels, g = (a.reshape(4, 128, *a.shape[1:]) for a in points)
        chains, plan, _ = window(y, g, levels, stage)
        plan = plan.with_settings(noncentring=self.mapping)._replace(
            window=Window(self.step, 128, 1), has_been_heated=True
        )
        self.memory = learner.observe(
            self.memory or learner.blank(chains.state, plan), chains, plan
        )._replace(spent=self.step)
        seen = plan, plan._replace(lag=cost), Mixing(np.float64(cost), np.bool_(is_curved))
        if learner.is_due(self.memory, *seen):
            self.memory, revised = learner.revise(self.memory, hierarchy_gradients, chains, *seen)
            self.plan = revised[1] if revised else plan
            self.mapping = self.plan.settings.noncentring
        return self.mapping


@pytest.mark.parametrize(
    ("cost", "is_curved", "is_fitted"), [(20, True, True), (2, True, False), (20, False, False)]
)
def test_only_a_slow_and_curved_target_is_fitted(cost, is_curved, is_fitted):
    run = Warmup()
    run.show(cost, is_curved)
    assert (run.show(cost, is_curved).depth > 0) == is_fitted


def test_a_map_that_leaves_nothing_to_gain_is_fitted_again_only_after_the_heat():
    run = Warmup()
    for _ in range(4):
        run.show(20)
    assert run.memory.fits == 1
    run.show(20, stage=TAILS)
    assert run.memory.fits == 2


@pytest.mark.parametrize(("reached", "fits"), [(0.99, 1), (1.01, 2)])
def test_a_fit_to_stray_points_sets_no_bar_for_the_next(monkeypatch, reached, fits):
    run = Warmup()
    run.show(20)
    run.show(20)
    run.memory = run.memory._replace(reached=reached)
    monkeypatch.setattr(score, "slowness", lambda _: 1.05)
    run.show(20)
    assert run.memory.fits == fits


@pytest.mark.parametrize(
    ("stage", "slowness", "is_taken"),
    [(SETTLE, 0.45, False), (SETTLE, 0.35, True), (TAILS, 0.55, True), (TAILS, 0.65, False)],
)
def test_a_map_must_repay_new_tuning_but_wins_a_tie_after_the_heat(
    monkeypatch, stage, slowness, is_taken
):
    run = Warmup()
    run.show(20)
    first, scores = run.show(20), chain([0.5], repeat(slowness))
    monkeypatch.setattr(score, "slowness", lambda _: next(scores))
    monkeypatch.setattr(stack, "_ROUGH", np.inf)
    assert (run.show(20, stage=stage) is not first) == is_taken


def test_a_refit_keeps_the_old_roles_if_the_search_goes_astray(monkeypatch):
    def astray(x, g, free, *_):
        return Roles(free[-1:], free[-1:], free[:-1], np.full(len(free) - 1, -1))

    run = Warmup()
    run.show(20)
    good = run.show(20)
    slopes = 0.8 * good.layers.hub_slopes
    run.mapping = good._replace(layers=good.layers._replace(hub_slopes=slopes))
    run.memory = run.memory._replace(counts=0 * run.memory.counts)
    monkeypatch.setattr(stack, "find_roles", astray)
    worn = run.show(20, stage=TAILS)
    assert Rival.of(worn, hierarchy(600)).slowness > 0.2
    assert Rival.of(run.show(20), hierarchy(600)).slowness < 0.1


def test_the_heated_window_is_fitted_at_once_and_then_remembered(monkeypatch):
    monkeypatch.setattr(score, "GAIN", -1)  # there is always room
    run = Warmup()
    run.show(20)
    run.show(20)
    assert run.show(20_000, growth=1.1, stage=TAILS).depth > 0
    assert run.memory.fits == 2
    heated, last = restored(run.mapping, run.memory.points).position
    first, second = restored(run.show(20, growth=1.1), run.memory.points).position
    np.testing.assert_allclose(first, heated, atol=1e-3)
    assert not np.allclose(second, last, atol=1e-3)


@pytest.mark.parametrize(
    ("reached", "now", "then", "is_heated_again"),
    [(2.0, 0.5, 0.1, True), (0.1, 2.0, 0.1, True), (0.5, 0.7, 0.1, False), (2.0, 2.0, 1.5, False)],
)
def test_chains_that_were_lost_are_heated_again_once_a_map_holds(
    monkeypatch, reached, now, then, is_heated_again
):
    run = Warmup()
    run.show(20)
    run.show(20)
    run.memory, scores = run.memory._replace(reached=reached), chain([now], repeat(then))
    monkeypatch.setattr(score, "slowness", lambda _: next(scores))
    run.show(20)
    assert run.memory.fits == 2
    assert run.plan.has_been_heated != is_heated_again


def test_the_way_to_the_bulk_sets_no_bar_and_is_left_out_of_the_next_fit(monkeypatch):
    run = Warmup()
    run.show(20)
    run.show(20)
    scores = chain([2.0], repeat(0.9))
    monkeypatch.setattr(score, "slowness", lambda _: next(scores))
    run.show(20)
    run.show(20, growth=1.1, stage=TAILS)
    assert (run.memory.fits, np.count_nonzero(run.memory.counts)) == (2, 1)
    run.show(5, growth=1.1)
    assert run.memory.fits == 3


@pytest.mark.parametrize(("shift", "is_heated_again"), [(0.0, False), (3.0, True)])
def test_chains_that_go_beyond_the_heated_points_are_heated_again(shift, is_heated_again):
    run = Warmup()
    run.show(20)
    run.show(20)
    run.show(20, stage=TAILS)
    heated = run.memory.points.position[0]
    heated[:, 0] += shift * heated[:, 0].std()
    fits = run.memory.fits
    run.show(5, growth=1.1)
    assert run.memory.fits == fits
    assert (run.plan.stage == RESHAPED and not run.plan.has_been_heated) == is_heated_again


@pytest.mark.parametrize(("shift", "fits"), [(0.0, 1), (3.0, 2)])
def test_a_large_map_that_the_chains_outgrew_is_fitted_again(monkeypatch, shift, fits):
    monkeypatch.setattr(learner, "_DIMS_FOR_GAIN", 1)
    run = Warmup()
    run.show(20)
    run.show(20)
    run.show(20, stage=TAILS)
    assert run.memory.fits == 1
    heated = run.memory.points.position[0]
    heated[:, 0] += shift * heated[:, 0].std()
    run.show(5, growth=1.1)
    run.show(20, stage=TAILS)
    assert run.memory.fits == fits


@pytest.mark.parametrize(("lag", "expected"), [(10, [1, 1, 2]), (20, [2, 3, 4])])
def test_a_fit_waits_for_three_times_the_gradients_unless_chains_crawl(monkeypatch, lag, expected):
    monkeypatch.setattr(score, "GAIN", -1)
    run = Warmup()
    run.show(20)
    run.show(20)
    fits = [(run.show(lag, growth=1.5), int(run.memory.fits))[1] for _ in range(3)]
    assert fits == expected


@pytest.mark.parametrize("has_restarted", [True, False])
def test_the_points_are_forgotten_once_a_chain_is_given_up(has_restarted):
    run = Warmup()
    run.show(20)
    run.show(20)
    memory = learner.after_restarts(run.memory, Mixing(20.0, True, has_restarted))
    assert (memory.counts.any(), memory.due > 0) == (not has_restarted,) * 2


@pytest.mark.parametrize(("records", "is_enough"), [(144, True), (143, False)])
def test_after_a_restart_one_long_window_is_enough_for_a_fit(records, is_enough):
    y, levels, g = (a.reshape(4, records, *a.shape[1:]) for a in hierarchy(4 * records))
    chains, plan, _ = window(y, g, levels, SETTLE)
    plan = plan.with_settings(noncentring=stack.empty(DIM))
    memory = learner.observe(learner.blank(chains.state, plan), chains, plan)
    kept = memory.points.position[np.arange(learner._POINTS) < memory.counts[:, None]]
    assert len(np.unique(kept, axis=0)) == len(kept)
    assert learner.is_due(memory, plan, plan._replace(lag=20), Mixing(20.0, True)) == is_enough


def test_a_map_is_dropped_if_the_chains_then_mix_far_worse(monkeypatch):
    run = Warmup()
    run.show(20)
    taken = run.show(20)
    monkeypatch.setattr(stack, "candidates", lambda *_: [])
    assert taken.depth > 0
    assert run.show(30) is taken
    assert run.show(20_000).depth == 0


def show_a_failed_map(monkeypatch, bent, fits=learner._MAX_FITS, reached=2.0):
    """The learner, after a window in which `bent` of the coordinates were far from normal."""
    run = Warmup()
    run.show(20)
    assert run.show(20).depth > 0
    run.memory = run.memory._replace(fits=fits, reached=reached)
    with monkeypatch.context() as patch:
        patch.setattr(score, "misfits", lambda _: 2.0 * (np.arange(DIM) < bent))
        run.show(20)
    return run


@pytest.mark.parametrize(
    ("bent", "options", "is_kept"),
    [(DIM, {}, False), (5, {}, True), (DIM, {"fits": 3}, True), (DIM, {"reached": 0.5}, True)],
)
def test_a_map_is_given_up_if_the_last_fit_leaves_most_coordinates_bent(
    monkeypatch, bent, options, is_kept
):
    assert (show_a_failed_map(monkeypatch, bent, **options).mapping.depth > 0) == is_kept


def test_a_map_that_was_given_up_returns_for_good_if_the_chains_mix_far_worse(monkeypatch):
    run = show_a_failed_map(monkeypatch, DIM)
    assert run.show(30).depth == 0
    assert run.show(200).depth > 0
    monkeypatch.setattr(score, "misfits", lambda _: np.full(DIM, 2.0))
    assert run.show(20).depth > 0
