"""The step ε, its split into h = ε cos θ and √(2ah) = ε sin θ, and what the chains steer it by."""

from typing import Any

from gaul_jax.adaptation.plan import Plan
from gaul_jax.adaptation.review import Review
from gaul_jax.adaptation.steering import Steering
from gaul_jax.core.arrays import xp

_SEARCH_ANGLE, _ANGLE = 0.45, 0.2  # more adjustment damps the fall from a far start
# The gain is high and never falls, since the right step changes as the chains fall.
SEARCHING = Steering(target=0.6, gain=0.7, delay=1e6, is_searching=True)
# A rejection turns the chain round, so the aim is above HMC's.
_ADJUSTED = Steering(target=0.9, gain=0.25, delay=8.0, is_searching=False)
# Chains stick in the stiff tails that learned coordinates leave. On a capture-recapture model, a
# step 0.8 times as long tripled the least ESS of long runs, and this aim gives about that step.
_ROUGH_TARGET = 0.95
_UNADJUSTED = Steering(target=0.7, gain=0.12, delay=8.0, is_searching=False)
_FIRST_STEP = 0.5  # times dim^−¼, which a unit Gaussian accepts even from its mode
_SAFE_STEP = 1.05  # times the residual^−⅙, since its square goes as ε⁶ in the energy error
_LONGEST = 1.3  # over √κ: with its jitter about a quarter turn, which forgets all of a Gaussian
_SAFE_UNADJUSTED_STEP = 0.7
_MIN_STEP, _MAX_STEP = 1e-4, 4.0  # beyond these, the metric is what is wrong
# Without Metropolis, the shares of steps that may be undone and retried. Both go roughly as ε⁴.
_UNDONE, _RETRIED, _MAX_SHORTENING = 0.0015, 0.015, 0.6


def _split(epsilon: Any, angle: float) -> dict[str, Any]:
    h = epsilon * xp.cos(angle)
    return {"step_size": h, "gradient_weight": (epsilon * xp.sin(angle)) ** 2 / (2 * h)}


def first(dim: int) -> dict[str, Any]:
    return _split(_FIRST_STEP * dim**-0.25, _SEARCH_ANGLE)


def _pooled(seen: Review) -> Any:
    """Undone and retried steps are too rare to steer by, so they shorten the step afterwards."""
    if seen.ensemble.metropolis:
        return seen.step
    room = xp.minimum(_UNDONE / seen.rates.divergent, _RETRIED / seen.rates.unstable)
    return seen.step * xp.clip(room**0.25, _MAX_SHORTENING, 1)


def _guessed(seen: Review, residual: Any) -> Any:
    """For a new metric, to which the steered step does not apply. One too long is cut quickly."""
    return _SAFE_STEP * residual ** (-1 / 6) if seen.ensemble.metropolis else _SAFE_UNADJUSTED_STEP


def _bounded(epsilon: Any, plan: Plan, seen: Review) -> Any:
    longest = _LONGEST / xp.sqrt(plan.settings.curvature * seen.ensemble.metropolis)
    return xp.maximum(xp.fmin(epsilon, xp.minimum(longest, _MAX_STEP)), _MIN_STEP)


def search(plan: Plan, seen: Review) -> Plan:
    """Chains that could not move say nothing of the metric, so it takes over their shorter step.

    Far from the bulk, the curvature that they saw says nothing of where they go next.
    """
    epsilon, metric = _guessed(seen, seen.dim), plan.settings.inverse_mass_matrix
    sigma = metric.sigma * xp.where(seen.has_moved, 1, _pooled(seen) / epsilon)
    step = _split(epsilon, _SEARCH_ANGLE)
    plan = plan.with_settings(
        inverse_mass_matrix=metric._replace(sigma=sigma), curvature=0.0, **step
    )
    return plan._replace(steering=SEARCHING)


def guess(plan: Plan, seen: Review) -> Plan:
    adjusted = _ADJUSTED._replace(target=xp.where(seen.is_rough, _ROUGH_TARGET, _ADJUSTED.target))
    steering = adjusted if seen.ensemble.metropolis else _UNADJUSTED
    epsilon = _bounded(_guessed(seen, seen.residual), plan, seen)
    return plan.with_settings(**_split(epsilon, _ANGLE))._replace(steering=steering)


def soften(plan: Plan) -> Plan:
    """The same window, with steps that are half as long and grow half as fast."""
    h, a, steer = plan.settings.step_size, plan.settings.gradient_weight, plan.steering
    steer = steer._replace(gain=steer.gain / 2)
    return plan.with_settings(step_size=h / 2, gradient_weight=a / 2)._replace(steering=steer)


def pool(plan: Plan, seen: Review) -> Plan:
    return plan.with_settings(**_split(_bounded(_pooled(seen), plan, seen), _ANGLE))
