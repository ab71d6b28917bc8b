"""Stan programs, against closed forms."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import gaul_jax as gj
from gaul_jax.interop import stan
from gaul_jax.interop.stan import adapter
from tests.sampling.common import assert_mean, assert_moments, quiet

stanli = pytest.importorskip("stanli")
pytestmark = pytest.mark.optimised

CONJUGATE = """
data { int<lower=0> count; array[3] int kinds; matrix[2, 3] means; real limit; }
parameters {
  real<lower=0, upper=limit> rate;
  simplex[3] shares;
  matrix[2, 3] cells;
  array[2] row_vector[3] lines;
}
transformed parameters { real wait = 1 / rate; }
model {
  rate ~ gamma(2, 1);
  count ~ poisson(rate);
  kinds ~ multinomial(shares);
  to_vector(cells) ~ normal(to_vector(means), 1);
  for (i in 1:2) lines[i] ~ normal(-means[i], 1);
}
generated quantities { array[2] int again = poisson_rng({rate, rate}); }
"""
MEANS = np.arange(6.0).reshape(2, 3)
DATA = {"count": np.int64(4), "kinds": np.array([1, 2, 7]), "means": MEANS, "limit": np.inf}
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    def write(text, name="model.stan"):
        (path := tmp_path_factory.mktemp("stan") / name).write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture(scope="module")
def result(write):
    return stan.sample(KEY, write(CONJUGATE), DATA)


def test_every_block_has_its_law_under_its_name_and_shape(result):
    draws, shares = result.draws, stats.dirichlet(1 + DATA["kinds"])
    assert result.warnings == []
    assert list(draws) == ["rate", "shares", "cells", "lines", "wait", "again"]
    assert not jax.config.jax_enable_x64
    assert draws["rate"].dtype == np.float64
    assert_moments(draws["rate"], 3, 1.5)
    assert_moments(draws["shares"], shares.mean(), shares.var())
    assert_moments(draws["cells"], MEANS, 1)
    assert_moments(draws["lines"], -MEANS, 1)
    np.testing.assert_allclose(draws["wait"], 1 / draws["rate"])
    assert_moments(draws["again"], 3, 4.5)
    assert_mean((draws["again"] - 3).prod(axis=2), 1.5)
    assert result.to_arviz()["posterior"]["cells"].shape == (4, 1000, 2, 3)


@quiet
def test_a_bridgestan_model_with_json_resumes_to_the_same_draws(result, write, tmp_path):
    text = json.dumps(jax.tree.map(lambda x: np.asarray(x).tolist(), DATA | {"limit": "Inf"}))
    program, data = write(CONJUGATE), write(text, "data.json")
    model = stanli.bridgestan_model(stan_file=program, data=data)
    stan.sample(KEY, model, num_draws=50, checkpoint=tmp_path / "run.npz")
    saved = gj.load(tmp_path / "run.npz")
    whole = stan.resume(saved, program, data, num_draws=950)
    for name, x in result.draws.items():
        np.testing.assert_array_equal(whole.draws[name], x)
    with pytest.raises(ValueError, match="not those of this run"):
        stan.resume(saved, program, DATA | {"count": 5})
    with pytest.raises(ValueError, match=r"use gaul_jax\.interop\.stan\.resume"):
        gj.resume(saved, lambda x: 0.0)


@quiet
def test_a_rejection_is_the_edge_of_the_support_and_costs_only_its_quantities(write):
    program = """
    parameters { real x; }
    transformed parameters { real y = 2 * x; }
    model { if (x < 1) reject("too low"); x ~ normal(0, 1); }
    generated quantities { real z = x; if (x > 2) reject("too high"); }
    """
    result = stan.sample(KEY, write(program), target_ess=1000)
    x, truth = result.draws["x"], stats.truncnorm(1, np.inf)
    assert_moments(x, truth.mean(), truth.var())
    np.testing.assert_array_equal(result.draws["y"], 2 * x)
    np.testing.assert_array_equal(result.draws["z"], np.where(x > 2, np.nan, x))
    assert [text[-8:] for text in result.warnings] == ["too high"]


@quiet
def test_chains_start_at_constrained_values(write):
    program = write("parameters { real<lower=0> x; real y; } model { y ~ normal(0, 1); }")
    starts, options = np.array([1e-20, 1e20]), {"num_warmup": 0, "num_draws": 1}
    result = stan.sample(KEY, program, initial_position={"x": starts}, start="per_chain", **options)
    np.testing.assert_allclose(np.log(result.draws["x"][:, 0]), np.log(starts), atol=20)


@pytest.mark.parametrize(
    ("program", "data", "options", "message"),
    [
        ("parameters { real x }", None, {}, '(?s)Syntax error.*line 1.*Expected ";"'),
        (CONJUGATE, {"count": 4}, {}, "kinds"),
        (CONJUGATE, DATA | {"count": -1}, {}, "count is -1, but must be greater"),
        (CONJUGATE, DATA | {"kinds": [1, 2]}, {}, "variable name=kinds"),
        (CONJUGATE, DATA | {"means": np.ma.masked_less(MEANS, 1)}, {}, "masked array"),
        (CONJUGATE, DATA, {"initial_position": {"wait": 1}}, "the parameters are"),
        (CONJUGATE, DATA, {"initial_position": {"rate": -1}}, "initial_position is not valid"),
        (CONJUGATE, DATA, {"initial_position": {"cells": [1, 2, 3]}}, r"it has \(2, 3\)"),
        ("generated quantities { real x = 1; }", None, {}, "no parameter"),
        ('parameters { real x; } model { if (x < 1e9) reject("no"); }', None, {}, "was: no"),
    ],
)
def test_a_mistake_is_named_before_any_sampling(write, program, data, options, message):
    with pytest.raises(ValueError, match=message):
        stan.sample(KEY, write(program), data, **options)


def test_only_files_and_models_are_taken(write):
    with pytest.raises(FileNotFoundError, match="no such Stan file"):
        stan.sample(KEY, CONJUGATE)
    with pytest.raises(ValueError, match=r"data\.R is not JSON"):
        stan.sample(KEY, write(CONJUGATE), write("count <- 4", "data.R"))
    model = stanli.bridgestan_model(stan_code="parameters { real x; }")
    with pytest.raises(ValueError, match="holds its data already"):
        stan.sample(KEY, model, DATA)


def test_the_parts_of_tuples_and_complex_numbers_are_variables():
    """Only a compiled model has them."""
    names = ["z.real", "z.imag", "t.1:1", "t.1:2.1", "t.1:2.2", "t.2:1", "t.2:2.1", "t.2:2.2"]
    columns = {name: at.tolist() for name, at in adapter._columns(names).items()}
    assert columns == {"z.real": 0, "z.imag": 1, "t:1": [2, 5], "t:2": [[3, 4], [6, 7]]}
