"""Whatever PyMC can differentiate is sampled."""

import jax
import numpy as np
import pytest
from scipy import stats

import gaul_jax as gj
from gaul_jax.interop.pymc import sample
from tests.sampling.common import assert_mean, assert_moments

pm = pytest.importorskip("pymc")

import pytensor  # noqa: E402
import pytensor.tensor as pt  # noqa: E402

from gaul_jax.interop.pymc import adapter, graphs  # noqa: E402

pytestmark = [
    pytest.mark.usefixtures("pytensor_x64"),
    pytest.mark.filterwarnings("ignore:.*(should implement `pullback`|object mode|BLAS)"),
]

T, COUNTS = np.linspace(0, 5, 6), np.array([1, 2, 9, 1, 4])


@pytest.fixture
def in_python():
    """Numba and C take seconds to compile each model."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


class Double(pytensor.graph.Op):
    itypes = otypes = (pt.dscalar,)

    def __init__(self, limit=np.inf):
        self.limit = limit

    def perform(self, node, inputs, outputs):
        if inputs[0] > self.limit:
            raise RuntimeError("beyond the table")
        outputs[0][0] = np.asarray(2 * inputs[0])

    def pullback(self, inputs, outputs, cotangents):
        return [2 * cotangents[0]]


def ramp():
    t0 = pm.Normal("t0", 2.5, 0.5)
    return pt.switch(t0 < T, (T - t0) ** 1.5, 0)


def ramp_and_dirichlet():
    pm.Normal("y", ramp(), observed=T)
    pm.Dirichlet("w", np.ones(3))


def ramp_in_a_mixture():
    means = pt.stack([ramp(), 0 * T], axis=-1)
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), means, 1, observed=T)


def ramp_through_a_scan():
    levels = pytensor.scan(
        lambda x, level, r: r * level + x,
        ramp(),
        np.float64(0),
        pm.Normal("r"),
        return_updates=False,
    )
    pm.Normal("y", levels, observed=T)


def truncated_gamma():
    pm.Truncated("x", pm.Gamma.dist(pm.HalfNormal("shape"), 1), lower=0.5, observed=COUNTS)


def ramp_and_truncated_gamma():
    pm.Normal("y", ramp(), observed=T)
    truncated_gamma()


def truncated_counts():
    counts = pm.NegativeBinomial.dist(mu=3, alpha=pm.Gamma("alpha", 4, 2))
    pm.Truncated("y", counts, lower=1, observed=COUNTS)


def hurdle():
    pm.HurdleNegativeBinomial("y", 0.7, mu=3, alpha=pm.HalfNormal("alpha"), observed=COUNTS - 1)


def interpolated():
    pm.Interpolated("x", T, np.exp(-T))


def periodic():
    kernel = pm.gp.cov.Periodic(1, period=2.2, ls=pm.HalfNormal("length"))
    f = pm.gp.HSGPPeriodic(m=3, scale=1, cov_func=kernel).prior("f", X=T[:, None])
    pm.Normal("y", f, observed=T)


IN_JAX = [ramp_and_dirichlet, ramp_in_a_mixture, ramp_through_a_scan, truncated_gamma]
QUICK = [ramp_and_dirichlet, ramp_through_a_scan, interpolated]
SLOW = [ramp_in_a_mixture, truncated_gamma, ramp_and_truncated_gamma, hurdle, periodic]


@pytest.mark.parametrize(
    "build", [*QUICK, *(pytest.param(b, marks=pytest.mark.slow) for b in SLOW)]
)
def test_the_gradient_fits_pymc_s_density_and_leaves_jax_only_if_it_must(in_python, build):
    with pm.Model() as model:
        build()
    rng, like = np.random.default_rng(0), adapter.start(model, None, 0)
    point = {name: x + rng.normal(0, 0.2, x.shape) for name, x in like.items()}
    line = {name: rng.normal(size=x.shape) for name, x in like.items()}
    own, names = (
        model.compile_logp(),
        {v.name: model.values_to_rvs[v].name for v in model.value_vars},
    )
    with np.errstate(invalid="ignore"):
        behind, here, ahead = (
            own({k: point[name] + h * line[name] for k, name in names.items()})
            for h in (-1e-5, 0, 1e-5)
        )
    both = jax.jit(jax.value_and_grad(graphs.logdensity(model, model.logp(), like)))
    value, slopes = both(point)
    assert value == pytest.approx(here, rel=1e-9)
    slope = sum(np.vdot(slopes[name], line[name]) for name in like)
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)
    assert ("callback" not in both.lower(point).as_text()) == (build in IN_JAX)


def test_a_custom_op_serves_the_density_a_deterministic_and_the_log_likelihood(in_python):
    with pm.Model():
        pm.Normal("y", pm.Deterministic("twice", Double()(pm.Normal("x"))), observed=5.0)
        trace = sample(500, random_seed=0, idata_kwargs={"log_likelihood": True})
    x = trace["posterior"]["x"].values
    assert_moments(x, 2, 0.2)
    np.testing.assert_array_equal(trace["posterior"]["twice"], 2 * x)
    np.testing.assert_allclose(trace["log_likelihood"]["y"], stats.norm.logpdf(5, 2 * x))


@pytest.mark.slow
def test_a_deterministic_that_raises_at_some_draws_costs_none(in_python):
    with pm.Model():
        pm.Deterministic("twice", Double(limit=1)(pm.Normal("x")))
        with pytest.warns(gj.SamplingWarning, match="beyond the table.*derived variables"):
            assert_moments(sample(random_seed=0)["posterior"]["x"].values, 0, 1)


@pytest.mark.slow
def test_truncated_counts_under_pymc_s_own_back_end_match_quadrature():
    with pm.Model():
        truncated_counts()
        draws = sample(500, random_seed=0)["posterior"]["alpha"].values
    alpha = np.linspace(0.005, 20, 4000)
    counts = stats.nbinom(alpha, alpha / (alpha + 3))
    density = stats.gamma.pdf(alpha, 4, scale=0.5)
    density *= np.prod(counts.pmf(COUNTS[:, None]) / counts.sf(0), axis=0)
    assert_mean(draws, np.average(alpha, weights=density))


def test_an_op_with_no_gradient_is_refused(in_python):
    with pm.Model():
        blind = pytensor.wrap_py([pt.dscalar], [pt.dscalar])(np.sin)
        pm.Potential("y", blind(pm.Normal("x")))
        with pytest.raises(ValueError, match="needs gradients"):
            sample()
