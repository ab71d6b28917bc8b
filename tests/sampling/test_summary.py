"""Which rows a summary shows."""

import jax
import numpy as np
import pytest

import gaul_jax as gj
from tests.sampling.common import normal


@pytest.fixture(scope="module")
def result():
    start = {"effects": np.zeros(120), "slopes": np.zeros(2), "width": 0.0}
    return gj.sample(jax.random.key(0), lambda p: sum(map(normal, p.values())), start)


def test_var_names_chooses_variables_and_entries_in_that_order(result):
    whole, some = result.summary(), result.summary(var_names=["width", "effects[7]", "slopes"])
    assert list(some) == ["width", "effects[7]", "slopes[0]", "slopes[1]"]
    assert all(some[name] == whole[name] for name in some)
    assert list(result.summary("width")) == ["width"]
    with pytest.raises(ValueError, match=r"var_names is \['slope'\]; .*'slopes'"):
        result.summary(["slope"])


def test_a_long_summary_leads_with_its_worst_ess_and_its_small_variables(result):
    summary = result.summary()
    slowest = min(
        summary, key=lambda name: min(summary[name]["ess_bulk"], summary[name]["ess_tail"])
    )
    first, _, *rows = repr(summary).splitlines()
    assert first.startswith("The least ESS is")
    assert first.split(". ")[0].endswith(slowest)
    assert first in summary._repr_html_()
    assert [row.split()[0] for row in rows[:4]] == ["width", "slopes[0]", "slopes[1]", "effects[0]"]
    assert summary.table().splitlines()[1].startswith("effects[0]")
