"""What NumPyro adds to a model: subsamples, helper sites, and the constants of a matrix."""

from itertools import product

import jax
import numpy as np
import pytest
from scipy import special, stats

from tests.sampling.common import assert_mean, assert_moments

numpyro = pytest.importorskip("numpyro")

import numpyro.distributions as dist  # noqa: E402
from numpyro.infer import HMCECS, MCMC, reparam  # noqa: E402

from gaul_jax.interop.numpyro import GAUL, adapter, sample, temper  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::gaul_jax.SamplingWarning")

KEY, POINTS, BATCH = jax.random.key(0), np.linspace(-1, 1, 12), 4
Y, IS_SEEN = np.array([0.4, 1.0, 1.3, 1.0, 2.0]), np.array([True, False, True, False, True])


def subsampled():
    mu = numpyro.sample("mu", dist.Normal(0, 10))
    with numpyro.plate("point", len(POINTS), subsample_size=BATCH):
        numpyro.sample("y", dist.Normal(mu), obs=numpyro.subsample(jax.numpy.array(POINTS), 0))


@pytest.mark.slow
def test_hmcecs_samples_the_mixture_over_subsamples():
    """NumPyro draws each new subsample with replacement."""
    batches, scale = np.array([*product(POINTS, repeat=BATCH)]), len(POINTS) / BATCH
    precision, sums = len(POINTS) + 0.01, scale * batches.sum(axis=1)
    weights = special.softmax(sums**2 / precision / 2 - scale * (batches**2).sum(axis=1) / 2)
    variance = 1 / precision + weights @ (sums / precision) ** 2
    mcmc = MCMC(HMCECS(GAUL(subsampled)), num_warmup=200, num_samples=100_000, progress_bar=False)
    mcmc.run(KEY)
    mu = np.asarray(mcmc.get_samples(True)["mu"])
    assert_moments(mu, 0, variance)


@pytest.mark.slow
def test_a_block_needs_no_more_of_refresh_than_nuts_does():
    def model(centre):
        numpyro.sample("x", dist.Normal(centre))

    kernel = GAUL(model).wrap_model(lambda inner: inner)
    step = jax.jit(lambda state, centre: kernel.sample(state, (centre,), {}))
    state = step(kernel.init(KEY, 100, None, (0.0,)), 0.0)
    whole = kernel.refresh(state, (1.0,), {})
    part = state._replace(potential_energy=whole.potential_energy, z_grad=whole.z_grad)
    assert step(part, 1.0).z["x"] == pytest.approx(step(whole, 1.0).z["x"])


def angle(centre=np.pi, concentration=30.0):
    with numpyro.handlers.reparam(config={"x": reparam.CircularReparam()}):
        x = numpyro.sample("x", dist.VonMises(centre, concentration))
    numpyro.sample("y", dist.VonMises(x, 2.0), obs=np.pi)


def gaps():
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate("row", len(Y)):
        numpyro.sample("y", dist.LogNormal(mu), obs=Y, obs_mask=IS_SEEN)


def test_an_angle_near_pi():
    turns = {"x_unwrapped": np.array([-3.0, 3, -3, 3])}
    result = sample(KEY, angle, start="per_chain", initial_position=turns)
    assert result.warnings == []
    assert_mean(np.cos(result.draws["x"]), -special.i1(32) / special.i0(32))
    assert result.summary()["x_unwrapped"] == result.summary()["x"]
    assert list(result.to_arviz(log_likelihood=True)["log_likelihood"]) == ["y"]


@pytest.mark.slow
def test_an_angle_with_two_modes_still_warns():
    def axis():
        with numpyro.handlers.reparam(config={"x": reparam.CircularReparam()}):
            x = numpyro.sample("x", dist.VonMises(0, 0.01))
        numpyro.sample("y", dist.VonMises(2 * x, 100.0), obs=np.pi)

    starts = {"x_unwrapped": np.array([-1.5, 1.5, -1.5, 1.5])}
    result = sample(KEY, axis, start="per_chain", initial_position=starts)
    assert "chains disagree" in " ".join(result.warnings)


@pytest.mark.slow
def test_obs_mask():
    result, mean = sample(KEY, gaps), np.log(Y[IS_SEEN]).sum() / 4
    assert result.warnings == []
    assert_moments(result.draws["mu"], mean, 1 / 4)
    assert_moments(np.log(result.draws["y"][..., 1]), mean, 5 / 4)


@pytest.mark.parametrize(
    ("family", "y", "is_seen"),
    [
        (dist.LogNormal(), Y, IS_SEEN),
        (dist.Normal(), np.stack([Y, Y]), IS_SEEN),
        (dist.Normal(np.zeros(2)).to_event(), np.column_stack([Y, Y]), IS_SEEN),
        (dist.Dirichlet(np.ones(3)), np.full((5, 3), 1 / 3), IS_SEEN),
    ],
)
def test_only_the_entries_that_are_never_read_get_a_unit_normal(family, y, is_seen):
    def model():
        numpyro.sample("y", family, obs=y, obs_mask=is_seen)

    def added(z):
        position = {"y_unobserved": z}
        own = -numpyro.infer.util.potential_energy(model, (), {}, position)
        return adapted.logdensity_fn(position) - own

    adapted = adapter.adapt(model)
    z = np.random.default_rng(0).normal(size=adapted.like["y_unobserved"].shape)
    assert jax.jit(added)(z) == pytest.approx(stats.norm.logpdf(z[is_seen]).sum(), abs=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("model", [angle, gaps])
def test_the_evidence_counts_no_helper(model):
    seen = np.log(Y[IS_SEEN])
    truth = {
        angle: np.log(special.i0(32) / special.i0(30) / special.i0(2) / (2 * np.pi)),
        gaps: stats.multivariate_normal.logpdf(seen, cov=np.eye(3) + 1) - seen.sum(),
    }[model]
    result = temper(KEY, model)
    assert result.warnings == []
    assert abs(result.log_evidence - truth) < 4 * result.log_evidence_error < 0.2


def test_the_summary_shows_constants_as_such():
    def model():
        factor = numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        numpyro.deterministic("matrix", factor @ factor.T)
        numpyro.deterministic("small", 1e-20 * factor[1, 0])

    summary = sample(KEY, model, num_draws=100, num_warmup=100).summary()
    lines = [line.split() for line in summary.table().replace(", ", ",").splitlines()]
    constants = {name: value for name, value, *rest in lines if rest == ["constant"]}
    ones = ["factor[0,0]", "matrix[0,0]", "matrix[1,1]", "matrix[2,2]"]
    zeros = ["factor[0,1]", "factor[0,2]", "factor[1,2]"]
    assert constants == dict.fromkeys(ones, "1") | dict.fromkeys(zeros, "0")
    assert "nan" not in summary.table() + summary._repr_html_()
