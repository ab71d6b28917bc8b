"""A small simulation-based calibration."""

import pytest

from experiments.benchmarks.calibration import LEVEL, p_value, rank_counts

pytestmark = pytest.mark.optimised


@pytest.mark.slow
def test_ranks_on_a_centred_hierarchy_are_uniform_unless_the_sampler_is_biased():
    assert p_value(rank_counts("centred", 40, 1.0)[0]) > LEVEL
    assert p_value(rank_counts("centred", 40, 5.0)[0]) < LEVEL
