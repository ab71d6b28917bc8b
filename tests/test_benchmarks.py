"""The benchmarks' own arithmetic."""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from experiments.benchmarks import report, rows, rules
from experiments.benchmarks.measurements import Row
from experiments.benchmarks.unadjusted import gradients_to_threshold
from experiments.posteriors import multilevel
from experiments.posteriors.posterior import Truth
from gaul_jax.adaptation import warmup


@pytest.mark.parametrize(
    ("error", "warnings", "lead"), [(0.05, "", 4), (0.2, "", 0), (0.05, "R-hat", 0)]
)
def test_a_run_of_ours_that_is_wrong_or_warns_is_a_loss(error, warnings, lead):
    runs = [
        Row("arK", "gaul", 0, 1000, 8000, 2000, 1, 3, error, 0.05, warnings),
        Row("arK", "nutpie", 0, 10_000, 5000, 500, 1, 0, 0.5, 0.05, "1 divergences"),
        Row("arK", "numpyro", 0, 80_000, 10_000, 1000, 1, 3, 0.05, 0.05),
        Row("arK", "chees", 0),
    ]
    assert report.lead(runs, "arK", report.gradients, ["nutpie", "numpyro", "chees"]) == lead


@pytest.mark.parametrize(("sampler", "seconds"), [("gaul", 3 + 2), ("numpyro", 3 + 1)])
def test_only_a_rival_is_spared_the_draws_that_it_did_not_need(sampler, seconds):
    assert report.cold([Row("arK", sampler, 0, 2000, 6000, 3000, 2, 3, 0, 0)]) == seconds


def test_the_manual_has_the_tables_of_the_committed_rows():
    manual = (Path(__file__).parents[1] / "docs" / "benchmarks.md").read_text("utf-8")
    tables = report.tables(rows.read(rows.COMMITTED))
    assert [title for title, table in tables.items() if table not in manual] == []


def test_rows_are_kept_whole_and_only_with_their_own_setting(tmp_path):
    runs = [Row("arK", "gaul", 0, 1, 2, 3, 4, 5, 6, 7, 'a, "b"\nc'), Row("arK", "chees", 1)]
    for row in runs:
        rows.claim(tmp_path, {"commit": "a", "XLA_FLAGS": ""})
        rows.append(tmp_path, row)
    assert rows.read(tmp_path) == runs
    with pytest.raises(ValueError, match="differ from this run in: commit"):
        rows.claim(tmp_path, {"commit": "b", "XLA_FLAGS": ""})


@pytest.mark.parametrize(
    ("ours", "lead"),
    [
        ({}, "2.00"),
        ({"ess": 100}, "0.50"),
        ({"warnings": ["R-hat"]}, "0.00"),
        ({"mean": [1]}, "0.00"),
    ],
)
def test_a_lead_over_nutpie_needs_enough_draws_that_agree(ours, lead):
    pytest.importorskip("pymc")
    from experiments.benchmarks import pymc_time

    run = {"model": "exam", "seed": 1, "import": 1, "ess": 900, "mean": [0], "sd": [2]}
    theirs = run | {"sampler": "nutpie", "seconds": 20, "warnings": []}
    rows = [
        theirs | {"sampler": "gaul", "seconds": 10} | ours,
        theirs,
        theirs | {"seed": 0, "ess": 1},
    ]
    assert pymc_time.table(rows).splitlines()[2].split("|")[-2].strip() == lead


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


def test_the_error_must_stay_below_the_threshold():
    truth, gradients = Truth.normal(np.ones(1)), np.array([10, 20, 30, 40])
    # Running means of 1, 1.3, 1.2 and 1.1: squared errors over 2 of 0, 0.045, 0.02 and 0.005.
    squares = np.array([[1.0], [1.6], [1.0], [0.8]])
    assert gradients_to_threshold(truth, squares, gradients) == 40
    assert gradients_to_threshold(truth, squares[:3], gradients[:3]) == np.inf
