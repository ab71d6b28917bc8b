"""Wrong labels are found before a run, and nothing after it costs the draws."""

import functools
import warnings

import numpy as np
import pytest

import gaul_jax as gj
from gaul_jax.interop.pymc import sample, sampling, temper, tempering
from gaul_jax.results import export, variables
from tests.sampling.common import assert_mean

pm = pytest.importorskip("pymc")

import pandas  # noqa: E402

pytestmark = pytest.mark.usefixtures("pytensor_x64")

CELLS = pandas.MultiIndex.from_product([["north", "south"], [2020]])
Y = np.array([-2.0, 4.0])
OPTIONS = {"random_seed": 0, "idata_kwargs": {"log_likelihood": True}}


def cells(**coords):
    with pm.Model(coords={"cell": CELLS, **coords}) as model:
        pm.Deterministic("twice", 2 * pm.Normal("x", dims="cell"), dims="cell")
        pm.Normal("y", model["x"], observed=Y, dims="cell")
    return model


@pytest.fixture
def no_run(monkeypatch):
    for module in (sampling, tempering):
        monkeypatch.setattr(module, "fit", lambda *_, **__: pytest.fail("sampling began"))


@pytest.mark.parametrize(("run", "labels"), [(sample, ["a", "b"]), (temper, None)])
def test_a_deterministic_shorter_than_its_dims_is_refused(no_run, run, labels):
    with cells() as model:
        model.add_coord("step", labels, length=2)
        level = pm.Normal("level", dims="step")
        pm.Deterministic("change", level[1:] - level[:-1], dims="step")
        with pytest.raises(ValueError, match=r"do not fit .*change"):
            run()


@pytest.mark.parametrize(
    ("labels", "name"),
    [
        ({"coords": {"cell": [1, 2, 3]}}, "x in posterior"),
        ({"dims": {"y": ["cell", "more"]}}, "y in observed_data"),
    ],
)
def test_labels_in_idata_kwargs_that_do_not_fit_are_refused(no_run, labels, name):
    with pytest.raises(ValueError, match=f"do not fit {name}"):
        sample(cells(), idata_kwargs=labels)


@functools.cache
def whole():
    """A trace, and the run that it was made from."""
    runs, fit = [], sampling.fit
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "fit", lambda *a, **k: runs.append(fit(*a, **k)) or runs[0])
        return sample(cells(), **OPTIONS), runs[0]._record


def test_a_multi_index_gives_plain_labels():
    assert_mean(whole()[0]["posterior"]["twice"].sel(cell="south, 2020").values, 4)


def sample_and_fail(monkeypatch, owner, name, error, times, **options):
    """The first `times` calls of that function after the run raise `error`."""
    record, real, errors = whole()[1], getattr(owner, name), [error] * times

    def failing(*args):
        if errors:
            raise errors.pop()
        return real(*args)

    def fit(*_, **__):
        monkeypatch.setattr(owner, name, failing)
        return gj.Result(record, [])

    monkeypatch.setattr(sampling, "fit", fit)
    with pytest.warns(gj.SamplingWarning, match="Every draw is kept") as issued:
        trace = sample(cells(), **OPTIONS, **options)
    np.testing.assert_array_equal(trace["posterior"]["x"], whole()[0]["posterior"]["x"])
    assert (len(issued), issued[0].filename) == (1, __file__)
    return trace, str(issued[0].message)


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_a_failure_in_what_is_derived_leaves_the_free_variables(monkeypatch, error):
    trace, text = sample_and_fail(
        monkeypatch, variables.ForEachDraw, "__call__", error, 1, var_names=["twice"]
    )
    assert error.__name__ in text
    assert trace["posterior"]["x"].dims == ("chain", "draw", "cell")
    assert ("log_likelihood" in trace) == ("log_likelihood" not in text) == (error is MemoryError)


@pytest.mark.parametrize(("error", "times"), [(KeyboardInterrupt, 1), (MemoryError, 2)])
def test_a_failure_in_labelling_leaves_plain_arrays(monkeypatch, error, times):
    trace, text = sample_and_fail(monkeypatch, export, "labelled", error, times)
    assert isinstance(trace, dict) == ("dict" in text) == (times == 2)
    assert trace["log_likelihood"]["y"].shape == (4, 1000, 2)


def test_another_library_s_warning_that_is_an_error_costs_no_draws(monkeypatch):
    with warnings.catch_warnings(action="error", category=FutureWarning):
        sample_and_fail(monkeypatch, export, "labelled", FutureWarning, 1)
