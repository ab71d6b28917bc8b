"""A log-density in NumPy serves as one in JAX."""

import concurrent.futures
import time

import jax
import numpy as np
import pytest
import scipy.linalg

from gaul_jax.core import external

LIKE = {"a": np.zeros(2), "b": np.zeros((), np.float32)}


def normal(z):
    return -(z["a"] @ z["a"] + z["b"] ** 2) / 2, {"a": -z["a"], "b": -z["b"]}


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_threads_take_turns_under_vmap_and_keep_float64(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)  # its callback, on this device
    buffer, calls = np.zeros(2), []

    def unsafe(z):
        buffer[:] = -z["a"]
        calls.append(z)
        time.sleep(0.002)
        return -buffer @ buffer / 2, {"a": buffer, "b": 0}

    both = jax.jit(jax.vmap(jax.value_and_grad(external.logdensity(unsafe, LIKE, np.float64))))

    def evaluate(a):
        with jax.enable_x64():
            return jax.device_get(both({"a": a, "b": np.zeros(len(a), np.float32)}))

    points = np.random.default_rng(0).normal(size=(4, 10, 2))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for a, (values, slopes) in zip(points, pool.map(evaluate, points), strict=True):
            np.testing.assert_allclose(values, -np.sum(a**2, axis=1) / 2, rtol=1e-14)
            np.testing.assert_array_equal(slopes["a"], -a)
            assert slopes["b"].dtype == np.float32
    assert len(calls) == 40


@pytest.mark.parametrize(
    "fail",
    [lambda: 1 / 0, lambda: np.linalg.cholesky([[-1]]), lambda: scipy.linalg.inv([[np.inf]])],
)
def test_failed_arithmetic_gives_nan(x64, fail):
    logdensity = external.logdensity(lambda z: fail() if z["b"] else normal(z), LIKE, np.float64)
    assert logdensity(LIKE) == 0
    assert np.isnan(logdensity(LIKE | {"b": np.float32(1)}))


def test_other_errors_are_raised_but_an_infinite_position_is_never_tried(x64):
    logdensity = external.logdensity(lambda z: int("a bug"), LIKE, np.float64)
    assert np.isnan(logdensity(LIKE | {"b": np.float32(np.inf)}))
    with pytest.raises(Exception, match="a bug"):
        jax.block_until_ready(logdensity(LIKE))
