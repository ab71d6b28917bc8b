"""Each target against its formula in NumPy, and its stated truths against quadrature."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from gaul_jax import targets

COVARIANCE, MEAN = np.array([[2.0, -0.9], [-0.9, 1.0]]), np.array([1.0, -2.0])
RNG = np.random.default_rng(0)
FEATURES, LABELS = RNG.choice([-1.0, 1.0], (50, 2)), RNG.integers(0, 2, 50)


def mixture_formula(alpha):
    return lambda x: np.logaddexp(*(-np.sum((x - m) ** 2, -1) / 2 for m in (alpha, -alpha)))


def cosine_formula(x):
    return stats.multivariate_normal(cov=COVARIANCE).logpdf(x) + np.cos(0.95**0.5 * x.sum(-1))


def bimodal_formula(x):
    modes = np.logaddexp(-2 * (x[:, 0] - 3) ** 2, -2 * (x[:, 0] + 3) ** 2)
    return modes - 2 * (np.linalg.norm(x, axis=1) - 3) ** 2


def logistic_formula(theta):
    logits, prior = theta @ FEATURES.T, 0.5 * FEATURES.T @ FEATURES / 50
    likelihood = stats.bernoulli.logpmf(LABELS, special.expit(logits)).sum(-1)
    return likelihood - np.sum(theta @ prior * theta, -1) / 2


def banana_formula(x):
    return stats.norm.logpdf(x[:, 0], 0, 2) + stats.norm.logpdf(x[:, 1], 0.1 * (x[:, 0] ** 2 - 4))


def funnel_formula(x):
    rest = stats.norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1] / 2))
    return stats.norm.logpdf(x[:, 0], 0, 3) + rest.sum(-1)


TARGETS = {
    "diagonal": (targets.gaussian([0.5, 3]), stats.multivariate_normal([0, 0], [0.5, 3]).logpdf),
    "dense": (
        targets.gaussian(COVARIANCE, MEAN),
        stats.multivariate_normal(MEAN, COVARIANCE).logpdf,
    ),
    "mixture": (targets.mixture(), mixture_formula(np.full(2, 0.5))),
    "far_mixture": (targets.mixture([3, 3]), mixture_formula(np.full(2, 3))),
    "quadratic_cosine": (targets.quadratic_cosine(COVARIANCE), cosine_formula),
    "bimodal": (targets.bimodal(), bimodal_formula),
    "logistic": (targets.logistic(FEATURES, LABELS), logistic_formula),
    "banana": (targets.banana(2, 0.1), banana_formula),
    "funnel": (targets.funnel(4), funnel_formula),
}
each_target = pytest.mark.parametrize("name", TARGETS)


def evaluate(target, points):
    return jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(target.logdensity)))(points))


@each_target
def test_value_and_gradient_follow_the_formula(name, x64):
    target, formula = TARGETS[name]
    points = 2 * np.random.default_rng(1).standard_normal((30, target.dim))
    # Where the code changes branch, the gradient must still be right.
    points[0, 0], points[1, :2] = 0, (1, -1)
    values, gradients = evaluate(target, points)
    assert np.ptp(values - formula(points)) < 1e-8
    slopes = [(formula(points + e) - formula(points - e)) / 2e-5 for e in 1e-5 * np.eye(target.dim)]
    np.testing.assert_allclose(gradients, np.transpose(slopes), rtol=1e-5, atol=1e-5)


@each_target
def test_the_origin_and_far_tails_are_finite_in_float32(name, x64, strict):
    target, _ = TARGETS[name]
    directions = np.random.default_rng(2).standard_normal((20, target.dim))
    points = np.concatenate([r * directions for r in (0, 1e-30, 1e2, 1e4, 1e6)], dtype=np.float32)
    for result in evaluate(target, points):
        assert result.dtype == np.float32
        assert np.isfinite(result).all()


@pytest.mark.parametrize("name", sorted(set(TARGETS) - {"logistic", "funnel"}))
def test_stated_truths_match_quadrature(name, x64):
    target, _ = TARGETS[name]
    side, spacing = np.linspace(-20, 20, 201, retstep=True)
    points = np.stack(np.meshgrid(side, side), -1).reshape(-1, 2)
    mass = np.exp(np.asarray(jax.jit(jax.vmap(target.logdensity))(points))) * spacing**2
    np.testing.assert_allclose(target.mean, np.average(points, 0, mass), atol=1e-6)
    if name != "bimodal":  # which has no closed form for the rest
        assert target.log_normalizer == pytest.approx(np.log(mass.sum()))
        covariance = np.cov(points.T, aweights=mass, ddof=0)
        np.testing.assert_allclose(target.covariance, covariance, atol=1e-6)
        np.testing.assert_allclose(target.variances, np.diag(covariance), atol=1e-6)


@pytest.mark.parametrize("name", ["diagonal", "dense", "far_mixture", "banana"])
def test_exact_draws_have_the_stated_moments(name):
    target, count = TARGETS[name][0], 50_000
    draws = jax.jit(target.sample, static_argnums=1)(jax.random.key(0), count)
    centred = np.asarray(draws) - target.mean
    products = centred[:, :, None] * centred[:, None, :]
    for terms, truth in [(centred, 0), (products, target.covariance)]:
        assert (np.abs(terms.mean(0) - truth) < 4 * terms.std(0) / np.sqrt(count)).all()


def test_the_truths_of_the_funnel():
    target, formula = TARGETS["funnel"]
    x = np.asarray(jax.jit(target.sample, static_argnums=1)(jax.random.key(0), 20_000))
    whitened = np.hstack([x[:, :1] / 3, x[:, 1:] * np.exp(-x[:, :1] / 2)])
    assert stats.kstest(whitened, "norm").pvalue.min() > 1e-3
    constant = jax.jit(target.logdensity)(x[0]) - formula(x[:1])[0]
    assert target.log_normalizer == pytest.approx(float(constant), abs=1e-4)
    np.testing.assert_allclose(target.variances, [9, *[stats.lognorm(3).mean()] * 3])


def test_a_large_target_forms_no_matrix():
    assert targets.gaussian(np.full(10**6, 2.0)).variances.sum() == 2e6
    assert targets.funnel(10**6).variances.shape == (10**6,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: targets.gaussian([1, -1]), "covariance must be"),
        (lambda: targets.gaussian([[1, 2], [2, 1]]), "positive definite"),
        (lambda: targets.gaussian([1, 1], [0]), "mean must have length 2"),
        (lambda: targets.gaussian([1, 1]).logdensity([0.0]), r"shape \(2,\)"),
        (lambda: targets.gaussian().sample(0, 5), "rng_key must be"),
        (lambda: targets.mixture([np.nan]), "offset must be finite"),
        (lambda: targets.quadratic_cosine(frequency=[1]), "frequency must have length 2"),
        (lambda: targets.logistic(FEATURES, 2 * LABELS - 1), "zeros and ones"),
        (lambda: targets.logistic(np.ones((50, 2)), LABELS), "independent columns"),
        (lambda: targets.banana(scale=0), "scale must be"),
        (lambda: targets.funnel(1), "dim must be"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
