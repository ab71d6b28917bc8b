"""A result in ArviZ, and the package without its extras."""

import importlib
import sys

import jax
import numpy as np
import pytest

import gaul_jax as gj
from tests.processes import run_script
from tests.sampling.common import normal, sample_normal


def test_arviz_reads_the_result_and_agrees_with_its_summary():
    arviz = pytest.importorskip("arviz")
    pytest.importorskip("matplotlib").use("agg")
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
    assert arviz.plot_trace(trace) is not None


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
