"""The warm-up as a JAX loop that learns coordinates. It calls the host only when a fit is due."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gaul_jax.adaptation import loop
from gaul_jax.adaptation.chains import Chains, Ensemble
from gaul_jax.adaptation.loop import Tuning
from gaul_jax.adaptation.plan import Plan
from gaul_jax.adaptation.review import Mixing
from gaul_jax.adaptation.start import is_usable
from gaul_jax.coordinates import learner
from gaul_jax.coordinates.probes import Gradients
from gaul_jax.core import host
from gaul_jax.core.arrays import when
from gaul_jax.core.noise import Seed
from gaul_jax.core.points import Points
from gaul_jax.core.positions import evaluate
from gaul_jax.core.types import LogDensityFn


def _on_host(ask: Gradients, planned: Tuning, state: Any, plan: Plan, mixing: Mixing) -> Tuning:
    chains = planned.chains._replace(state=state)
    memory, revised = learner.revise(planned.memory, ask, chains, plan, planned.plan, mixing)
    return Tuning(*(revised or planned[:2]), planned.weights, planned.gradients, memory)


def tune(
    logdensity_fn: LogDensityFn, ensemble: Ensemble, seed: Seed, state: Any, plan: Plan
) -> tuple[Any, Plan, Array]:
    """As `loop.tune`. The states are in the coordinates of the plan, if it has any."""
    if plan.settings.noncentring is None:
        return loop.tune(logdensity_fn, ensemble, seed, state, plan)

    def gradient(x: Array) -> Array:
        found = Points(x, *evaluate(logdensity_fn, x))
        return jnp.where(is_usable(found), found.logdensity_grad, jnp.nan)

    def revise(planned: Tuning, chains: Chains, plan: Plan, mixing: Mixing) -> Tuning:
        is_interested = learner.is_interested(plan)
        memory = when(is_interested, lambda old: learner.observe(old, chains, plan), planned.memory)
        memory = learner.after_restarts(memory, mixing)
        is_due = is_interested & learner.is_due(memory, plan, planned.plan, mixing)
        inputs = planned._replace(memory=memory), chains.state, plan, mixing
        revised, probes = host.converse(_on_host, gradient, state.position[0], is_due, *inputs)
        return revised._replace(gradients=revised.gradients + probes)

    return loop.tune(logdensity_fn, ensemble, seed, state, plan, revise, learner.blank(state, plan))
