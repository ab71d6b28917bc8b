"""The log-density at given points, by the program that takes the steps.

A program of its own would compile the model a second time, for a tenth of a short run. So a chain
is put at each point in turn, with a metric of zero and a log-density lower than any. Its step goes
nowhere, and is accepted if the density and the gradient are finite there.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaul_jax.adaptation import steering
from gaul_jax.adaptation.chains import Chains, Window
from gaul_jax.adaptation.plan import Plan
from gaul_jax.adaptation.warmup import typed
from gaul_jax.core.arrays import select
from gaul_jax.core.points import Points


def _lowest(state: Any) -> float:
    """A rise from it is finite, in the dtypes of both the log-density and the energy."""
    return -min(float(jnp.finfo(a.dtype).max) for a in (state.position, state.logdensity)) / 2


def origin(is_visiting: Array, block: Chains, record: Array) -> Any:
    position = jax.lax.dynamic_index_in_dim(block.positions, record, 1, keepdims=False)
    old = block.state.position, block.state.logdensity
    position, logdensity = select(is_visiting, (position, _lowest(block.state)), old)
    return block.state._replace(position=position, logdensity=logdensity)


def standstill(first: Plan) -> Plan:
    """From the first plan of a warm-up, which has no retries and no coordinates yet."""
    metric = first.settings.inverse_mass_matrix
    still = first.with_settings(inverse_mass_matrix=metric._replace(sigma=0 * metric.sigma))
    still = still._replace(window=Window(0, 0, 1), steering=steering.FROZEN)
    return typed(still, first.settings.step_size.dtype)


def laid_out(rows: np.ndarray, spare: Chains, state: Any) -> tuple[Chains, int]:
    """Chains that have `rows` to visit, in buffers that can be spared; and the steps it takes."""
    positions: Any = np.empty(spare.positions.shape, rows.dtype)
    steps = -(-len(rows) // len(positions))
    positions[:, :steps] = np.resize(rows, positions[:, :steps].shape)
    return spare._replace(state=state, positions=positions), steps


def findings(chains: Chains, rows: np.ndarray) -> Points:
    """NaN where the log-density or its gradient is not finite."""
    logdensity = chains.logdensities.reshape(-1)[: len(rows)]
    gradient = chains.gradients.reshape(-1, rows.shape[1])[: len(rows)]
    is_found = logdensity > _lowest(chains.state)
    return Points(
        rows, np.where(is_found, logdensity, np.nan), np.where(is_found[:, None], gradient, np.nan)
    )
