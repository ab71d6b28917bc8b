"""Six posteriors of posteriordb (Magnusson et al.), with Stan's reference draws as their truth."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import cauchy, norm
from jax.scipy.stats import t as student_t

from experiments.data import posteriordb
from experiments.posteriors.posterior import Posterior, Truth


def _data(name: str, *keys: str) -> list[np.ndarray]:
    data = posteriordb(name)
    return [np.asarray(data[key], np.float64) for key in keys]


def _indexed(name: str, count: int) -> list[str]:
    return [f"{name}[{i + 1}]" for i in range(count)]


def reference_draws(posterior: str, names: list[str]) -> np.ndarray:
    chains = posteriordb(posterior)
    return np.stack([np.concatenate([chain[name] for chain in chains]) for name in names], axis=1)


def _truth(posterior: str, names: list[str]) -> Truth:
    return Truth.from_draws(reference_draws(posterior, names))


def _exp_of_last(x: Array) -> Array:
    return x.at[-1].set(jnp.exp(x[-1]))


def _half_cauchy(log_value: Array, scale: float) -> Array:
    """With the Jacobian of the logarithm."""
    return cauchy.logpdf(jnp.exp(log_value), 0, scale) + log_value


def _normal_residuals(sum_of_squares: Array, count: int, log_sigma: Array) -> Array:
    return -count * log_sigma - sum_of_squares * jnp.exp(-2 * log_sigma) / 2


def _regression(residuals: Array, log_sigma: Array) -> Array:
    return _normal_residuals(jnp.sum(residuals**2), len(residuals), log_sigma)


def eight_schools(*, centred: bool = False) -> Posterior:
    y, sigma = _data("eight_schools", "y", "sigma")

    def constrain(x: Array) -> Array:
        theta = x[:8] if centred else x[8] + jnp.exp(x[9]) * x[:8]
        return _exp_of_last(x.at[:8].set(theta))

    def logdensity(x: Array) -> Array:
        mu, log_tau = x[8], x[9]
        schools = norm.logpdf(x[:8], mu, jnp.exp(log_tau)) if centred else norm.logpdf(x[:8])
        prior = schools.sum() + norm.logpdf(mu, 0, 5) + _half_cauchy(log_tau, 5)
        return prior + norm.logpdf(y, constrain(x)[:8], sigma).sum()

    names = [*_indexed("theta", 8), "mu", "tau"]
    truth = _truth("eight_schools-eight_schools_noncentered", names)
    return Posterior(logdensity, 10, truth, constrain)


def ark() -> Posterior:
    order, y = _data("arK", "K", "y")
    k = int(order)
    lagged = np.stack([y[k - lag : -lag] for lag in range(1, k + 1)], axis=1)

    def logdensity(x: Array) -> Array:
        prior = norm.logpdf(x[:-1], 0, 10).sum() + _half_cauchy(x[-1], 2.5)
        return prior + _regression(y[k:] - x[0] - lagged @ x[1:-1], x[-1])

    truth = _truth("arK-arK", ["alpha", *_indexed("beta", k), "sigma"])
    return Posterior(logdensity, k + 2, truth, _exp_of_last)


def garch() -> Posterior:
    y, sigma1 = _data("garch", "y", "sigma1")

    def constrain(x: Array) -> Array:
        alpha1 = jax.nn.sigmoid(x[2])
        return jnp.stack([x[0], jnp.exp(x[1]), alpha1, (1 - alpha1) * jax.nn.sigmoid(x[3])])

    def logdensity(x: Array) -> Array:
        mu, alpha0, alpha1, beta1 = constrain(x)

        def forward(variance: Array, shock: Array) -> tuple[Array, Array]:
            return shock + beta1 * variance, variance

        squares = (y - mu) ** 2
        _, variances = lax.scan(forward, jnp.asarray(sigma1**2, x.dtype), alpha0 + alpha1 * squares)
        logits = jax.nn.log_sigmoid(x[2:]) + jax.nn.log_sigmoid(-x[2:])
        jacobian = x[1] + logits.sum() + jax.nn.log_sigmoid(-x[2])
        return jacobian - jnp.sum(jnp.log(variances) + squares / variances) / 2

    truth = _truth("garch-garch11", ["mu", "alpha0", "alpha1", "beta1"])
    return Posterior(logdensity, 4, truth, constrain)


def kidiq() -> Posterior:
    score, iq = _data("kidiq", "kid_score", "mom_iq")

    def logdensity(x: Array) -> Array:
        return _half_cauchy(x[2], 2.5) + _regression(score - x[0] - x[1] * iq, x[2])

    truth = _truth("kidiq-kidscore_momiq", [*_indexed("beta", 2), "sigma"])
    return Posterior(logdensity, 3, truth, _exp_of_last)


def kilpisjarvi() -> Posterior:
    year, y, *priors = _data(
        "kilpisjarvi_mod", "x", "y", "pmualpha", "psalpha", "pmubeta", "psbeta"
    )

    def logdensity(x: Array) -> Array:
        prior = norm.logpdf(x[0], *priors[:2]) + norm.logpdf(x[1], *priors[2:]) + x[2]
        return prior + _regression(y - x[0] - x[1] * year, x[2])

    truth = _truth("kilpisjarvi_mod-kilpisjarvi", ["alpha", "beta", "sigma"])
    return Posterior(logdensity, 3, truth, _exp_of_last)


def diamonds() -> Posterior:
    """Through a QR factor of the data, which gives the same density with a cheaper gradient."""
    y, features = _data("diamonds", "Y", "X")
    count = len(y)
    design = np.column_stack([features[:, 1:] - features[:, 1:].mean(axis=0), np.ones(count)])
    factor = np.linalg.qr(np.column_stack([design, y]), mode="r")
    design, y = factor[:, :-1], factor[:, -1]

    def logdensity(x: Array) -> Array:
        prior = norm.logpdf(x[:-2]).sum() + student_t.logpdf(x[-2], 3, 8, 10)
        prior += student_t.logpdf(jnp.exp(x[-1]), 3, 0, 10) + x[-1]
        return prior + _normal_residuals(jnp.sum((y - design @ x[:-1]) ** 2), count, x[-1])

    truth = _truth("diamonds-diamonds", [*_indexed("b", 24), "Intercept", "sigma"])
    return Posterior(logdensity, 26, truth, _exp_of_last)


SIX: dict[str, Callable[[], Posterior]] = {
    "eight_schools": eight_schools,
    "arK": ark,
    "garch": garch,
    "kidiq": kidiq,
    "kilpisjarvi": kilpisjarvi,
    "diamonds": diamonds,
}
