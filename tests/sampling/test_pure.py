"""`sample_pure` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gaul_jax as gj
from gaul_jax.ensemble import devices
from gaul_jax.results import diagnostics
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


def test_ess_and_r_hat_are_those_that_sample_would_report(runs):
    for member in FUNNEL, MILD, IMPROPER:
        draws, info = jax.tree.map(lambda leaf, at=member: leaf[at], runs[0])
        found = diagnostics.diagnose(np.dstack(list(draws.values())), 4)
        assert info.ess == pytest.approx(np.minimum(found.ess_bulk, found.ess_tail).min(), rel=0.01)
        assert info.rhat == pytest.approx(found.r_hat.max(), rel=1e-4)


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
def test_with_no_map_it_is_exported_and_runs_all_fits_in_step_as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda mesh=None: "gpu")

    @jax.vmap
    def fits(key, *args):
        return gj.sample_pure(key, normal, np.zeros(2), args=args, noncentring=None)

    means = np.array([[1, -2], [np.nan, 0], [0, 0], [30, 0]], np.float32)
    sds = np.array([[1, 3], [1, 1], [1, np.inf], [0.01, 10]], np.float32)
    inputs = jax.random.split(jax.random.key(0), 4), means, sds
    program = jax.export.deserialize(jax.export.export(jax.jit(fits))(*inputs).serialize())
    assert "callback" not in program.mlir_module()
    assert "tensor<4x2x2xf32>" in program.mlir_module()  # the metrics of all the fits at once
    draws, info = jax.device_get(program.call(*inputs))
    assert info.is_healthy.tolist() == [True, False, False, True]
    for fit in 0, 3:
        assert_moments(draws[fit], means[fit], sds[fit] ** 2)


SHARD_MAP = "jax.shard_map(fits, mesh=mesh, in_specs=spec, out_specs=spec)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spread", "noncentring"), [("fits", "learn"), (SHARD_MAP, "learn"), (SHARD_MAP, None)]
)
def test_each_device_fits_its_own_data_sets_and_flags_a_stray_index(spread, noncentring):
    script = f"""
        import jax, numpy as np, gaul_jax as gj

        def logdensity(x, y, g):
            return -((x[g] - y) ** 2).sum() / 2

        @jax.vmap
        def fits(*args):
            options = dict(args=args, noncentring={noncentring!r})
            return gj.sample_pure(jax.random.key(0), logdensity, np.zeros(2), **options)

        mesh, spec = jax.make_mesh((2,), ("sets",)), jax.P("sets")
        data = np.arange(4.0), np.array([[0, 1], [0, 1], [0, 2], [1, 0]])
        data = jax.device_put(data, jax.NamedSharding(mesh, spec))
        program = jax.jit({spread}).lower(*data)
        draws, info = program.compile()(*data)
        shares = [len(part.data) for part in draws.addressable_shards]
        result = draws, info.is_healthy, shares, "callback" in program.as_text()
    """
    ((draws, is_healthy, shares, calls_back),) = run_script(script, devices=2)
    assert calls_back == (noncentring is not None)
    assert (is_healthy.tolist(), shares) == ([True, True, False, True], [2, 2])
    for mean in 0, 1, 3:
        assert_moments(draws[mean], mean, 1)
