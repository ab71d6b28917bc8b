"""`GAUL` inside NumPyro's `MCMC`."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import gaul_jax as gj
from experiments.data import posteriordb as data
from experiments.posteriors import posteriordb
from tests.interop.truth import assert_matches_stan
from tests.processes import run_script
from tests.sampling.common import assert_mean, assert_moments, slanting_funnel

numpyro = pytest.importorskip("numpyro")

import numpyro.distributions as dist  # noqa: E402
from numpyro.infer import MCMC, DiscreteHMCGibbs, HMCGibbs, MixedHMC, Predictive  # noqa: E402

from gaul_jax.interop.numpyro import GAUL  # noqa: E402


def fit(kernel, *args, chains=4, draws=1000, extra_fields=(), **kwargs):
    options = {"chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, num_chains=chains, **options)
    mcmc.run(jax.random.key(0), *args, extra_fields=extra_fields, **kwargs)
    return mcmc


def schools(sigma, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(sigma)):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def test_a_hierarchy_matches_stan_and_feeds_the_usual_tools(public_data, capsys):
    sigma, y = (np.array(data("eight_schools")[key], float) for key in ("sigma", "y"))
    fields = "potential_energy", "num_steps", "accept_prob", "adapt_state.step_size"
    mcmc = fit(GAUL(schools), sigma, y=y, extra_fields=fields)
    samples = mcmc.get_samples()
    assert_matches_stan(
        posteriordb.eight_schools(), samples["theta"], samples["mu"], samples["tau"]
    )
    mcmc.print_summary()
    assert "Number of divergences: 0" in capsys.readouterr().out
    assert Predictive(schools, samples)(jax.random.key(1), sigma)["y"].shape == (4000, 8)
    trace = pytest.importorskip("arviz").from_numpyro(mcmc)
    assert trace["posterior"]["theta"].shape == (4, 1000, 8)
    assert 0.7 < trace["sample_stats"]["acceptance_rate"].mean() < 0.95


@pytest.mark.slow
def test_a_regression_on_raw_scales_matches_stan(public_data):
    def model(iq, score):
        flat = dist.ImproperUniform(dist.constraints.real, (), (2,))
        beta, sigma = numpyro.sample("beta", flat), numpyro.sample("sigma", dist.HalfCauchy(2.5))
        numpyro.sample("score", dist.Normal(beta[0] + beta[1] * iq, sigma), obs=score)

    arrays = (np.array(data("kidiq")[key], float) for key in ("mom_iq", "kid_score"))
    samples = fit(GAUL(model), *arrays, chains=1, draws=4000).get_samples()
    assert_matches_stan(posteriordb.kidiq(), samples["beta"], samples["sigma"])


def correlation_moments(points):
    """By quadrature over the three correlations, whose prior LKJ(2) is the determinant."""
    axis = np.linspace(-1, 1, 81)[1::2]
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    matrices = np.column_stack([np.ones(len(grid)), grid])[:, [[0, 1, 2], [1, 0, 3], [2, 3, 0]]]
    is_inside = np.linalg.det(matrices) > 1e-9
    grid, matrices = grid[is_inside], matrices[is_inside]
    squares = np.sum(np.linalg.inv(matrices) * (points.T @ points), axis=(1, 2))
    weights = special.softmax((1 - len(points) / 2) * np.linalg.slogdet(matrices)[1] - squares / 2)
    return weights @ grid, weights @ grid**2 - (weights @ grid) ** 2


@pytest.mark.slow
def test_a_simplex_and_a_correlation_matrix_are_right():
    def model(counts, points):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.sample("counts", dist.Multinomial(10, shares), obs=counts)
        factor = numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        numpyro.deterministic("correlation", (factor @ factor.T)[np.triu_indices(3, 1)])
        numpyro.sample("points", dist.MultivariateNormal(scale_tril=factor), obs=points)

    counts, points = np.array([1, 3, 6]), np.random.default_rng(0).normal(size=(12, 3))
    samples = fit(GAUL(model), counts, points, chains=1, draws=4000).get_samples(True)
    shares = stats.dirichlet(1 + counts)
    assert_moments(samples["shares"], shares.mean(), shares.var())
    assert_moments(samples["correlation"], *correlation_moments(points))


def rate(count):
    numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 1))), obs=count)


@pytest.mark.slow
def test_sequential_chains_with_progress_go_on_after_pickling():
    mcmc = MCMC(GAUL(rate), num_warmup=1, num_samples=1000, num_chains=2, chain_method="sequential")
    mcmc.warmup(jax.random.key(0), 4)
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.run(jax.random.key(1), 4)
    assert_moments(mcmc.get_samples(True)["rate"], 3, 1.5)


@pytest.mark.slow
def test_parallel_chains():
    script = """
        import jax
        from tests.interop.test_numpyro import GAUL, MCMC, rate
        mcmc = MCMC(GAUL(rate), num_warmup=100, num_samples=1000, num_chains=2, progress_bar=False)
        mcmc.run(jax.random.key(0), 4)
        result = mcmc.chain_method, mcmc.get_samples(True)["rate"]
    """
    ((method, draws),) = run_script(script, devices=2)
    assert method == "parallel"
    assert not np.array_equal(*draws)
    assert_moments(draws, 3, 1.5)


def test_a_discrete_site_that_cannot_be_enumerated_is_named():
    def model():
        numpyro.sample("x", dist.Normal(numpyro.sample("jumps", dist.Poisson(3.0))))

    with pytest.raises(RuntimeError, match="jumps"):
        fit(GAUL(model), chains=1)


@pytest.mark.slow
def test_a_funnel_without_metropolis_shows_divergences():
    kernel = GAUL(potential_fn=lambda x: -slanting_funnel(x), metropolis=False)
    mcmc = fit(kernel, chains=1, init_params=np.zeros(10, np.float32))
    assert mcmc.get_extra_fields()["diverging"].sum() >= 10


@pytest.mark.slow
def test_a_kept_state_meets_other_data_and_a_while_loop():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 1e4))
        _, mean = jax.lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + mu / 2), (0, 0.0)
        )
        numpyro.sample("y", dist.Normal(mean, 0.1), obs=y)

    options = {"progress_bar": False, "jit_model_args": True}
    mcmc = MCMC(GAUL(model), num_warmup=10, num_samples=2000, **options)
    mcmc.warmup(jax.random.key(0), 0.0)
    mcmc.run(jax.random.key(1), 50.0)
    assert_moments(mcmc.get_samples(True)["mu"], 50, 0.01)


@pytest.mark.slow
def test_vectorised_chains_share_learned_coordinates_from_warmup_to_run():
    logdensity = gj.targets.funnel(10).logdensity
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    kernel = GAUL(potential_fn=lambda x: -logdensity(x))
    mcmc = MCMC(kernel, num_warmup=10, num_samples=1000, **options)
    mcmc.warmup(jax.random.key(0), init_params=np.eye(4, 10, dtype=np.float32))
    mcmc.run(jax.random.key(1), extra_fields=("num_steps", "adapt_state.step_size"))
    v, extra = mcmc.get_samples(True)[..., 0], mcmc.get_extra_fields()
    assert_moments(v, 0, 9)
    assert_mean(v < -6, 0.02275)
    assert len(np.unique(extra["adapt_state.step_size"])) == 1
    assert extra["num_steps"].mean() < 20  # left as it is, the funnel takes hundreds


def mixture():
    side = numpyro.sample("side", dist.Bernoulli(0.3))
    numpyro.sample("x", dist.Normal(side, 1 - side / 2))


def draw_side(rng_key, gibbs_sites, hmc_sites):
    low, high = dist.Normal(np.array([0, 1]), np.array([1, 0.5])).log_prob(hmc_sites["x"])
    return {"side": dist.Bernoulli(logits=high - low + np.log(0.3 / 0.7)).sample(rng_key)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "outer",
    [DiscreteHMCGibbs, lambda inner: HMCGibbs(inner, draw_side, ["side"])],
    ids=["DiscreteHMCGibbs", "HMCGibbs"],
)
def test_it_is_the_inner_kernel_of_a_gibbs_sampler(outer):
    samples = fit(outer(GAUL(mixture)), chains=1, draws=4000).get_samples(True)
    assert_mean(samples["side"], 0.3)
    assert_moments(samples["x"], 0.3, 0.7 + 0.3 * 0.25 + 0.3 * 0.7)


def test_mixed_hmc_is_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"MixedHMC.*DiscreteHMCGibbs"):
        fit(MixedHMC(GAUL(mixture)), chains=1)
