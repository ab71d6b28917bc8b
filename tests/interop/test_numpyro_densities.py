"""The log-density that the adapter hands to the sampler is the model's own.

The truth is NumPyro's `log_density` of the constrained values, plus the Jacobians.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

numpyro = pytest.importorskip("numpyro")

import numpyro.distributions as dist  # noqa: E402
from numpyro import handlers, sample  # noqa: E402
from numpyro.contrib.control_flow import scan  # noqa: E402
from numpyro.infer.util import log_density  # noqa: E402

from gaul_jax.interop.numpyro import adapter  # noqa: E402

Y = np.array([0.3, 1.1, 0.7, 1.9])


def probability(y):
    sample("y", dist.Bernoulli(sample("p", dist.Normal(0.5, 0.5))), obs=y > 0.5)


def scale(y):
    sample("y", dist.Laplace(0, sample("sigma", dist.Normal(1))), obs=y)


def truncation(y):
    mu = sample("mu", dist.TruncatedNormal(0, 1, low=-1, high=3))
    low = sample("low", dist.Normal())
    sample("y", dist.TruncatedNormal(mu, 1, low=low, validate_args=True), obs=jnp.asarray(y))


def dependent_support(y):
    x = sample("x", dist.Uniform(0, sample("upper", dist.LogNormal())))
    sample("y", dist.Normal(x), obs=y)


def ordered(y):
    increasing = dist.transforms.OrderedTransform()
    cuts = sample("cuts", dist.TransformedDistribution(dist.Normal(np.zeros(2)), increasing))
    sample("y", dist.OrderedLogistic(sample("eta", dist.Normal()), cuts), obs=y.round().astype(int))


def simplex(y):
    shares = sample("shares", dist.Dirichlet(np.ones(3)))
    sample("y", dist.Categorical(shares), obs=y.round().astype(int))


def mixture(y):
    weights = dist.Categorical(sample("w", dist.Dirichlet(np.ones(2))))
    parts = dist.Normal(sample("mu", dist.Normal(np.zeros(2))), sample("sd", dist.HalfNormal()))
    sample("y", dist.MixtureSameFamily(weights, parts), obs=y)


def potential(y):
    x = sample("x", dist.Normal(np.zeros(2)))
    numpyro.factor("wall", jnp.where(x[0] > x[1], -jnp.inf, x[0] * y[0]))


def mask_and_scale(y):
    rate = sample("rate", dist.Gamma(2, 1))
    with numpyro.plate("n", len(y)), handlers.mask(mask=y > 0.5), handlers.scale(scale=3.0):
        sample("y", dist.Exponential(rate), obs=y)


def missing_data(y):
    mu = sample("mu", dist.Normal())
    with numpyro.plate("n", len(y)):
        filled = sample("y", dist.Normal(mu), obs=y, obs_mask=y > 0.5)
    sample("total", dist.Normal(filled.sum()), obs=4.0)


def correlation(y):
    factor = sample("factor", dist.LKJCholesky(2, 2.0))
    sample("y", dist.MultivariateNormal(scale_tril=factor), obs=y.reshape(2, 2))


def time_series(y):
    rho = sample("rho", dist.Uniform(-1, 1))
    scan(lambda last, now: (sample("y", dist.Normal(rho * last), obs=now), None), 0.0, y)


BOUNDED = [scale, truncation, potential]
UNBOUNDED = [dependent_support, ordered, simplex, mixture, mask_and_scale, missing_data]


def own_density(model, z):
    values, log_jacobians = {}, []

    def constrain(site):
        if site["type"] == "sample" and site["name"] in z:
            transform, free = dist.biject_to(site["fn"].support), z[site["name"]]
            values[site["name"]] = value = transform(free)
            log_jacobians.append(transform.log_abs_det_jacobian(free, value).sum())
            return value

    handlers.substitute(handlers.seed(model, 0), substitute_fn=constrain)(Y)
    return log_density(model, (Y,), {}, values)[0] + sum(log_jacobians)


@pytest.mark.slow
@pytest.mark.parametrize("model", [*BOUNDED, *UNBOUNDED, probability, correlation, time_series])
def test_the_log_density_is_numpyro_s_inside_and_outside_the_support(x64, model):
    adapted = adapter.adapt(adapter.bind(model, (Y,), None))
    flat, unravel = ravel_pytree(adapted.like)
    points = np.random.default_rng(0).normal(0.5, 1, (40, flat.size))

    def both(x):
        return adapted.logdensity_fn(unravel(x)), own_density(model, unravel(x))

    ours, theirs = jax.jit(jax.vmap(both))(points)
    if model is missing_data:  # the entries that are never read get a unit normal
        unread = jax.vmap(unravel)(points)["y_unobserved"][:, Y > 0.5]
        theirs += jax.scipy.stats.norm.logpdf(unread).sum(axis=1)
    is_inside = np.isfinite(theirs)
    assert is_inside.sum() >= 5
    assert ((~is_inside).sum() >= 5) == (model in BOUNDED)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)
