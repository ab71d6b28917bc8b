"""The benchmarks' own arithmetic."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from experiments.benchmarks import large, report, rows, rules, tables
from experiments.large import languages, models
from experiments.posteriors import multilevel
from gaul_jax.adaptation import warmup

RUN = {"model": "m", "seconds": 10, "ess": 900, "warnings": [], "is_wrong": False}


@pytest.mark.parametrize(
    ("ours", "lead"),
    [({}, 4), ({"ess": 50}, 0.5), ({"warnings": ["R-hat"]}, 1), ({"is_wrong": True}, 0)],
)
def test_a_lead_needs_enough_draws_that_are_right(ours, lead):
    rivals = [RUN | {"seconds": 40, "is_wrong": True}], [RUN | {"seconds": 90}], []
    assert tables.lead([RUN | ours], rivals, tables.seconds) == pytest.approx(lead)


def test_a_large_run_is_judged_by_the_other_runs_of_nuts():
    runs = [("gaul", 1.0), ("gaul_stan", 0.1), ("numpyro", 0.0), ("nutpie", 0.1)]
    found = large.judged([RUN | {"sampler": s, "mean": [5, x], "sd": [1, 2]} for s, x in runs])
    assert [row["is_wrong"] for row in found] == [True, False, False, False]


def test_the_manual_has_the_tables_of_the_committed_rows():
    found, pages = report.tables(rows.COMMITTED), [p.read_text("utf-8") for p in report.PAGES]
    assert [report.filled(page, found) for page in pages] == pages
    assert {place[2] for page in pages for place in report.PLACE.finditer(page)} == set(found)


def test_rows_are_kept_whole_and_only_with_their_own_setting(tmp_path):
    runs = [RUN | {"warnings": ['a, "b"\nc']}, RUN | {"seconds": np.inf}]
    for row in runs:
        rows.claim(tmp_path, {"commit": "a", "XLA_FLAGS": ""})
        rows.append(tmp_path, "large", row)
    assert rows.read(tmp_path, "large") == runs
    with pytest.raises(ValueError, match="differ from this run in: commit"):
        rows.claim(tmp_path, {"commit": "b", "XLA_FLAGS": ""})


@pytest.mark.parametrize("name", models.PROGRAMS)
def test_a_stan_program_has_the_density_of_its_model(name, public_data, x64):
    from gaul_jax.interop.numpyro.adapter import adapt
    from gaul_jax.interop.stan.adapter import Stan

    ours = adapt(languages.in_numpyro(models.CASES[name].model()))
    theirs, rng = (
        Stan(models.PROGRAMS[name], models.stan_data(name)).adapter(),
        np.random.default_rng(0),
    )
    gaps, densities = [], (jax.jit(ours.logdensity_fn), jax.jit(theirs.logdensity_fn))
    for _ in range(3):
        z = {key: rng.normal(0, 0.5, x.shape) for key, x in ours.like.items()}
        flat = type(theirs.like)((key, z[key.removesuffix("_z")].ravel()) for key in theirs.like)
        gaps.append(densities[0](z) - densities[1](flat))
    assert np.ptp(gaps) < 1e-6


def test_importance_sampling_finds_a_skewed_truth_from_a_poor_guess():
    shapes = np.array([1.0, 50.0])

    def log_gamma(x):
        return jnp.sum(shapes * x - jnp.exp(x))

    found, exact = (
        multilevel._posterior(log_gamma, 2, log_gamma, [1, 2]).truth,
        stats.loggamma(shapes),
    )
    # Five standard errors of 20,000 effective draws.
    np.testing.assert_array_less(np.abs(found.mean - exact.mean()), 0.035 * exact.std())
    np.testing.assert_allclose(found.width, exact.ppf(0.95) - exact.ppf(0.05), rtol=0.04)


def test_each_rule_can_be_taken_out():
    def current(rule):
        module, _, name = f"gaul_jax.{rule}".rpartition(".")
        return getattr(sys.modules[module], name), warmup.SCHEDULE

    for rule in rules.RULES:
        before = current(rule)
        with rules.without(rule):
            assert current(rule) != before, rule
