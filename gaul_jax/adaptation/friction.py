"""The friction, and the integration steps in a proposal, which must fit in the time it allows."""

from gaul_jax.adaptation.plan import Plan
from gaul_jax.adaptation.review import Review
from gaul_jax.core.arrays import xp

SEARCH_FRICTION = 1.5  # near critical damping, to shed the energy of the fall
_FRICTION = 0.65  # on a unit Gaussian, the best compromise between x and x²
_MAX_SPREAD = 9.0  # beyond three times the friction, positions would only diffuse
_MAX_WIDTH = 1e3  # an improper density has none
_DAMPING = 0.45  # γ times a proposal's length, where there are several steps in it
_MAX_INTEGRATION_STEPS = 4  # longer proposals are rejected whole too often


def damp(plan: Plan, _: Review) -> Plan:
    return plan.with_settings(friction=SEARCH_FRICTION, num_integration_steps=1)


def tune(plan: Plan, seen: Review) -> Plan:
    """Only friction changes the energy, so a target whose energy varies more needs more of it."""
    heat = xp.clip(seen.spread, 1, _MAX_SPREAD) ** 0.5
    width = xp.clip(seen.width, 1, _MAX_WIDTH)
    # A step that turns the widest direction by a radian leaves little momentum worth keeping.
    boost = 1 + (plan.settings.epsilon * seen.ensemble.metropolis / width) ** 2
    return plan.with_settings(friction=_FRICTION * heat * boost / width)


def lengthen_proposals(plan: Plan, seen: Review) -> Plan:
    """On a slow target, whose rejections turn the chain round before it has gone far."""
    fitting = xp.floor(_DAMPING / (plan.settings.friction * plan.settings.epsilon))
    repeats = xp.where(seen.is_hard, xp.clip(fitting, 1, _MAX_INTEGRATION_STEPS), 1)
    return plan.with_settings(num_integration_steps=repeats.astype(xp.int32))
