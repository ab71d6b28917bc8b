"""`sample` on NumPyro models."""

import dataclasses
import json
import pickle
import re
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import gaul_jax as gj
from tests.sampling.common import assert_mean, assert_moments, quiet

numpyro = pytest.importorskip("numpyro")

import numpyro.distributions as dist  # noqa: E402
from numpyro.contrib.control_flow import scan  # noqa: E402
from numpyro.infer import Predictive, init_to_value  # noqa: E402

from gaul_jax.interop.numpyro import adapter, sample  # noqa: E402

KEY = jax.random.key(0)
KINDS, COUNTS = np.array([1, 3, 6]), np.array([4, 0, 9])


def conjugate(kinds, counts=None):
    """The posteriors are Dirichlet(1 + kinds) and Gamma(2 + counts, 2)."""
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
    numpyro.sample("kinds", dist.Multinomial(10, shares), obs=kinds)
    with numpyro.plate("site", len(kinds)):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        numpyro.deterministic("is_busy", rate > 2)
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def fit(counts=COUNTS, **options):
    return sample(KEY, conjugate, (KINDS,), {"counts": counts}, **options)


@pytest.fixture(scope="module")
def result():
    return fit()


def test_the_draws_and_the_summary_are_constrained_and_by_site(result):
    assert set(result.draws) == {"shares", "rate", "is_busy"}
    assert result.warnings == []
    rate, summary = stats.gamma(2 + COUNTS, scale=0.5), result.summary()
    assert_moments(result.draws["rate"], *rate.stats())
    assert_moments(result.draws["shares"], *stats.beta(1 + KINDS, 12 - KINDS).stats())
    np.testing.assert_array_equal(result.draws["is_busy"], result.draws["rate"] > 2)
    assert len(summary) == 9
    assert summary["shares[2]"]["mean"] == pytest.approx(7 / 13, abs=0.02)
    assert summary["is_busy[0]"]["mean"] == pytest.approx(rate.sf(2)[0], abs=0.04)
    assert "rate[1]" in repr(pickle.loads(pickle.dumps(result)))


def test_the_draws_feed_predictive(result):
    predicted = Predictive(conjugate, result.draws, batch_ndims=2)(KEY, KINDS)
    assert_mean(np.asarray(predicted["counts"]), (2 + COUNTS) / 2)


def test_arviz_gets_the_plates_the_data_and_the_log_likelihood(result):
    arviz = pytest.importorskip("arviz")
    assert not hasattr(result.to_arviz(), "log_likelihood")
    trace = result.to_arviz(log_likelihood=True)
    assert trace["posterior"]["rate"].dims == ("chain", "draw", "site")
    np.testing.assert_array_equal(trace["observed_data"]["counts"], COUNTS)
    truth = stats.poisson.logpmf(COUNTS, result.draws["rate"])
    np.testing.assert_allclose(trace["log_likelihood"]["counts"], truth, atol=1e-4)
    ess = arviz.ess(trace, var_names="shares")["shares"][1]
    assert result.summary()["shares[1]"]["ess_bulk"] == pytest.approx(float(ess), rel=1e-3)


@quiet
def test_target_ess_sets_the_length(result):
    short = sample(jax.random.key(0), conjugate, (KINDS,), {"counts": COUNTS}, target_ess=400)
    for name, x in short.draws.items():
        assert 100 <= x.shape[1] < 1000
        np.testing.assert_array_equal(x, result.draws[name][:, : x.shape[1]])


def test_a_saved_run_resumes_with_its_model_and_no_other(result, tmp_path):
    fit(num_draws=50, checkpoint=tmp_path / "run.npz")
    loaded = gj.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(loaded.draws["shares"], result.draws["shares"][:, :50])
    whole = gj.resume(loaded, conjugate, 950, args=(KINDS,), kwargs={"counts": COUNTS})
    jax.tree.map(np.testing.assert_array_equal, whole.draws, result.draws)
    with pytest.raises(ValueError, match="not those of this run"):
        gj.resume(loaded, conjugate, 1, args=(KINDS, COUNTS + 1))
    with pytest.raises(ValueError, match=r"latent sites \{'x'"):
        gj.resume(loaded, lambda: numpyro.sample("x", dist.Normal()), 1)
    pytest.importorskip("arviz")
    assert loaded.to_arviz()["observed_data"]["counts"].sel(site=2) == 9
    with pytest.raises(ValueError, match="needs the model"):
        loaded.to_arviz(log_likelihood=True)


@pytest.mark.parametrize(
    "change", [{"library": "os"}, {"values": ["rate"]}, {"observed": ["a", "b", "c"]}]
)
def test_a_false_account_of_the_model_is_refused(result, tmp_path, change):
    result.save(path := tmp_path / "run.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays["header"])) | {"checksum": None}
    header["model"] |= change
    np.savez(path, **arrays | {"header": json.dumps(header)})
    with pytest.raises(ValueError, match="corrupt"):
        gj.load(path)


def test_data_that_change_give_the_new_posterior_and_no_stale_log_likelihood():
    counts = COUNTS + 20
    other = fit(counts)
    assert_mean(other.draws["rate"], (2 + counts) / 2)
    counts[0] = 0
    with pytest.raises(ValueError, match="changed since the run"):
        other.to_arviz(log_likelihood=True)


@pytest.mark.parametrize(("site", "index"), [("rate", 1), ("shares", 0)])
def test_a_warning_gives_a_place_on_the_model_s_scale(result, site, index):
    values = result.draws[site][:, :, index]
    is_low = values < np.quantile(values, 0.01)
    draws = result._record.draws._replace(divergences=is_low.astype(np.int32))
    (text,) = gj.Result(dataclasses.replace(result._record, draws=draws)).warnings
    place = re.search(rf"where {site}\[{index}\] is near (\S+),", text)
    assert float(place[1]) == pytest.approx(np.median(values[is_low]), rel=0.01)


def test_each_chain_starts_at_its_own_constrained_values():
    rates = np.array([[1e-20] * 3, [1e4] * 3] * 2)
    options = {"start": "per_chain", "num_warmup": 0, "num_draws": 1}
    with pytest.warns(gj.SamplingWarning) as issued:
        draws = fit(initial_position={"rate": rates}, **options).draws
    assert issued[0].filename == __file__
    assert (draws["rate"][::2] < 1e-10).all() and (draws["rate"][1::2] > 1).all()


def test_a_strategy_gives_a_start_under_supports_that_move_and_in_a_scan():
    def model():
        def step(last, _):
            return numpyro.sample("x", dist.Uniform(0, last)), None

        scan(step, numpyro.sample("upper", dist.LogNormal()), None, length=2)

    strategy = init_to_value(values={"upper": 8.0, "x": jax.numpy.array([4.0, 1.0])})
    position = jax.jit(lambda: adapter.initial_position(model, strategy, KEY))()
    np.testing.assert_allclose(position["x"], np.log([1, 1 / 3]), atol=1e-6)
    np.testing.assert_allclose(jax.jit(adapter.adapt(model).values_fn)(position)["x"], [4, 1], 1e-5)


def test_parameters_are_fixed_and_computed_observations_are_found():
    def model():
        shift = numpyro.param("shift", lambda key: 5 + 0 * jax.random.normal(key))
        x = numpyro.sample("x", dist.Normal(shift))
        numpyro.sample("y", dist.Normal(x), obs=jax.numpy.log(np.e))
        numpyro.sample("not_data", dist.Normal(), obs=x)

    adapted = adapter.adapt(model)
    assert adapted.observed == {"y": pytest.approx(1)}
    truth = stats.norm.logpdf([2 - 5, 1 - 2, 2]).sum()
    assert jax.jit(adapted.logdensity_fn)({"x": 2.0}) == pytest.approx(truth)


def mixture(y):
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.deterministic("twice", 2 * mean)
    with numpyro.plate("n", len(y)):
        is_on = numpyro.sample("is_on", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(numpyro.deterministic("level", mean * is_on)), obs=y)


def test_without_funsor_discrete_sites_are_refused_by_name(monkeypatch):
    monkeypatch.setitem(sys.modules, "funsor", None)
    with pytest.raises(ValueError, match="discrete: is_on"):
        sample(KEY, mixture, (np.zeros(3),))


def test_discrete_sites_are_summed_out():
    y = np.array([0.1, 2.5, 3.0])
    draws, grid = sample(KEY, mixture, (y,)).draws, np.linspace(-6, 8, 2001)
    terms = 0.7 * stats.norm.pdf(y) + 0.3 * stats.norm.pdf(y, grid[:, None])
    assert set(draws) == {"mean", "twice"}
    assert_mean(draws["mean"], np.average(grid, weights=stats.norm.pdf(grid) * terms.prod(axis=1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": None}, "counts"),
        ({"initial_position": {"rates": 1.0}}, r"has \['rates'\]"),
        ({"initial_position": {"rate": np.ones(2)}}, r"gives rate the shape \(2,\)"),
        ({"num_draws": 10**12}, "of the model's variables take"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, RuntimeError, MemoryError), match=message):
        fit(**options)


def test_a_site_that_is_held_in_only_by_overflow_is_called_improper(result):
    values = result.draws | {"rate": result.draws["rate"] * np.float32([1, 1, 1e36])}
    variables = result._record.variables._replace(values=values)
    (text,) = gj.Result(dataclasses.replace(result._record, variables=variables)).warnings
    assert re.search(r"improper: rate\[2\] drifts as far as the largest .* numpyro.factor", text)


def test_noncentring_reaches_the_sampler():
    with pytest.raises(ValueError, match='noncentring must be "learn"'):
        sample(KEY, conjugate, (KINDS, COUNTS), noncentring="auto")
