"""Where the chains begin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaul_jax as gj
from gaul_jax.adaptation.start import off_walls, scatter
from gaul_jax.core.arrays import on_host
from gaul_jax.core.points import Points
from tests.sampling.common import assert_moments, normal, quiet
from tests.sampling.test_hard_targets import bounded, messages, sample, two_modes

RNG = np.random.default_rng(0)
TIMES = RNG.uniform(0, 1000, 60)
WAVE = np.sin(2 * np.pi * TIMES / 3.5) + 0.5 * RNG.normal(size=60)


def sinusoid(period):
    return normal(WAVE, jnp.sin(2 * np.pi * TIMES / period), 0.5) + normal(period, 3.0, 10.0)


@pytest.mark.parametrize("start", ["scatter", "exact"])
def test_a_good_start_is_not_traded_for_poor_modes(x64, start):
    for seed in range(4):
        result = sample(sinusoid, 3.5, seed, start=start)
        assert result.warnings == []
        assert np.abs(result.draws - 3.5).max() < 0.003


def test_no_chain_starts_on_a_wall_beside_a_centre_that_has_no_density():
    def evaluate(x):
        level = np.where(x == 0, np.nan, -np.exp(20 * x))
        return Points(x, level[:, 0], 20 * level)

    for seed in range(10):
        with on_host():
            found, _ = scatter(evaluate, evaluate(np.zeros((16, 1))), np.array([seed, 0]))
        assert found.logdensity.min() > -1e4  # 4 points in 10 are lower
        assert np.ptp(found.position) > 1


def test_a_random_start_is_brought_off_a_wall_and_no_other_is_moved():
    def evaluate(x):
        return Points(x, -np.exp(20 * x[:, 0]), -20 * np.exp(20 * x))

    with on_host():
        found = off_walls(evaluate, np.array([[-2.0], [0.1], [2.0]]))[:, 0]
    assert found[:2].tolist() == [-2, 0.1]
    assert 10 < np.exp(20 * found[2]) < 1e4


@pytest.mark.parametrize("metropolis", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.optimised
@quiet
def test_the_search_comes_down_from_data_in_raw_units(x64, metropolis):
    """At the start, a noise sd of 1 has to explain residuals of 10⁴ and more."""
    rng = np.random.default_rng(72)
    group, years = rng.integers(0, 30, 600), rng.uniform(0, 40, 600)
    design = np.vander(years, 3)
    wages = design @ [-25, 1500, 3e4] + rng.normal(0, 4000, 30)[group] + rng.normal(0, 9000, 600)

    def logdensity(x):
        sds = jnp.exp(x["log_sds"])
        prior = normal(x["z"]) + normal(x["b"], 0, 1e5) + normal(sds, 0, 2e4) + x["log_sds"].sum()
        errors = (wages - design @ x["b"] - sds[0] * x["z"][group]) / sds[1]
        return prior + normal(errors) - len(wages) * x["log_sds"][1]

    start = {"b": np.zeros(3), "log_sds": np.zeros(2), "z": np.zeros(30)}
    options = {"num_draws": 1, "metropolis": metropolis, "noncentring": None}
    for seed in range(8):
        log_sds = sample(logdensity, start, seed, **options).draws["log_sds"]
        np.testing.assert_allclose(np.exp(log_sds[..., 1]), 9000, rtol=0.2)


@quiet
@pytest.mark.parametrize("handicap", [0.0, 60.0])
def test_each_chain_stays_in_the_mode_that_it_was_given(handicap):
    result = sample(two_modes, np.array([20.0, -20, 20, -20]), args=(handicap,), start="per_chain")
    assert_moments(result.draws * np.array([[1], [-1], [1], [-1]]), 20, 1)
    assert "several modes" in messages(result)


@quiet
def test_chains_begin_exactly_at_their_starts_and_are_as_many():
    seen = []

    def logdensity(position):
        jax.debug.callback(lambda a: seen.append(float(a)), position["a"], ordered=False)
        return normal(position["a"]) + normal(position["b"])

    starts = {"a": np.array([1.0, 2, 3]), "b": np.zeros((3, 2))}
    result = sample(logdensity, starts, start="per_chain", num_warmup=0, num_draws=1)
    jax.effects_barrier()
    assert sorted(seen[:3]) == [1, 2, 3]
    assert (result.draws["b"].shape, result.warmup_gradients) == ((3, 1, 2), 3)


@pytest.mark.parametrize(
    ("position", "options", "message"),
    [
        (0.0, {"start": "here"}, "start must be 'scatter', 'exact' or 'per_chain'"),
        (
            {"a": np.zeros(3), "b": np.zeros(2)},
            {},
            r"\['b'\] has shape \(2,\), but .*\['a'\] has 3",
        ),
        ({"a": np.zeros(3), "b": 0.0}, {}, r"\['b'\] has shape \(\)"),
        (np.zeros(3), {"num_chains": 4}, "but num_chains is 4"),
        (np.array([1.0, 1, np.nan, 1]), {}, "of chain 2"),
        (np.array([1.0, 1, -1, 1]), {}, "chain 2 has no finite"),
        (-1.0, {"start": "exact"}, "chain 0 has no finite"),
    ],
)
def test_a_bad_start_is_named(position, options, message):
    with pytest.raises(ValueError, match=message):
        sample(
            bounded, position, args=(0.0, 1.0, np.inf, np.nan), **{"start": "per_chain", **options}
        )


@pytest.mark.slow
def test_warmup_takes_a_start_for_each_chain_and_reads_the_function_again():
    centre = [20.0]

    def logdensity(x):
        return jnp.where(jnp.abs(x) < 99, normal(jnp.abs(x), np.array(centre[0])), -jnp.inf)

    algorithm, starts = gj.warmup(logdensity, start="per_chain"), np.array([20.0, -20])
    for centre[0] in 20.0, 40.0:
        (state, _), _ = algorithm.run(jax.random.key(0), starts)
        np.testing.assert_allclose(state.position, [centre[0], -centre[0]], atol=5)
    with pytest.raises(ValueError, match="chain 1 has no finite"):
        algorithm.run(jax.random.key(0), np.array([20.0, 100]))
