"""The gradients for 1,000 effective draws. Each bound is about 1.4 times what is usual.

The bounds for hierarchies are in test_funnels.py, beside the programs that they share.
"""

import jax
import numpy as np
import pytest

import gaul_jax as gj
from experiments.posteriors import synthetic
from experiments.posteriors.posterior import least_ess
from tests.sampling.common import cost, sample_normal

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("sd", [(1.0, 3.0, 0.2), (1e-4, 1.0, 1e4)])
def test_a_small_gaussian(sd):
    assert np.median([cost(sample_normal(seed, (0.0, 0, 0), sd)) for seed in range(3)]) < 2500


@pytest.mark.parametrize(("name", "most"), [("rotated_100", 7000), ("banana", 8000)])
def test_a_target_that_is_hard_for_nuts(name, most):
    posterior = synthetic.SYNTHETIC[name]()
    start = np.zeros(posterior.dim)
    runs = [gj.sample(jax.random.key(seed), posterior.logdensity, start) for seed in range(3)]
    assert all(posterior.errors(run.draws).acceptable and not run.warnings for run in runs)
    assert np.median([cost(run) for run in runs]) < most


@pytest.mark.slow
def test_a_large_gaussian_costs_no_more_a_draw_than_a_small_one():
    posterior = synthetic.diagonal_gaussian(3000)
    run = gj.sample(jax.random.key(0), posterior.logdensity, np.zeros(3000))
    assert posterior.errors(run.draws).acceptable and not run.warnings
    assert run.sampling_gradients / least_ess(run.draws) < 2.5
