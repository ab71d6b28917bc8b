"""Each call sees what its function reads now, and compiles only a computation that is new."""

import gc
import importlib.util
import sys
import time
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gaul_jax as gj
from gaul_jax.engine import model
from gaul_jax.engine.template import Template
from tests.sampling.common import assert_mean, normal

VECTOR = Template.of(np.zeros(3))
SEEN = {}


def value_at_ones(logdensity, *args):
    """Through a jaxpr that is looked up by its density, as the sampler's programs are."""
    traced = model.trace(logdensity, VECTOR, args)
    density = SEEN.setdefault(traced.density, traced.density)
    return jax.jit(lambda data: model.bind(density, data)(jnp.ones(3)))(traced.data)


def test_a_global_of_an_installed_module(tmp_path, monkeypatch):
    source = tmp_path / "installed.py"
    source.write_text("CENTRE = 0.0\ndef logdensity(x): return -((x - CENTRE) ** 2) / 2\n")
    spec = importlib.util.spec_from_file_location("installed", source)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    module.__file__ = np.__file__  # in site-packages
    monkeypatch.setitem(sys.modules, "installed", module)
    for module.CENTRE in (0.0, 10.0):
        assert_mean(gj.sample(jax.random.key(0), module.logdensity, 0.0).draws, module.CENTRE)


def in_scan(function):
    def body(total, x):
        return total + function(x), None

    return lambda x: lax.scan(body, 0.0, x)[0]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda function: function,
        jax.jit,
        jax.checkpoint,
        in_scan,
        lambda function: lambda x: lax.cond(x[0] > 0, function, function, x),
    ],
    ids=["plain", "jit", "checkpoint", "scan", "cond"],
)
def test_no_cache_of_jax_hides_a_change(wrap):
    settings = types.SimpleNamespace()
    logdensity = wrap(lambda x: normal(x, settings.mean))
    for settings.mean in (0.0, 11.0, np.float32(3), jnp.array(5.0), jnp.array(7.0), 0.0):
        assert value_at_ones(logdensity) == -1.5 * (1 - settings.mean) ** 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64])
def test_an_array_changed_in_place(dtype):
    closed_over, passed = np.zeros(3, dtype), np.zeros(3, dtype)

    def logdensity(x, passed, count):
        return sum(normal(x - closed_over - passed) for _ in range(count))

    gc.disable()  # so that nothing depends on when JAX's copies are collected
    try:
        for closed_over[:], passed[:] in [(0, 0), (3, 0), (3, 4)]:
            truth = -1.5 * (1 - closed_over[0] - passed[0]) ** 2
            assert value_at_ones(logdensity, passed, 1) == truth
    finally:
        gc.enable()


def test_a_changed_gradient_rule_is_a_new_density():
    @jax.custom_jvp
    def logdensity(x):
        return normal(x)

    densities = set()
    for slope in (1.0, 2.0):
        logdensity.defjvps(lambda dx, _, x, slope=slope: -slope * x @ dx)
        densities.add(model.trace(logdensity, VECTOR, ()).density)
    assert len(densities) == 2


def test_equal_computations_are_one_density_and_callbacks_are_told_apart():
    def density(data, callback):
        def logdensity(x):
            jax.debug.callback(callback, x)
            factor = jnp.linalg.cholesky(jnp.eye(3) + jnp.outer(x, x))
            shift = jax.pure_callback(np.sin, jax.ShapeDtypeStruct((3,), "float32"), data)
            return in_scan(jax.jit(jax.nn.softplus))(jnp.sort(factor @ (x - shift)))

        return model.trace(logdensity, VECTOR, ()).density

    first, second = [], []
    assert density(np.zeros(3), first.append) == density(np.ones(3), first.append)
    assert density(np.zeros(3), first.append) != density(np.zeros(3), second.append)


@pytest.mark.slow
def test_tracing_again_takes_a_small_part_of_the_first_call():
    def logdensity(x, y):
        return jax.scipy.stats.norm.logpdf(y, x[0] + x[1] * jnp.arange(50), 1 + x[2] ** 2).sum()

    y, began = np.random.default_rng(0).normal(size=50), time.process_time()
    gj.sample(jax.random.key(0), lambda x, y: logdensity(x, y) + normal(x), np.zeros(3), args=(y,))
    sampled = time.process_time()
    for _ in range(5):
        model.trace(logdensity, VECTOR, (y,))
    assert (time.process_time() - sampled) / 5 < (sampled - began) / 10


def run(logdensity, **options):
    algorithm = gj.ula(logdensity, 0.5) if callable(logdensity) else logdensity
    return gj.run(jax.random.key(0), algorithm, np.zeros((400, 1)), 30, **options)


def test_run_reads_its_data_at_each_call():
    settings, shift = types.SimpleNamespace(), np.zeros(1)
    helper = jax.jit(lambda x: normal(x, settings.mean))
    algorithm = gj.ula(lambda x: helper(x - shift), 0.5)

    def observe(states):
        return states.position.mean() - settings.mean

    for settings.mean, shift[:] in [(0.0, 0), (10.0, 0), (10.0, 5)]:
        states, history = run(algorithm, observe=observe)
        assert abs(states.position.mean() - settings.mean - shift[0]) < 0.3
        assert abs(history[-1] - shift[0]) < 0.3


def test_run_with_new_closures_compiles_once_and_keeps_none_of_their_data(caplog):
    def call(mean):
        data = jnp.asarray(np.full(2**18, mean, np.float32))  # 1 MB
        states, _ = run(lambda x: normal(x, data[-1]))
        assert abs(np.mean(np.asarray(states.position)) - mean) < 0.3
        return weakref.ref(data)

    call(0)
    with jax.log_compiles():
        data = [call(mean) for mean in range(1, 10)]
    gc.collect()
    assert not any("Compiling" in record.message for record in caplog.records)
    assert all(reference() is None for reference in data)
