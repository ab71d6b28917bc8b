"""A result in ArviZ, and the package without its extras."""

import importlib
import sys

import jax
import numpy as np
import pytest

import gaul_jax as gj
from tests.processes import run_script
from tests.sampling.common import assert_mean, normal, sample_normal


def test_arviz_reads_the_result_and_agrees_with_its_summary():
    arviz = pytest.importorskip("arviz")
    pytest.importorskip("matplotlib").use("agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    start = {"mu": 0.0, "layer": {"w": np.zeros(2)}}
    result = gj.sample(
        jax.random.key(0), lambda p: normal(p["mu"], 2) + normal(p["layer"]["w"]), start
    )
    trace, ours = result.to_arviz(), result.summary()
    theirs = arviz.summary(trace, round_to=8)
    assert set(theirs.index) == set(ours) == {"mu", "layer.w[0]", "layer.w[1]"}
    for name, row in ours.items():
        for key in ("mean", "sd", "ess_bulk", "r_hat"):
            assert row[key] == pytest.approx(theirs.loc[name, key], rel=1e-3, abs=1e-5)
        assert row["mcse"] == pytest.approx(theirs.loc[name, "mcse_mean"], rel=1e-3)
    assert float(arviz.ess(trace)["mu"]) == pytest.approx(ours["mu"]["ess_bulk"], rel=1e-3)
    assert {"lp", "diverging", "acceptance_rate", "step_size", "n_steps"} <= set(
        trace["sample_stats"].data_vars
    )
    arviz.plot_trace(trace)
    assert "mu" in {axes.get_title() for axes in pyplot.gcf().axes}
    pyplot.close("all")


def test_labels_and_predictions_arrive_and_wrong_ones_are_named():
    pytest.importorskip("arviz")
    result = sample_normal()
    name, predicted = next(iter(result.to_arviz()["posterior"].data_vars)), 2 * result.draws
    trace = result.to_arviz(
        coords={"site": ["a", "b", "c"]},
        dims={name: ["site"], "y": ["site"]},
        posterior_predictive={"y": predicted},
    )
    np.testing.assert_array_equal(trace["posterior"][name].sel(site="b"), result.draws[..., 1])
    np.testing.assert_array_equal(
        trace["posterior_predictive"]["y"].sel(site="c"), predicted[..., 2]
    )
    with pytest.raises(ValueError, match=r"dims has \['z'\]"):
        result.to_arviz(dims={"z": ["site"]})
    with pytest.raises(ValueError, match=r"gives y the shape \(4000, 3\)"):
        result.to_arviz(posterior_predictive={"y": predicted.reshape(-1, 3)})


def test_every_parameter_arrives_whatever_its_name():
    pytest.importorskip("arviz")
    kept = ["draw_", "a_b", "w", "w_dim_1", "lp", "values", "posterior", "é [0]"]
    reserved = ["chain", "w_dim_0", "", ".", ".."]
    names = {name: name for name in kept} | {name: f"{name}_" for name in reserved}
    names |= {"draw": "draw__", "a/b": "a_b_", "/": "__", "draw___dim_0": "draw___dim_0_"}
    means = {name: 10.0 * i for i, name in enumerate(names)}
    means |= {name: np.full(2, means[name]) for name in ("w", "draw")}

    def logdensity(position):
        return sum(normal(position[name], mean) for name, mean in means.items())

    trace = gj.sample(jax.random.key(0), logdensity, means).to_arviz()
    assert set(trace["posterior"].data_vars) == set(names.values())
    for old, new in names.items():
        assert_mean(trace["posterior"][new].values, means[old])


def test_importing_loads_no_extra_and_changes_no_setting():
    script = """
        import sys, jax
        before = dict(jax.config.values)
        import gaul_jax, gaul_jax.interop
        changed = [name for name in before if jax.config.values[name] != before[name]]
        result = [*changed, *{"arviz", "numpyro", "pymc", "matplotlib"} & set(sys.modules)]
    """
    assert run_script(script) == [[]]


def test_a_missing_extra_names_the_install_command(monkeypatch):
    for name in ("arviz", "numpyro", "pymc"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "gaul_jax.interop.numpyro", raising=False)
    uses = {
        "arviz": sample_normal().to_arviz,
        "numpyro": lambda: importlib.import_module("gaul_jax.interop.numpyro"),
        "pymc": importlib.import_module("gaul_jax.interop.pymc").sample,
    }
    for extra, use in uses.items():
        with pytest.raises(ImportError, match=rf'pip install "gaul-jax\[{extra}\]"'):
            use()
