"""Which tails the draws' steps linger in."""

from typing import Any

from gaul_jax.adaptation.plan import Plan
from gaul_jax.adaptation.review import Review
from gaul_jax.core.arrays import select, xp
from gaul_jax.kernels.lingering import Emphasis

# The weight undoes this much of a normal's fall. At 1, the chains would drift far into every tail.
_FLATTENING = 0.65
_SHARE = 0.5  # of all the hubs together; with normal hubs, a step then takes 1.3 moves


def neutral(dim: int) -> Emphasis:
    return Emphasis(*xp.zeros((3, dim)))


def on_hubs(plan: Plan, seen: Review) -> Plan:
    """A hub moves all its members, so its rare visits to a tail are what limits the ESS.

    Chains that have not settled may be running off, and would then pay the most at every step.
    """
    mapping: Any = plan.settings.noncentring
    if plan.settings.emphasis is None or not seen.ensemble.affords_uneven_steps:
        return plan
    is_chosen = mapping.is_hub & plan.is_settled & (seen.sd > 0)
    share = _SHARE / xp.maximum(xp.sum(is_chosen), 1)
    emphasis = Emphasis(seen.centre, (_FLATTENING / 2) ** 0.5 / seen.sd, share)
    return plan.with_settings(emphasis=select(is_chosen, emphasis, neutral(seen.dim)))
