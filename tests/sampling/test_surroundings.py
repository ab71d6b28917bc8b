"""JAX's settings around a call, and the machine's cores."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import gaul_jax as gj
from gaul_jax.adaptation.chains import Ensemble
from gaul_jax.core import cores, host
from gaul_jax.core.metric import Metric, Stretch
from gaul_jax.engine import model
from gaul_jax.engine.template import Template
from gaul_jax.ensemble import devices
from tests.processes import run_script
from tests.sampling.common import normal, quiet, sample_normal


def test_without_jit_the_draws_are_the_same():
    with jax.disable_jit():
        draws = sample_normal().draws
        kernel = gj.ula(normal, 0.1)
        moved = gj.run(jax.random.key(0), kernel, np.zeros((2, 3), np.float32), 2)[0].position
    np.testing.assert_array_equal(draws, sample_normal().draws)
    assert np.all(moved != 0)


@pytest.mark.slow
@pytest.mark.parametrize("by_name", [True, False])
def test_the_default_device_sets_the_layout(monkeypatch, by_name):
    usual = sample_normal().draws
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device("cpu" if by_name else jax.devices("cpu")[0]):
        assert not Ensemble.plan(True, 4, 3).is_batched
        np.testing.assert_array_equal(sample_normal().draws, usual)


@quiet
@pytest.mark.slow
def test_another_matmul_precision_gets_its_own_program(monkeypatch):
    made, lower = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda x: made.append(x) or lower(x))
    for precision, word in ("highest", "HIGHEST"), ("bfloat16", "DEFAULT"):
        with jax.default_matmul_precision(precision):
            gj.sample(jax.random.key(0), lambda x: -x @ x / 2, np.zeros(3), num_draws=5)
        products = [line for line in made[-1].as_text().splitlines() if "dot_general" in line]
        assert any(word in line for line in products)
        assert any("HIGHEST" in line for line in products) == (precision == "highest")


@pytest.mark.parametrize("default", ["highest", "bfloat16"])
@pytest.mark.parametrize(("platform", "word"), [("cpu", "DEFAULT"), ("tpu", "HIGHEST")])
def test_our_products_ask_for_precision_only_where_it_is_not_given(default, platform, word):
    metric = Metric(np.ones(100), np.eye(100), (Stretch(np.eye(100), np.ones(100)),) * 2)
    with jax.default_matmul_precision(default):
        traced = jax.jit(Metric.force).trace(metric, np.ones(100))
        lowered = traced.lower(lowering_platforms=(platform,))
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert products
    assert all(word in line for line in products)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to choose its cores")
def test_a_seed_gives_the_same_draws_on_any_number_of_cores():
    script = """
        import os
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{}])
        import jax, numpy as np, gaul_jax as gj
        from experiments.posteriors.hierarchies import groups
        result = gj.sample(jax.random.key(0), groups(100).logdensity, np.zeros(102)).draws
    """
    (one,), (every,) = (run_script(script.format(n), devices=n) for n in (1, 4))
    np.testing.assert_array_equal(one, every)


def test_chains_in_threads_give_the_draws_of_one_thread(monkeypatch):
    found = []
    for count in 1, 4:
        monkeypatch.setattr(cores, "count", lambda count=count: count)
        found.append(sample_normal().draws)
    np.testing.assert_array_equal(*found)


@quiet
def test_a_callback_is_never_entered_twice_at_once(monkeypatch):
    monkeypatch.setattr(cores, "count", lambda: 4)
    lock, clashes = threading.Lock(), []

    def visit(_):
        if lock.acquire(blocking=False):
            time.sleep(1e-3)
            lock.release()
        else:
            clashes.append(1)

    def logdensity(x):
        jax.debug.callback(visit, x)
        return -jnp.square(x) / 2

    result = gj.sample(jax.random.key(0), logdensity, 0.0, num_warmup=20, num_draws=5)
    assert (result.draws.shape, clashes) == ((4, 5), [])


def overlap(threads):
    """What two callers see: once the first has left, and once both have."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        calls, seen = {pool: cores.single_threaded_blas() for pool in (first, second)}, []
        for pool, call in calls.items():
            pool.submit(call.__enter__).result()
        for pool, call in calls.items():
            pool.submit(call.__exit__, None, None, None).result()
            seen.append([each.submit(threads).result() for each in calls])
    return seen


def test_blas_has_one_thread_until_the_last_caller_leaves():
    def threads():
        return {library.get_num_threads() for library in cores._libraries()}

    with threadpoolctl.threadpool_limits(2):
        assert overlap(threads) == [[{1}, {1}], [{2}, {2}]]


def test_each_thread_lifts_a_limit_that_is_its_own(monkeypatch):
    class UnderOpenMP(threading.local):
        threads = 4

        def get_num_threads(self):
            return self.threads

        def set_num_threads(self, threads):
            self.threads = threads

    library = UnderOpenMP()
    monkeypatch.setattr(cores, "_libraries", lambda: [library])
    assert overlap(library.get_num_threads) == [[4, 1], [4, 4]]


@pytest.mark.parametrize(
    ("platform", "chosen", "word"),
    [("gpu", None, "HIGHEST"), ("gpu", "bfloat16", "DEFAULT"), ("cpu", None, "DEFAULT")],
)
def test_an_accelerator_gets_the_model_in_full_precision(monkeypatch, platform, chosen, word):
    monkeypatch.setattr(devices, "platform", lambda: platform)
    logdensity, x = jax.jit(lambda x: normal(jnp.ones((5, 3)) @ x)), np.zeros(3, np.float32)
    with jax.default_matmul_precision(chosen):
        density, data, _ = model.trace(logdensity, Template.of(x), ())
    lowered = jax.jit(density.__call__).trace(data, x).lower(lowering_platforms=("cuda",))
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert len(products) >= 2  # for the value, and for the gradient
    assert all(word in line for line in products)


def test_without_a_cpu_device_the_error_says_what_to_set(monkeypatch):
    def local_devices(backend=None, found=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return found()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    with pytest.raises(RuntimeError, match=r"JAX_PLATFORMS=\w+,cpu"):
        host.call(np.sin, 0.0, 0.0)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS"):
        gj.run(jax.random.key(0), gj.ula(normal, 0.1), np.zeros((2, 3)), 2, progress=True)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs to fork")
def test_forked_workers_sample_or_are_told_to_spawn():
    script = """
        import multiprocessing, jax, gaul_jax as gj

        def fit(key):
            try:
                key = jax.random.key(key) if isinstance(key, int) else key
                return gj.sample(key, lambda x: -((x - 3) ** 2) / 2, 0.0).draws.mean()
            except RuntimeError as error:
                return str(error)

        def forked(key):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return pool.apply_async(fit, (key,)).get(60)

        result = [forked(0)]
        with jax.checking_leaks():  # the first use, which imports BlackJAX
            jax.jit(lambda x: gj.ula(lambda x: -x * x, 0.1).init(x))(0.0)
        result += [forked(0), forked(jax.random.key(0)), forked(0)]
    """
    ((mean, *errors),) = run_script(script)
    assert abs(mean - 3) < 0.1
    assert all("spawn" in error for error in errors)
