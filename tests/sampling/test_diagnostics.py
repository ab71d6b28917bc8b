"""The diagnostics against ArviZ and closed forms, and the warnings that they lead to."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import signal

import gaul_jax as gj
from gaul_jax.results import diagnostics, faults
from tests.sampling.common import normal, sample_normal


def autoregression(rho, shape):
    noise = np.random.default_rng(0).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)


@pytest.mark.parametrize(("rho", "length"), [(0.9, 500), (0, 101), (-0.5, 200), (0.5, 20)])
def test_r_hat_and_ess_equal_arviz(rho, length):
    arviz = pytest.importorskip("arviz")
    draws = autoregression(rho, (4, length, 3))
    draws[:, :, 1] = draws[:, :, 1].round(1)  # ties
    draws[0, :, 2] *= 2
    found = diagnostics.diagnose(draws, 4)
    for i in range(3):
        x = draws[:, :, i]
        tail = min(arviz.ess(x, method="quantile", prob=p) for p in (0.05, 0.95))
        assert found.r_hat[i] == pytest.approx(arviz.rhat(x), abs=1e-3)
        assert found.ess_bulk[i] == pytest.approx(arviz.ess(x, method="bulk"), rel=0.02)
        assert found.ess_tail[i] == pytest.approx(tail, rel=0.05)


def test_ess_equals_its_closed_form():
    found = diagnostics.diagnose(autoregression(0.6, (4, 5000, 20)), 4)
    assert found.ess_bulk.mean() == pytest.approx(20_000 * 0.4 / 1.6, rel=0.04)


def test_nested_r_hat_measures_the_spread_between_superchains():
    offsets = np.tile([-0.5, 0.5], 8)
    draws = autoregression(0, (16_000, 1)) + np.tile(offsets, 1000)[:, None]
    expected = np.sqrt(1 + offsets.var(ddof=1))
    assert diagnostics.nested_r_hat(draws[None], 16)[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "shape", [(8, 101, 83), pytest.param((64, 1, 6), marks=pytest.mark.slow)], ids=str
)
def test_jax_finds_what_numpy_does(shape):
    """83 series do not fill the last batch."""
    draws = autoregression(0.7, shape).astype(np.float32)
    draws[:, :, 0] = draws[:, :, 0].round()  # ties, among them 0 with −0
    draws[:, :, 1] = 1e30 * draws[:, :, 1] ** 3
    draws[:, :, 2] = 1
    draws[0, 0, 3:5] = np.nan, -np.inf
    found = jax.jit(lambda draws: diagnostics.diagnose(draws, 4))(draws)
    np.testing.assert_allclose(found, diagnostics.diagnose(draws, 4), rtol=1e-3)


@pytest.mark.parametrize(
    "shape", [(1000, 4, 1000, 8), pytest.param((1, 4, 1000, 3000), marks=pytest.mark.slow)], ids=str
)
def test_judging_in_jax_takes_the_memory_of_a_few_copies_of_the_draws(shape):
    def diagnose(draws):
        return diagnostics.diagnose_with_logdensity(draws, draws[:, :, 0], 4)

    draws = jax.ShapeDtypeStruct(shape, np.float32)
    needed = jax.jit(jax.vmap(diagnose)).lower(draws).compile().memory_analysis()
    assert needed.temp_size_in_bytes < 5 * needed.argument_size_in_bytes


@functools.cache
def traced_judge(metropolis):
    def judge(draws, state, settings, stride):
        traced = {"draws": draws, "state": state, "settings": settings, "steps_per_draw": stride}
        record = dataclasses.replace(sample_record, metropolis=metropolis, **traced)
        return faults.find(record, diagnostics.diagnose_with_logdensity(*draws[:2], 4))

    sample_record = sample_normal()._record
    return jax.jit(judge)


def judged(change, metropolis=True):
    """The warnings. On the way, JAX must find a fault for each, and no other."""
    record = sample_normal()._record
    draws, state = jax.tree.map(np.copy, (record.draws, record.state))
    change(draws)
    state.position[:], state.logdensity[:] = draws.position[:, -1], draws.logdensity[:, -1]
    settings = record.settings._replace(retries=np.int32(1), noncentring=None)
    changes = {"draws": draws, "state": state, "settings": settings, "metropolis": metropolis}
    warnings = gj.Result(dataclasses.replace(record, **changes)).warnings
    seen = traced_judge(metropolis)(draws, state, settings, record.steps_per_draw)
    assert sum(map(bool, seen)) == len(warnings), warnings
    assert faults.are_passed(seen) == (not warnings)
    return " ".join(warnings)


def unadjusted(*case):
    return pytest.param(*case, False, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("field", "change", "words", "metropolis"),
    [
        ("position", lambda x: x, "", True),
        ("position", lambda x: x[:, ::20].repeat(20, axis=1), "effective sample size", True),
        ("position", lambda x: 1e10 * x.cumsum(axis=1), "drifts without bound", True),
        ("position", lambda x: x + 1e6, "Rounding in float32", True),
        ("position", lambda x: np.where(x == x.max(), 1e35, x), "the largest float", True),
        ("logdensity", np.zeros_like, "on which the log-density varies", True),
        ("boundary_hits", np.ones_like, "", True),
        unadjusted("divergences", lambda n: np.eye(*n.shape), ""),
        unadjusted("divergences", np.ones_like, "were divergent"),
        unadjusted("boundary_hits", lambda n: np.eye(*n.shape), "left the support"),
        unadjusted("gradients", lambda n: 2 * n, "as in a funnel"),
        unadjusted("logdensity", lambda level: 5 * level, "as in a funnel"),
    ],
)
def test_traced_draws_are_faulty_just_where_there_is_a_warning(field, change, words, metropolis):
    def changed(draws):
        getattr(draws, field)[:] = change(getattr(draws, field))

    text = judged(changed, metropolis)
    assert words in text if words else not text


def test_a_chain_that_is_off_by_half_an_sd_is_noticed():
    def shift(draws):
        draws.position[2, :, 1] += 1.5

    assert "for x[1]: the chains disagree" in judged(shift)


def test_a_stuck_chain_is_named():
    def stick(draws):
        draws.position[2, 500:650], draws.logdensity[2, 500:650] = (1, -2, 0.9), -10

    assert "Chain 2 was stuck for 149 draws, where x[2] is near 0.9" in judged(stick)


def test_divergences_are_located():
    def diverge(draws):
        draws.divergences[draws.position[:, :, 1] < -10] = 1

    assert "divergent, typically where x[1] is near -1" in judged(diverge)


def test_the_summary_reports_the_draws():
    result = sample_normal()
    row, values = result.summary()["x[1]"], result.draws[:, :, 1].astype(float)
    expected = values.mean(), values.std(ddof=1), *np.quantile(values, [0.05, 0.5, 0.95])
    assert [row[key] for key in ("mean", "sd", "q5", "q50", "q95")] == pytest.approx(expected)
    assert len(str(result.summary()).splitlines()) == 4


def test_names_stay_text_in_html():
    name = "<script>alert(1)</script>"
    with pytest.warns(gj.SamplingWarning):
        result = gj.sample(jax.random.key(0), lambda p: normal(p[name]), {name: 0.0}, num_draws=20)
    page = result._repr_html_()
    assert "<script>" not in page
    assert page.count("&lt;script&gt;") >= 2  # in the table and in the warning


@pytest.mark.parametrize("at", [0, 50])  # splitting drops the middle draw
def test_a_nan_draw_gives_nan_diagnostics(at):
    draws = autoregression(0, (8, 101, 2))
    draws[3, at, 0] = np.nan
    found = np.array(diagnostics.diagnose(draws, 4))
    assert np.isnan(found[:, 0]).all()
    assert np.isfinite(found[:, 1]).all()
