"""Real posteriors, against Stan's reference draws."""

import jax
import numpy as np
import pytest

import gaul_jax as gj
from experiments.benchmarks.measurements import SIX
from experiments.posteriors import posteriordb
from tests.sampling.common import quiet


def sample(posterior, seed, **options):
    return gj.sample(jax.random.key(seed), posterior.logdensity, np.zeros(posterior.dim), **options)


@pytest.mark.parametrize("name", SIX)
def test_float64_matches_stan(public_data, x64, name):
    posterior = SIX[name]()
    for seed in range(3):
        result = sample(posterior, seed)
        assert result.warnings == []
        assert posterior.errors(result.draws).acceptable


@quiet
@pytest.mark.parametrize("name", ["kilpisjarvi", "eight_schools"])
def test_float32_matches_stan_or_names_precision(public_data, name):
    posterior = SIX[name]()
    result = sample(posterior, 0)
    if result.warnings:
        assert "precision" in result.warnings[0]
    else:
        assert posterior.errors(result.draws).acceptable


@quiet
@pytest.mark.slow
def test_the_centred_eight_schools_need_no_rewriting(public_data, x64):
    tau = posteriordb.reference_draws("eight_schools-eight_schools_noncentered", ["tau"])
    truth = np.log(tau)

    def is_right(result):
        drawn = result.draws[..., 9]
        gap = np.quantile(drawn, 0.05) - np.quantile(truth, 0.05)
        return abs(drawn.std() / truth.std() - 1) < 0.1 and abs(gap) < 0.3 * truth.std()

    posterior = posteriordb.eight_schools(centred=True)
    result = sample(posterior, 0)
    assert result.warnings or is_right(result)
    assert is_right(gj.resume(result, posterior.logdensity, 9000))
