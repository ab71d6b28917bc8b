"""`sample_pure` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gaul_jax as gj
from tests.processes import run_script
from tests.sampling.common import assert_mean, assert_moments, normal

pytestmark = pytest.mark.optimised

# The mean and the precision of the funnel's log-variance; and 1/sd of u, for which 0 is improper.
# A flat log-variance is improper too, but its retries can take minutes.
DATA = np.array([[[0, 1 / 9, 1], [np.nan, 1, 1]], [[0, 1, 0], [2, 1, 1]]], np.float32)
FUNNEL, BROKEN, IMPROPER, MILD = np.ndindex(2, 2)


def funnel(position, data):
    u, v, x = data[2] * position["u"], position["v"], position["x"]
    return -(u**2 + data[1] * (v - data[0]) ** 2 + x @ x * jnp.exp(-v) + len(x) * v) / 2


@pytest.fixture(scope="module")
def runs():
    """One program, since each takes long to compile: `jit` of `scan` of `vmap`."""

    def fit(data):
        start = {"u": 0.0, "v": 0.0, "x": np.zeros(5)}
        return gj.sample_pure(jax.random.key(0), funnel, start, args=(data,))

    program = jax.jit(lambda data: jax.lax.map(jax.vmap(fit), data))
    return jax.device_get((program(DATA), program(np.broadcast_to(DATA[FUNNEL], DATA.shape))))


def test_a_funnel_is_right_and_cheap(runs):
    draws, info = jax.tree.map(lambda leaf: leaf[FUNNEL], runs[0])
    assert draws["x"].shape == (4, 1000, 5)
    assert_moments(draws["v"], 0, 9)
    assert_mean(draws["v"] < -6, special.ndtr(-2))
    assert_moments(draws["x"] * np.exp(-draws["v"][..., None] / 2), 0, 1)
    assert (info.is_healthy, info.divergences) == (True, 0)
    assert info.ess > 1000 and info.rhat < 1.01
    assert info.warmup_gradients + 4000 <= info.gradients < 40_000


def test_each_data_set_gets_its_own_answer_and_verdict(runs):
    draws, info = runs[0]
    assert_moments(draws["v"][MILD], 2, 1)
    assert info.is_healthy[MILD]
    assert not info.is_healthy[IMPROPER]
    assert not info.is_healthy[BROKEN]
    assert np.isnan(draws["v"][BROKEN]).all()


def test_a_bad_data_set_harms_no_other(runs):
    (among_bad, _), (among_good, _) = runs
    np.testing.assert_array_equal(among_bad["x"][FUNNEL], among_good["x"][FUNNEL])


@pytest.mark.slow
def test_without_metropolis_in_float64_from_given_starts(x64):
    starts, options = np.array([[0.0, 1e6], [1.0, 1e6]]), {"start": "per_chain", "num_draws": 2000}
    args = np.array([0, 1e6]), np.array([1, 1e-4])
    draws, info = gj.sample_pure(
        jax.random.key(0), normal, starts, args=args, metropolis=False, **options
    )
    assert (draws.shape, draws.dtype, bool(info.is_healthy)) == ((2, 2000, 2), np.float64, True)
    assert_moments(np.asarray(draws), args[0], args[1] ** 2)


@pytest.mark.parametrize(
    "option", [{"num_draws": 0}, {"num_warmup": -1}, {"start": "here"}, {"metropolis": "no"}]
)
def test_a_bad_option_is_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        gj.sample_pure(jax.random.key(0), normal, np.zeros(2), **option)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spread", ["fits", "jax.shard_map(fits, mesh=mesh, in_specs=spec, out_specs=spec)"]
)
def test_each_device_fits_its_own_data_sets_and_flags_a_stray_index(spread):
    script = f"""
        import jax, numpy as np, gaul_jax as gj

        def logdensity(x, y, g):
            return -((x[g] - y) ** 2).sum() / 2

        @jax.vmap
        def fits(*args):
            return gj.sample_pure(jax.random.key(0), logdensity, np.zeros(2), args=args)

        mesh, spec = jax.make_mesh((2,), ("sets",)), jax.P("sets")
        data = np.arange(4.0), np.array([[0, 1], [0, 1], [0, 2], [1, 0]])
        draws, info = jax.jit({spread})(*jax.device_put(data, jax.NamedSharding(mesh, spec)))
        result = draws, info.is_healthy, [len(part.data) for part in draws.addressable_shards]
    """
    ((draws, is_healthy, shares),) = run_script(script, devices=2)
    assert (is_healthy.tolist(), shares) == ([True, True, False, True], [2, 2])
    for mean in 0, 1, 3:
        assert_moments(draws[mean], mean, 1)
