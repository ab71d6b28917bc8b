"""Data that JAX would change on the way in are kept as they are, or refused."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import gaul_jax as gj
from gaul_jax.engine import model
from gaul_jax.engine.gradients import Evaluator
from gaul_jax.engine.template import Template

MASKED = np.ma.masked_equal([3.0, 3.2, -999.0], -999)


def fits(x, y):
    return norm.logpdf(y, x).sum()


def value_at_one(logdensity, *args):
    return Evaluator(model.trace(logdensity, Template.of(0.0), args))(np.ones((1, 1))).logdensity[0]


@pytest.mark.parametrize(
    ("logdensity", "start", "args"),
    [
        (lambda x, data: fits(x, data["y"]), 0.0, ({"y": MASKED},)),
        (lambda x: fits(x, MASKED), 0.0, ()),
        (functools.partial(fits, y=MASKED), 0.0, ()),
        (jax.jit(lambda x: fits(x, MASKED)), 0.0, ()),
        (lambda x, data: fits(x, data.y), 0.0, (types.SimpleNamespace(y=MASKED),)),
        (lambda x: fits(x, 0.0), MASKED, ()),
    ],
    ids=["args", "global", "partial", "jit", "attribute", "start"],
)
def test_a_masked_array_is_refused(logdensity, start, args):
    for sample in gj.sample, gj.sample_pure:
        with pytest.raises(ValueError, match="masked array"):
            sample(jax.random.key(0), logdensity, start, args=args)


def test_a_kernel_refuses_a_masked_start():
    with pytest.raises(ValueError, match="masked array"):
        gj.ula(jnp.sum, 0.1).init(MASKED)


def test_a_mask_that_the_function_applies_is_no_fault():
    for logdensity in (
        lambda x: fits(x, MASKED.compressed()),
        lambda x: jnp.sum(norm.logpdf(MASKED.data, x), where=~MASKED.mask),
    ):
        assert value_at_one(logdensity) == pytest.approx(fits(1.0, np.array([3.0, 3.2])))


@pytest.mark.parametrize("integer", [int, np.int64])
def test_integers_do_not_overflow(integer):
    def logdensity(x, nodes, edges):
        return edges * x - nodes * (nodes - 1) / 2 * jax.nn.softplus(x)

    truth = 2000 - 4_999_950_000 * np.log1p(np.e)
    assert value_at_one(logdensity, integer(100_000), integer(2000)) == pytest.approx(truth)


@pytest.mark.parametrize("wide", [np.array([1, 2**31]), np.array([-(2**40)]), np.uint64(2**32)])
def test_wide_integers_do_not_wrap(wide):
    with pytest.raises(ValueError, match=r"args\[0\] holds .*jax_enable_x64"):
        value_at_one(fits, wide)
    with jax.enable_x64():
        assert value_at_one(lambda x, n: x * n.sum(), wide) == wide.sum()
