"""`temper` on two Gaussian modes. Every case is a value of `args`, so all share one program."""

import pickle
import re
import signal
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import gaul_jax as gj
from gaul_jax.core import cache, cores
from gaul_jax.tempering import drawing, verdict

pytestmark = pytest.mark.optimised

CENTRES, WEIGHTS, PRIOR_SD = np.array([2.0, -2.0]), np.array([0.27, 0.73]), 5.0
SETTINGS = {"widths": np.array([0.4, 0.6]), "edge": -np.inf, "constant": 0.0, "strength": 1.0}


def flat(position):
    return jnp.append(position["a"], position["b"])


def logprior(position, given):
    return given["strength"] * norm.logpdf(flat(position), 0, PRIOR_SD).sum() + given["constant"]


def loglikelihood(position, given):
    x = flat(position)
    terms = norm.logpdf(x[:, None], CENTRES, given["widths"]).sum(axis=0) + np.log(WEIGHTS)
    return jnp.where(x[0] > given["edge"], jax.nn.logsumexp(terms), -jnp.inf)


def draw_prior(key, sd=PRIOR_SD):
    x = sd * jax.random.normal(key, (6,))
    return {"a": x[0], "b": x[1:]}


def temper(start=-2.0, given=None, key=None, **options):
    position, args = {"a": start, "b": np.full(5, start)}, (SETTINGS | (given or {}),)
    key = jax.random.key(0) if key is None else key
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always", gj.SamplingWarning)
        result = gj.temper(key, logprior, loglikelihood, position, args=args, **options)
    assert [str(w.message) for w in issued if w.category is gj.SamplingWarning] == result.warnings
    return result


def log_masses(widths=SETTINGS["widths"]):
    return np.log(WEIGHTS) + 6 * stats.norm.logpdf(CENTRES, 0, np.hypot(PRIOR_SD, widths))


def assert_evidence(result, truth):
    assert result.log_evidence_error < 0.05
    assert abs(result.log_evidence - truth) < 4 * result.log_evidence_error


def assert_share(result, widths=SETTINGS["widths"]):
    share = special.softmax(log_masses(widths))[0]
    error = np.sqrt(share * (1 - share) / result.summary()["a"]["ess_bulk"])
    assert abs(np.mean(result.draws["a"] > 0) - share) < 4 * error < 0.05


@pytest.fixture(scope="module")
def result():
    return temper()


def test_the_narrower_mode_is_found_and_weighed(result):
    assert result.warnings == []
    assert result.draws["b"].shape == (4, 1000, 5)
    assert result.round_trips > 50
    assert_share(result)
    assert_evidence(result, special.logsumexp(log_masses()))


def test_each_mode_has_its_own_width(result):
    for sign, width in zip((1, -1), SETTINGS["widths"], strict=True):
        inside = result.draws["b"][sign * result.draws["a"] > 0]
        sd = (width**-2 + PRIOR_SD**-2) ** -0.5
        assert abs(inside.std() / sd - 1) < 5 / np.sqrt(inside.size)


def test_a_mode_too_narrow_to_find_is_a_warning():
    widths = np.array([0.02, 0.6])
    result = temper(2.0, {"widths": widths})
    (message,) = result.warnings
    assert re.search(r"ladders disagree.* 0 of 4 found .* near (2|1.99).*too narrow", message)
    assert_share(result, widths)


def test_a_likelihood_that_is_zero_on_part_of_the_prior():
    result = temper(2.5, {"edge": 2.0}, draw_prior=draw_prior)
    variance = 1 / (0.4**-2 + PRIOR_SD**-2)
    inside = stats.norm.logsf(2.0, 2.0 * variance / 0.4**2, variance**0.5)
    assert result.warnings == []
    assert result.draws["a"].min() > 2
    assert_evidence(result, log_masses()[0] + inside)


def test_a_prior_without_its_constant_is_a_warning_and_is_normalised():
    result = temper(given={"constant": 3.0})
    (message,) = result.warnings
    assert re.search(r"improper or not normalised.*exp\((2\.9|3\.0)", message)
    assert_evidence(result, special.logsumexp(log_masses()))


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"given": {"strength": 0.0}}, ValueError, "prior is improper"),
        ({"given": {"edge": 1e3}}, ValueError, "loglikelihood_fn is not finite"),
        ({"given": {"constant": np.nan}}, ValueError, "logprior_fn is not finite"),
        ({"start": np.nan}, ValueError, "must be finite; a is not"),
        ({"num_draws": 0}, ValueError, "num_draws"),
        ({"num_draws": 10**13}, MemoryError, "GB"),
        ({"draw_prior": 3}, TypeError, "draw_prior must be a function"),
        ({"draw_prior": lambda key: 0.0}, ValueError, "must return one position"),
        ({"draw_prior": lambda key: draw_prior(key, sd=4.0)}, ValueError, "does not draw from"),
    ],
)
def test_bad_input_is_named(options, kind, message):
    with pytest.raises(kind, match=message):
        temper(**options)


def test_a_function_that_gives_a_vector_is_named():
    with pytest.raises((TypeError, ValueError), match=r"loglikelihood_fn.*\(2,\)"):
        gj.temper(jax.random.key(0), jnp.sum, norm.logpdf, jnp.zeros(2))


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="temper cannot run under jit"):
        jax.jit(lambda key: temper(key=key))(jax.random.key(0))


def test_a_bar_more_cores_and_an_old_key_change_no_draw(result, capsys, monkeypatch):
    other = 2 if cores.count() == 1 else 1
    monkeypatch.setattr(cores, "count", lambda: other)
    before = cache._kept.cache_info().misses
    again = temper(key=jax.random.PRNGKey(0), progress=True)
    assert cache._kept.cache_info().misses == before
    assert "sampling: 100%" in capsys.readouterr().err
    np.testing.assert_array_equal(again.draws["b"], result.draws["b"])


def test_ctrl_c_keeps_the_finished_draws(result, monkeypatch):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Python delivers signals to the main thread only")
    advance = drawing.Run._advance

    def interrupted(run, ladder, given):
        if run.length > 200 and ladder is ladder.runner.ladders[0]:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return advance(run, ladder, given)

    monkeypatch.setattr(cores, "count", lambda: 2)
    monkeypatch.setattr(drawing.Run, "_advance", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        partial = temper()
    finally:
        signal.signal(signal.SIGINT, previous)
    count = partial.draws["a"].shape[1]
    assert 200 < count < 1000
    assert "interrupted" in partial.warnings[0]
    assert "resume" not in " ".join(partial.warnings)
    np.testing.assert_array_equal(partial.draws["a"], result.draws["a"][:, :count])


@pytest.mark.parametrize(
    ("owner", "name", "kind"),
    [
        (verdict.Findings, "of", KeyboardInterrupt),
        (verdict, "judge", KeyboardInterrupt),
        pytest.param(verdict.Findings, "of", MemoryError, marks=pytest.mark.slow),
    ],
)
def test_nothing_after_the_last_draw_loses_the_draws(result, monkeypatch, owner, name, kind):
    def fail(*_):
        raise kind

    monkeypatch.setattr(owner, name, fail)
    kept = temper()
    (message,) = kept.warnings
    assert "before it was fully judged" in message
    assert kept.draws["b"].shape == result.draws["b"].shape
    if name == "judge":
        np.testing.assert_array_equal(kept.draws["b"], result.draws["b"])
        assert kept.log_evidence == result.log_evidence


def test_it_is_saved_summarised_and_exported(result, tmp_path):
    result.save(tmp_path / "run.npz")
    for copy in (gj.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copy.draws["b"], result.draws["b"])
        assert (copy.log_evidence, copy.round_trips) == (result.log_evidence, result.round_trips)
        assert repr(copy) == repr(result)
    assert f"Log evidence: {result.log_evidence:.3f}" in repr(result)
    data = result.to_arviz()
    assert data["posterior"]["b"].shape == (4, 1000, 5)
    assert data["sample_stats"].attrs["log_evidence"] == result.log_evidence
    with pytest.raises(ValueError, match="cannot be resumed"):
        gj.resume(gj.load(tmp_path / "run.npz"), logprior, 10, args=(SETTINGS,))
