"""The kernel's settings: the first guess, and the next ones after a window."""

from typing import Any

from jax import Array

from gaul_jax.adaptation.arrays import select, xp
from gaul_jax.adaptation.chains import Chains, Settings
from gaul_jax.adaptation.metric import diagonal_metric
from gaul_jax.adaptation.review import Review

# h = ε cos θ and √(2ah) = ε sin θ. More adjustment and friction damp the fall from a far start.
_SEARCH_ANGLE, _ANGLE = 0.45, 0.2
_SEARCH_FRICTION, _FRICTION = 1.5, 0.65
_RETRY_ERROR, _HARD_RETRY_ERROR = 6.0, 2.0
FUNNEL_SPREAD, _MAX_SPREAD = 1.5, 9.0
_DAMPING, _MAX_INTEGRATION_STEPS = 0.45, 4  # γ times a proposal's length, where there are several
_UNDONE, _RETRIED = 0.0015, 0.015  # of unadjusted steps


def _step(epsilon: Any, angle: Any) -> dict[str, Any]:
    h = epsilon * xp.cos(angle)
    return {"step_size": h, "gradient_weight": (epsilon * xp.sin(angle)) ** 2 / (2 * h)}


def first_settings(gradients: Array, metropolis: bool) -> Settings:
    """The metric is 1/|∇|, by the geometric mean over chains."""
    dim, size = gradients.shape[1], xp.abs(gradients)
    log_size = xp.mean(xp.log(xp.where(size > 0, size, 1)), axis=0)
    return Settings(
        **_step(0.5 * dim**-0.25, _SEARCH_ANGLE),
        inverse_mass_matrix=diagonal_metric(xp.exp(-xp.maximum(log_size, -20) / 2)),
        friction=xp.array(_SEARCH_FRICTION),
        retries=xp.array(0),
        num_integration_steps=xp.array(1),
        max_energy_error=xp.array(_RETRY_ERROR if metropolis else 10 + dim**0.5),
    )


def _outlying_error(settings: Settings, seen: Review) -> Array:
    """A retry biases the draws less than an undone step does, so it can be called on sooner."""
    typical = seen.rates.error
    return xp.where(settings.retries > 0, xp.maximum(1.5, 5 * typical), xp.maximum(4, 10 * typical))


def next_settings(
    chains: Chains,
    old: Settings,
    seen: Review,
    metropolis: bool,
    *,
    was_searching: Array,
    searching: Array,
    done: Array,
    is_hard: Array,
) -> Settings:
    """`old` already has the next `retries`."""
    pooled = xp.sqrt(old.step_size**2 + 2 * old.gradient_weight * old.step_size)
    pooled *= xp.exp(xp.mean(chains.log_multiplier))
    if metropolis:
        on_gaussian = 1.5 * chains.positions.shape[2] ** (-1 / 6)
        max_error = xp.where(is_hard, _HARD_RETRY_ERROR, _RETRY_ERROR)
    else:
        # Undone and retried steps are too rare to steer by. Their rates go roughly as ε⁴.
        room = xp.minimum(_UNDONE / seen.rates.divergent, _RETRIED / seen.rates.unstable)
        pooled *= xp.clip(room**0.25, 0.6, 1)
        on_gaussian = 1.0
        max_error = xp.where(was_searching, old.max_energy_error, _outlying_error(old, seen))

    # The step was tuned for the old metric, and is only good for one like it. So a very different
    # metric gets a guess, or is not taken if no window is left to correct that.
    guess = xp.clip(2 * pooled * seen.rescaling, 1e-3, 0.7 * on_gaussian)
    is_guessed = was_searching | (seen.is_moving & ~done)
    keeps_metric = done & ~seen.is_still & ~was_searching
    epsilon = xp.where(is_guessed, guess, xp.clip(pooled, 1e-4, 4))
    # Chains that could not move say nothing of the metric, so it takes over their change of step.
    factor = xp.where(searching & ~seen.has_moved, pooled / epsilon, 1)
    metric = seen.metric._replace(sigma=seen.metric.sigma * factor)
    # Only friction changes the energy, so a target whose energy varies more needs more of it.
    friction = _FRICTION * xp.clip(seen.spread, 1, _MAX_SPREAD) ** 0.5 / xp.clip(seen.width, 1, 1e3)
    repeats = xp.clip(xp.floor(_DAMPING / (friction * epsilon)), 1, _MAX_INTEGRATION_STEPS)
    # In a funnel, longer proposals meet the neck more often than they save a reversal.
    is_ridge = metropolis & is_hard & ~searching & (seen.spread < FUNNEL_SPREAD)
    repeats = xp.where(is_ridge, repeats, 1).astype(xp.int32)
    return old._replace(
        num_integration_steps=xp.where(done, old.num_integration_steps, repeats),
        **_step(epsilon, xp.where(searching, _SEARCH_ANGLE, _ANGLE)),
        inverse_mass_matrix=select(keeps_metric, old.inverse_mass_matrix, metric),
        friction=xp.where(searching, _SEARCH_FRICTION, friction),
        max_energy_error=max_error,
    )
