"""Real posteriors, against Stan's reference draws."""

import jax
import numpy as np
import pytest

import gaul_jax as gj
from experiments.posteriors import posteriordb
from experiments.posteriors.posteriordb import SIX

pytestmark = pytest.mark.optimised


def sample(posterior, seed, **options):
    return gj.sample(jax.random.key(seed), posterior.logdensity, np.zeros(posterior.dim), **options)


@pytest.mark.parametrize("name", SIX)
def test_float64_matches_stan(public_data, x64, name):
    posterior = SIX[name]()
    for seed in range(3):
        result = sample(posterior, seed)
        assert result.warnings == []
        assert posterior.errors(result.draws).acceptable


@pytest.mark.parametrize("name", ["kilpisjarvi", "eight_schools"])
def test_float32_matches_stan(public_data, name):
    posterior = SIX[name]()
    result = sample(posterior, 0)
    assert result.warnings == []
    assert posterior.errors(result.draws).acceptable


def test_the_centred_eight_schools_need_no_rewriting(public_data, x64):
    truth = np.log(posteriordb.reference_draws("eight_schools-eight_schools_noncentered", ["tau"]))
    posterior = posteriordb.eight_schools(centred=True)
    for seed in range(3):
        result = sample(posterior, seed)
        drawn = result.draws[..., 9]
        assert result.warnings == []
        assert posterior.errors(result.draws).acceptable
        assert abs(drawn.std() / truth.std() - 1) < 0.1
        assert abs(np.quantile(drawn, 0.05) - np.quantile(truth, 0.05)) < 0.3 * truth.std()
