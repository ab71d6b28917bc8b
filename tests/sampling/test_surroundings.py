"""JAX's settings around a call, and the machine's cores."""

import os
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import gaul_jax as gj
from gaul_jax.adaptation.chains import Ensemble
from gaul_jax.core import cores
from gaul_jax.core.metric import Metric
from gaul_jax.sampling import programs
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
    made, make = [], programs.Program.__init__
    monkeypatch.setattr(programs.Program, "__init__", lambda p, *a: made.append(p) or make(p, *a))
    for precision, word in ("highest", "HIGHEST"), ("bfloat16", "DEFAULT"):
        with jax.default_matmul_precision(precision):
            gj.sample(jax.random.key(0), lambda x: -x @ x / 2, np.zeros(3), num_draws=5)
        products = [
            line for line in made[-1].lowered.as_text().splitlines() if "dot_general" in line
        ]
        assert any(word in line for line in products)
        assert any("HIGHEST" in line for line in products) == (precision == "highest")


@pytest.mark.parametrize("default", ["highest", "bfloat16"])
@pytest.mark.parametrize(("platform", "word"), [("cpu", "DEFAULT"), ("tpu", "HIGHEST")])
def test_our_products_ask_for_precision_only_where_it_is_not_given(default, platform, word):
    metric = Metric(np.ones(100), np.eye(100), np.eye(100), np.ones(100))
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


def test_blas_has_one_thread_until_the_last_caller_leaves():
    def threads():
        return {pool["num_threads"] for pool in cores._libraries().select(user_api="blas").info()}

    with threadpoolctl.threadpool_limits(2):
        first, second = cores.single_threaded_blas(), cores.single_threaded_blas()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
