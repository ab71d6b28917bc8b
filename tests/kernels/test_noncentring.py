"""A noncentring is a change of variables: any one at all leaves the Metropolis kernel exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gaul_jax as gj
from gaul_jax.results.migrations import Noncentring

# The last two coordinates hang on the first two. It fits no target here.
ARBITRARY = Noncentring(
    parents=np.eye(2, 4),
    loading=np.array([[0, 0, 0.3, 0], [0, 0, -0.5, 1]]),
    slope=np.array([[0, 0, 2, 1], [0, 0, 0, -1.0]]),
    apex=np.array([0, 0, 0.4, -0.2]),
    knee=np.array([0, 0, 0.5, -1]),
    shift=np.array([0, 0, 0.3, 0.1]),
)


def normal(x):
    return -x @ x / 2


@pytest.mark.parametrize("retries", [0, 1])
@pytest.mark.optimised
def test_large_steps_leave_the_target_unchanged(retries):
    start = np.random.default_rng(0).normal(size=(20_000, 4)).astype(np.float32)
    options = {"gradient_weight": 0.2, "friction": 0.6, "retries": retries}
    kernel = gj.gaul_metropolis(normal, 0.5, noncentring=ARBITRARY, **options)
    end = np.asarray(gj.run(jax.random.key(0), kernel, start, 30)[0].position)
    assert np.abs(np.mean(start * end, axis=0)).max() < 0.3
    assert stats.kstest(special.ndtr(end), "uniform").pvalue.min() > 1e-4
    assert np.abs(np.corrcoef(end.T) - np.eye(4)).max() < 4.5 / np.sqrt(len(end))


def test_a_noncentring_of_another_size_is_named():
    kernel = gj.gaul_metropolis(normal, 0.5, gradient_weight=0, friction=1, noncentring=ARBITRARY)
    with pytest.raises(ValueError, match="noncentring"):
        kernel.step(jax.random.key(0), kernel.init(jnp.zeros(3)))
