"""Each is right, or says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gaul_jax as gj
from tests.sampling.common import (
    SLANT,
    assert_mean,
    assert_moments,
    normal,
    quiet,
    sample_normal,
    slanting_funnel,
)


def sample(logdensity, position, seed=0, **options):
    return gj.sample(jax.random.key(seed), logdensity, position, **options)


def messages(result):
    return " ".join(result.warnings)


def test_a_density_that_is_nan_below_zero():
    result = sample(lambda x: jnp.sum(jnp.log(x) - x), np.ones(3))
    assert result.warnings == []
    assert_moments(result.draws, 2, 2)


def bounded(x, slope, curvature, upper, outside):
    return jnp.sum(jnp.where((x > 0) & (x < upper), -slope * x - curvature * x**2 / 2, outside))


@pytest.mark.parametrize(
    ("args", "law"),
    [
        ((0.0, 1.0, np.inf, np.nan), stats.halfnorm()),
        ((0.0, 1.0, np.inf, -np.inf), stats.halfnorm()),
        ((1.0, 0.0, np.inf, -np.inf), stats.expon()),
        ((0.0, 0.0, 1.0, -np.inf), stats.uniform()),
        ((0.0, 0.0, 1e4, -np.inf), stats.uniform(0, 1e4)),
        ((0.0, 1.0, 1e-3, -np.inf), stats.truncnorm(0, 1e-3)),
    ],
)
def test_a_hard_boundary(args, law):
    result = sample(bounded, 0.0, args=args)
    assert result.warnings == []
    assert_moments(result.draws, law.mean(), law.var())
    assert result.parameters["step_size"] > 0.1


@quiet
def test_a_finite_wall_does_not_make_retries_run_away():
    result = sample(bounded, 0.0, args=(0.0, 1.0, np.inf, -1e10))
    assert result.parameters["retries"] == 0
    assert_mean(result.draws, stats.halfnorm().mean())


def test_a_boundary_without_metropolis_warns():
    with pytest.warns(gj.SamplingWarning) as caught:
        result = sample(bounded, 0.0, args=(0.0, 1.0, np.inf, np.nan), metropolis=False)
    assert [str(warning.message) for warning in caught] == result.warnings
    assert "metropolis=True" in messages(result)
    assert np.isfinite(result.draws).all()


def test_a_ring_from_its_centre_where_the_gradient_is_nan():
    result = sample(lambda x: -2 * (jnp.linalg.norm(x) - 3) ** 2, np.zeros(3))
    radius = np.linspace(0, 8, 4001)
    truth = np.average(radius, weights=radius**2 * np.exp(-2 * (radius - 3) ** 2))
    assert_mean(np.linalg.norm(result.draws, axis=-1), truth)


def test_no_finite_start_names_the_leaf():
    start = {"fine": np.zeros(2), "broken": 0.0}
    with pytest.raises(ValueError, match=r"no start with a finite .* not finite for broken"):
        sample(lambda p: normal(p["fine"]) + jnp.sqrt(-1 - p["broken"] ** 2), start)


@quiet
@pytest.mark.parametrize(
    ("logdensity", "start"),
    [(lambda x: -jax.nn.softplus(-x), 0.0), (lambda x: normal(x[:2]), np.zeros(3))],
)
@pytest.mark.optimised
def test_an_improper_density_warns(logdensity, start):
    assert "density may be improper" in messages(sample(logdensity, start))


def test_laplace_from_far_out():
    result = sample(lambda x: -jnp.abs(x), 50.0)
    assert result.warnings == []
    assert_moments(result.draws, 0, 2)


@pytest.mark.parametrize("start", [0.0, 0.3])
def test_a_regression_whose_density_is_an_exponential_wall_near_the_start(start):
    x = np.linspace(-60, 60, 100)
    counts = np.random.default_rng(0).poisson(np.exp(0.03 * x))
    result = sample(lambda b: jnp.sum(counts * b * x - jnp.exp(b * x)), start)
    grid = np.linspace(0.02, 0.04, 2001)
    logs = np.sum(counts * np.outer(grid, x) - np.exp(np.outer(grid, x)), axis=1)
    assert result.warnings == []
    assert_mean(result.draws, np.average(grid, weights=np.exp(logs - logs.max())))
    assert result.warmup_gradients < 5000


def test_heavy_tails():
    result = sample(lambda x: -2 * jnp.sum(jnp.log1p(x**2 / 3)), np.zeros(3))
    assert_mean(np.abs(result.draws) > stats.t(3).isf(0.05), 0.1)


@pytest.mark.parametrize("sd", [(1e-4, 1, 1e4), (1e-6, 1, 1e6)])
def test_scales_far_apart(sd):
    result = sample_normal(mean=(0.0, 0, 0), sd=sd)
    assert result.warnings == []
    np.testing.assert_allclose(result.draws.std(axis=(0, 1)), sd, rtol=0.1)


@pytest.mark.optimised
def test_a_start_so_far_that_the_log_density_is_rounded():
    result = sample(lambda x: -jnp.sum((x - 3e4) ** 2) / 2, np.zeros(20))
    assert result.warnings == []
    assert_moments(result.draws - 3e4, 0, 1)


@quiet
@pytest.mark.slow
@pytest.mark.optimised
def test_a_funnel_with_no_map_is_right_at_length():
    result = sample(slanting_funnel, np.zeros(10), noncentring=None, num_draws=10_000)
    v = result.draws @ SLANT[:, 0]
    assert result.parameters["retries"] > 0
    assert abs(v.std() / 3 - 1) < 0.1
    assert abs(np.quantile(v, 0.05) / 3 + 1.645) < 0.3


@pytest.mark.optimised
def test_a_curved_ridge_that_is_not_straightened_gets_longer_proposals():
    banana = gj.targets.banana()
    result = sample(banana.logdensity, np.zeros(2), noncentring=None)
    exact = np.asarray(banana.sample(jax.random.key(1), 1_000_000), float)
    assert result.parameters["num_integration_steps"] > 1
    assert result.warnings == []
    assert_moments(result.draws, exact.mean(axis=0), exact.var(axis=0))


@pytest.mark.parametrize("metropolis", [True, False])
def test_an_easy_target_pays_nothing_for_retries(metropolis):
    result = sample_normal(metropolis=metropolis)
    assert not result.parameters.get("retries")
    assert result.sampling_gradients == 4000 * result.steps_per_draw


def two_modes(x, handicap):
    """The valley lies at zero, whatever the handicap."""
    return jnp.where(x > 0, normal(x, 20.0), normal(x, -20.0) - handicap)


@quiet
def test_chains_in_two_modes_warn_and_a_negligible_mode_is_left():
    results = [sample(two_modes, 0.0, seed, args=(0.0,)) for seed in range(6)]
    split = [r for r in results if len(set(np.sign(r.draws.mean(axis=1)))) == 2]
    assert len(split) >= 3
    assert all("several modes" in messages(result) for result in split)
    for seed, result in enumerate(results):
        if result in split:
            assert_moments(sample(two_modes, 0.0, seed, args=(60.0,)).draws, 20, 1)


@pytest.mark.slow
@pytest.mark.optimised
def test_thousands_of_parameters_raise_no_false_alarm():
    sd = np.geomspace(0.01, 100, 2000)
    result = sample(normal, np.zeros(2000), args=(0.0, sd), metropolis=False)
    assert result.warnings == []
    np.testing.assert_allclose(result.draws.std(axis=(0, 1)), sd, rtol=0.1)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_few_stiff_and_slow_directions_in_many_dimensions():
    basis, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 3)))
    variances = np.array([1e-3, 1e-2, 100])

    def logdensity(x):
        return -(x @ x + (x @ basis) ** 2 @ (1 / variances - 1)) / 2

    for seed in range(3):
        result = sample(logdensity, np.zeros(300), seed)
        assert result.warnings == []
        assert_moments(result.draws @ basis, 0, variances)
        assert result.steps_per_draw < 10  # the unit metric would need some 3,000


@quiet
@pytest.mark.optimised
def test_many_short_chains_are_judged_by_nested_r_hat():
    options = {"num_chains": 1024, "num_draws": 2}
    result = sample(two_modes, 20.0, args=(0.0,), **options)
    assert result.warnings == []
    assert abs(result.draws.mean() - 20) < 4.5 / 32
    assert result.summary()["x"]["nested_r_hat"] < 1.02
    assert "Nested R-hat" in messages(sample(two_modes, 0.0, args=(0.0,), **options))
    assert result.warmup_steps < sample(two_modes, 20.0, args=(0.0,)).warmup_steps
