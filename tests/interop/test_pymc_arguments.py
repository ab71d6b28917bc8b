"""Scripts written for `pm.sample` run with only the function changed."""

import inspect
import re
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import gaul_jax as gj
from gaul_jax.interop.pymc import arguments, sample
from tests.sampling.common import assert_mean, assert_moments, quiet

pm = pytest.importorskip("pymc")

pytestmark = pytest.mark.usefixtures("pytensor_x64")

COUNTS = np.array([4, 0, 9])
# Every run here has four chains of this model, so that they share their compiled programs.
with pm.Model(coords={"site": list("abc")}) as MODEL:
    pm.Normal("level", 3, 2, initval=1)
    pm.Deterministic("twice", 2 * pm.Gamma("rate", 2, 1, dims="site"), dims="site")
    pm.Poisson("counts", MODEL["rate"], observed=COUNTS, dims="site")
POSTERIOR = stats.gamma(2 + COUNTS, scale=0.5)


def test_every_argument_of_pm_sample_is_taken_ignored_or_refused():
    ours = {*inspect.signature(sample).parameters, *arguments.IGNORED, *arguments.REFUSED}
    theirs = inspect.signature(pm.sample).parameters
    assert set(theirs) - ours == {"kwargs", "discard_tuned_samples"}
    named = [p for p in theirs.values() if p.name not in inspect.signature(sample).parameters]
    arguments.check_others({p.name: p.default for p in named if p.default is not p.empty})


def test_an_everyday_script(capfd):
    with MODEL:
        trace = sample(
            1000,
            tune=500,
            chains=None,
            cores=2,
            target_accept=0.95,
            nuts={"max_treedepth": 12},
            random_seed=[1, 2],
            progressbar="combined",
            quiet=True,
            var_names=["rate", "twice"],
            idata_kwargs={"dims": {"twice": ["copy"]}, "coords": {"copy": [7, 8, 9]}},
        )
    assert capfd.readouterr() == ("", "")
    assert set(trace["posterior"].data_vars) == {"rate", "twice"}
    assert_moments(trace["posterior"]["rate"].values, *POSTERIOR.stats())
    assert_mean(trace["posterior"]["twice"].sel(copy=9).values, 11)


@pytest.mark.slow
def test_pymc_and_arviz_take_the_trace():
    arviz, pyplot = pytest.importorskip("arviz"), pytest.importorskip("matplotlib.pyplot")
    wanted = {"log_likelihood": True, "log_prior": ["rate"], "include_transformed": True}
    trace = sample(MODEL, random_seed=0, idata_kwargs=wanted)
    rate = trace["posterior"]["rate"].values
    np.testing.assert_allclose(trace["posterior"]["rate_log__"], np.log(rate), atol=1e-12)
    np.testing.assert_allclose(
        trace["log_likelihood"]["counts"], stats.poisson.logpmf(COUNTS, rate)
    )
    np.testing.assert_allclose(trace["log_prior"]["rate"], stats.gamma.logpdf(rate, 2))
    with warnings.catch_warnings(action="ignore"):  # each count has a rate of its own
        assert arviz.loo(trace, pointwise=True).elpd_i.dims == ("site",)
    pm.sample_posterior_predictive(trace, MODEL, extend_inferencedata=True, random_seed=0)
    assert_mean(trace["posterior_predictive"]["counts"].values, POSTERIOR.mean())
    arviz.plot_trace(trace, var_names=["level"], backend="matplotlib")
    pyplot.close("all")


def test_a_multi_trace_holds_the_draws_in_the_model_s_precision_and_converts():
    with jax.enable_x64(False):
        trace = sample(1000, model=MODEL, random_seed=0, return_inferencedata=False)
    assert trace["rate"].dtype == np.float64
    assert (trace.nchains, len(trace), len(trace[100::2])) == (4, 1000, 450)
    assert_moments(np.stack(trace.get_values("rate", combine=False)), *POSTERIOR.stats())
    assert not trace.get_sampler_stats("diverging").any()
    converted = pm.to_inference_data(trace, model=MODEL)["posterior"]
    assert converted["rate"].sel(chain=2, draw=5, site="b") == trace.point(5, chain=2)["rate"][1]


def test_each_chain_starts_at_its_own_values_and_unjudged_draws_do_not_warn():
    low, high = {"rate": np.full(3, 1e-20)}, {MODEL["level"]: 1e6}
    initvals = [low, high, {"rate_log__": np.full(3, -46.0)}, None]
    with warnings.catch_warnings(action="error", category=gj.SamplingWarning):
        trace = sample(MODEL, draws=1, tune=0, initvals=initvals, compute_convergence_checks=False)
    first = trace["posterior"].isel(draw=0)
    assert (first["rate"].max("site") < 1e-10).values.tolist() == [True, False, True, False]
    assert (first["level"] > 1e3).values.tolist() == [False, True, False, False]


@pytest.mark.parametrize(("initvals", "scale"), [(None, 1), ({"scale": 50.0}, 50)])
def test_a_vague_scale_starts_at_one_unless_it_is_given_a_start(initvals, scale):
    from gaul_jax.interop.pymc import adapter, graphs

    with pm.Model() as model:
        pm.Normal("known", 1000, 1)
        pm.Normal("vague", 30, 1000)
        effects = pm.HalfNormal("scale", 100) * pm.Normal("effects", shape=5)
        pm.Normal("y", effects, observed=np.zeros(5))
    like = adapter.start(model, initvals, 0)
    adapted = adapter.adapt(model, like, graphs.logdensity(model, model.logp(), like))
    start = adapter.recentred(model, adapted, initvals, 0)
    assert (start["known"], start["vague"]) == (1000, 30)
    assert np.exp(start["scale"]) == pytest.approx(scale)


def test_warnings_use_the_model_s_names_and_this_function_s_arguments():
    with pytest.warns(gj.SamplingWarning) as issued:
        sample(MODEL, draws=20, tune=0, initvals={"rate": np.full(3, 1e-20)}, random_seed=0)
    text = " ".join(str(each.message) for each in issued)
    assert issued[0].filename == __file__
    assert re.search(r"rate\[\d\].*tune=None.*draws=\d+", text)
    assert not re.search(r"__|num_|jax\.resume|result", text)


@quiet
@pytest.mark.parametrize(("tune", "is_exact"), [(60, True), (5000, False)])
def test_only_a_short_tune_is_a_count_of_steps(tune, is_exact):
    trace = sample(MODEL, draws=10, tune=tune, random_seed=0)
    assert (trace["posterior"].attrs["tuning_steps"] == tune) == is_exact


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "slice"}, "step is not supported"),
        ({"callback": print}, "callback is not supported"),
        ({"trace": []}, "trace is not supported"),
        ({"discard_tuned_samples": False}, "discard_tuned_samples=False"),
        ({"num_draws": 5}, "unexpected keyword argument 'num_draws'"),
        ({"model": MODEL}, "two values for model"),
        ({"draws": 0}, "^draws must be"),
        ({"tune": -1}, "^tune must be"),
        ({"chains": 0}, "^chains must be"),
        ({"chains": 3, "initvals": [None, None]}, "2 entries, for 3 chains"),
        ({"initvals": {"counts": 1}}, r"initvals has \['counts'\]"),
        ({"initvals": {"rate": -np.ones(3)}}, "initial value of rate .* initvals"),
        ({"initvals": {"rate": np.ones(2)}}, r"initvals must fit .*'rate': \(3,\)"),
        ({"initvals": [None, {"level": np.ones(2)}]}, "initvals must fit"),
        ({"idata_kwargs": {"prior": {}}}, r"idata_kwargs has \['prior'\]"),
        ({"idata_kwargs": {"log_likelihood": ["rate"]}}, r"log_likelihood .* \['rate'\]"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sample(MODEL, **options)


def test_noncentring_reaches_the_sampler():
    with pytest.raises(ValueError, match='noncentring must be "learn"'):
        sample(model=MODEL, noncentring="auto")
