"""The program that takes the steps also evaluates the log-density at given points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gaul_jax.core.arrays import on_host
from gaul_jax.engine import model
from gaul_jax.engine.runner import Runner
from gaul_jax.engine.template import Template
from gaul_jax.sampling import driver


def awkward(x):
    """No density below x[0] = −1, and no finite gradient at x[1] = 0."""
    return jnp.log1p(x[0]) - jnp.sqrt(jnp.abs(x[1])) - x[2] ** 2


@pytest.mark.parametrize(
    ("metropolis", "chains", "is_wide"),
    [
        (True, 4, True),
        (False, 4, False),
        pytest.param(False, 4, True, marks=pytest.mark.slow),
        pytest.param(True, 96, False, marks=pytest.mark.slow),
    ],
)
def test_visits_give_what_autodiff_does(metropolis, chains, is_wide, request):
    if is_wide:
        request.getfixturevalue("x64")
    template = Template.of(np.ones(3))
    runner = Runner(model.trace(awkward, template, ()), chains, metropolis, None)
    rows = np.random.default_rng(0).uniform(0.1, 2, (1001, 3)).astype(template.dtype)
    rows[[0, 5], 0], rows[6, 0], rows[7, 1], rows[8, 2] = -2, -1, 0, 1e100 if is_wide else 1e15
    with on_host():
        driver._begin(runner, np.ones((2, 2), np.uint32), rows[-chains:], "exact", 0)
        before, found = runner.evaluations, runner.evaluate(rows)
    value, gradient = map(np.array, jax.vmap(jax.value_and_grad(awkward))(rows))
    value[[0, 5, 6, 7]] = gradient[[0, 5, 6, 7]] = np.nan
    np.testing.assert_allclose(found.logdensity, value, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found.logdensity_grad, gradient, rtol=1e-5)
    assert len(rows) <= runner.evaluations - before < len(rows) + chains
