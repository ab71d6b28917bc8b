"""`sample` learns coordinates that straighten a hierarchy, and gets the neck right."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gaul_jax as gj
from experiments.posteriors import hierarchies
from gaul_jax.adaptation import windows
from gaul_jax.coordinates import score, search
from tests.processes import run_script
from tests.sampling.common import assert_mean, assert_moments, cost, quiet, sample_normal

pytestmark = pytest.mark.optimised

TRIALS = np.arange(3.0, 15.0)
SUCCESSES = np.array([1.0, 2, 1, 3, 2, 5, 3, 4, 6, 3, 7, 5])
START = {"logits": np.zeros(12), "mean": 0.0, "log_sd": 0.0}


def hyperprior(mean, log_sd):
    return -(mean**2) / 8 + log_sd - jnp.exp(2 * log_sd) / 2


def hierarchy(position):
    """A binomial model, centred."""
    logits, mean, log_sd = (position[name] for name in START)
    prior = jax.scipy.stats.norm.logpdf(logits, mean, jnp.exp(log_sd))
    likelihood = SUCCESSES * logits - TRIALS * jax.nn.softplus(logits)
    return jnp.sum(prior + likelihood) + hyperprior(mean, log_sd)


def sample_hierarchy(seed=0, **options):
    return gj.sample(jax.random.key(seed), hierarchy, START, **options)


def assert_matches_quadrature(draws):
    mean, log_sd = np.meshgrid(np.linspace(-3, 2, 101), np.arange(-12, 2, 0.1) + 0.05)
    nodes, weights = special.roots_hermitenorm(40)
    logits = mean[..., None, None] + np.exp(log_sd)[..., None, None] * nodes[:, None]
    each = weights @ stats.binom.pmf(SUCCESSES, TRIALS, special.expit(logits))
    mass = np.exp(np.log(each).sum(axis=-1) + np.asarray(hyperprior(mean, log_sd), float))
    for name, grid in ("mean", mean), ("log_sd", log_sd):
        centre = np.average(grid, weights=mass)
        assert_moments(draws[name], centre, np.average((grid - centre) ** 2, weights=mass))
    assert_mean(draws["log_sd"] < -4, np.average(log_sd < -4, weights=mass))


@pytest.mark.parametrize("seed", range(3))
def test_a_centred_hierarchy_matches_quadrature(seed):
    result = sample_hierarchy(seed)
    assert result.warnings == []
    assert_matches_quadrature(result.draws)
    assert result.sampling_gradients < 40 * 4000  # left as it is, the funnel takes hundreds a draw


def test_a_centred_hierarchy_stays_cheap():
    assert np.median([cost(sample_hierarchy(seed)) for seed in range(3)]) < 15_000


def test_the_summary_says_what_scales_what():
    line = "Learned coordinates: log_sd scales logits"
    summary = sample_hierarchy().summary()
    assert repr(summary).splitlines()[-1].startswith(line)
    assert line in summary._repr_html_()


@pytest.mark.parametrize("dim", [10, pytest.param(100, marks=pytest.mark.slow)])
def test_neals_funnel_is_right_down_to_the_neck(dim):
    result = gj.sample(jax.random.key(0), gj.targets.funnel(dim).logdensity, np.zeros(dim))
    v = result.draws[..., :1]
    assert result.warnings == []
    assert_moments(v, 0, 9)
    assert_mean(v < -6, special.ndtr(-2))
    assert_moments(result.draws[..., 1:] * np.exp(-v / 2), 0, 1)
    assert cost(result) < 20_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "metropolis", "most"),
    [("raw_sd", True, 120_000), ("autoregression", True, 30_000), ("groups", False, 15_000)],
)
def test_other_funnels_match_quadrature(name, metropolis, most):
    posterior = hierarchies.HIERARCHIES[name]()
    start = np.zeros(posterior.dim)
    result = gj.sample(jax.random.key(0), posterior.logdensity, start, metropolis=metropolis)
    assert result.warnings == []
    assert_moments(result.draws[..., :1], posterior.truth.mean, posterior.truth.sd**2)
    assert cost(result) < most


@pytest.mark.slow
def test_a_regression_on_a_latent_predictor_matches_quadrature():
    rng, noise = np.random.default_rng(0), 0.5
    seen_x, seen_y = np.outer([1, 0.4], rng.normal(size=30)) + noise * rng.normal(size=(2, 30))

    def prior(slope, log_sd):
        return log_sd - jnp.exp(2 * log_sd) / 2 - slope**2 / 2

    def logdensity(position):
        slope, log_sd, x, z = position
        y = slope * x + jnp.exp(log_sd) * z
        errors = jnp.stack([x, z, (seen_x - x) / noise, (seen_y - y) / noise])
        return prior(slope, log_sd) - jnp.sum(errors**2) / 2

    result = gj.sample(jax.random.key(0), logdensity, (0.0, 0.0, np.zeros(30), np.zeros(30)))
    grids = slope, log_sd = np.meshgrid(np.linspace(-1, 2, 151), np.arange(-14, 2, 0.05))
    share = 1 / (1 + noise**2)  # of a seen x that is expected to be true
    sd = np.sqrt(slope**2 * (1 - share) + np.exp(2 * log_sd) + noise**2)
    each = stats.norm.logpdf(seen_y[:, None, None], slope * share * seen_x[:, None, None], sd)
    mass = np.exp(each.sum(axis=0) + np.asarray(prior(slope, log_sd), float))
    assert result.warnings == []
    for draws, grid in zip(result.draws, grids, strict=False):
        centre = np.average(grid, weights=mass)
        assert_moments(draws, centre, np.average((grid - centre) ** 2, weights=mass))


@quiet
@pytest.mark.parametrize("is_seen_by_the_score", [True, False])
def test_a_harmful_map_is_dropped(monkeypatch, is_seen_by_the_score):
    """One that slips past the score is judged again on the points that it leads to."""
    find, slowness, offered = search.find, score.slowness, []

    def harmful(*arguments):
        good = find(*arguments)
        weights = good.levels.weights * np.array([[-1], [1], [1], [1]])
        offered.append(good._replace(levels=good.levels._replace(weights=weights)))
        if not is_seen_by_the_score and len(offered) == 1:
            scores = iter([0.01])
            monkeypatch.setattr(score, "slowness", lambda x: next(scores, None) or slowness(x))
        return offered[-1]

    monkeypatch.setattr(search, "find", harmful)
    assert "noncentring" not in sample_hierarchy(num_draws=10).parameters
    assert len(offered) > (not is_seen_by_the_score)
    assert all(mapping.depth > 0 for mapping in offered)


@quiet
@pytest.mark.parametrize("always_crawls", [False, True])
def test_a_draft_is_not_the_last_map(monkeypatch, always_crawls):
    find, are_drafts = search.find, []
    monkeypatch.setattr(search, "find", lambda *args: are_drafts.append(args[3]) or find(*args))
    monkeypatch.setattr(
        windows, "is_too_short", lambda _: np.bool_(always_crawls or not are_drafts)
    )
    result = sample_hierarchy(num_draws=10, num_warmup=3000 if always_crawls else None)
    assert "noncentring" in result.parameters
    assert are_drafts[0]
    assert not are_drafts[-1]


def test_a_gaussian_is_left_alone():
    assert "noncentring" not in sample_normal().parameters


@pytest.mark.slow
def test_the_parameters_rebuild_an_exact_kernel():
    result = sample_hierarchy()
    assert "noncentring" in result.parameters
    starts = jax.tree.map(lambda leaf: np.repeat(leaf[:, -1], 500, axis=0), result.draws)
    kernel = gj.gaul_metropolis(hierarchy, **{**result.parameters, "retries": 0})
    states, _ = gj.run(jax.random.key(1), kernel, starts, 300)
    assert_matches_quadrature(jax.tree.map(lambda leaf: np.asarray(leaf)[None], states.position))


@quiet
def test_a_saved_run_goes_on_in_the_same_coordinates(tmp_path):
    sample_hierarchy(num_draws=400).save(tmp_path / "run.npz")
    resumed, whole = gj.resume(gj.load(tmp_path / "run.npz"), hierarchy, 600), sample_hierarchy()
    chex.assert_trees_all_equal(resumed.draws, whole.draws)
    chex.assert_trees_all_equal(resumed.parameters, whole.parameters)


@pytest.mark.slow
def test_devices_in_several_processes_share_their_coordinates():
    script = """
        from tests.sampling.test_funnels import sample_hierarchy
        run = sample_hierarchy(num_chains=5)
        result = run.draws, run.warnings, "noncentring" in run.parameters
    """
    (draws, warnings, is_straightened), other = run_script(script, devices=2, processes=2)
    assert (warnings, is_straightened) == ([], True)
    chex.assert_trees_all_equal(draws, other[0])
    assert_matches_quadrature(draws)
