"""Synthetic windows, whose right review is known."""

import numpy as np
from scipy import signal

from gaul_jax.adaptation import warmup
from gaul_jax.adaptation.chains import Chains, Ensemble, Tally, Window
from gaul_jax.adaptation.plan import AUTOMATIC, SEARCH, SETTLE
from gaul_jax.adaptation.review import review
from gaul_jax.kernels.metropolis import MetropolisState

CHAINS = 4
CALM = Tally(*np.zeros(len(Tally._fields)))._replace(acceptance=0.9, gradients=1.0)


def autoregression(dim, records, memory=0.0, seed=0):
    """Standard normal series (chain, record, dim), with a correlation of memory^lag."""
    noise = np.random.default_rng(seed).normal(size=(CHAINS, records + 200, dim))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 200:]


def window(x, gradients, logdensities, stage=SETTLE, metropolis=True):
    """The chains, their plan under a unit metric, and their ensemble."""
    count, records, dim = x.shape
    last = x[:, -1], np.zeros((count, dim)), np.zeros(count), logdensities[:, -1]
    state = MetropolisState(*last, gradients[:, -1], np.ones(count, bool))
    _, plan = warmup.begin(
        state._replace(logdensity_grad=np.ones((count, dim))), AUTOMATIC, metropolis
    )
    steering = plan.steering._replace(is_searching=stage == SEARCH)
    plan = warmup.typed(
        plan._replace(stage=stage, steering=steering, window=Window(100, records, 1), windows=3),
        float,
    )
    tallies = np.broadcast_to(np.array(CALM), (count, records, len(CALM)))
    chains = Chains(state, np.zeros(count), x, gradients, logdensities, tallies)
    return chains, plan, Ensemble.plan(metropolis, count, dim)._replace(is_judged=True)


def gaussian(factor, records=256, memory=0.0, **options):
    """Of x = z·factor."""
    z = autoregression(len(factor), records, memory)
    return window(z @ factor, -z @ np.linalg.inv(factor).T, -np.sum(z**2, axis=2) / 2, **options)


def settled(metropolis=True, stage=SETTLE, **changes):
    """A plan, and the review of a window on the Gaussian that it whitens, but for `changes`."""
    chains, plan, ensemble = gaussian(np.eye(8), metropolis=metropolis, stage=stage)
    rates = CALM._replace(**{k: changes.pop(k) for k in set(changes) & set(Tally._fields)})
    seen = review(chains, plan, ensemble)._replace(width=1.0, spread=1.0, lag=2.0, step=0.5)
    changes = {name: np.asarray(value)[()] for name, value in changes.items()}
    return plan, seen._replace(rates=Tally(*np.array(rates)), **changes)


def covariance(metric):
    stretch = np.eye(len(metric.sigma)) + (metric.U * (metric.lam - 1)) @ metric.U.T
    return stretch * np.outer(metric.sigma, metric.sigma)
