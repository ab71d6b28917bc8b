"""The states that a warm-up tunes."""

from typing import TypeAlias

from gaul_jax.kernels.metropolis import MetropolisState
from gaul_jax.kernels.splitting import GAULState

State: TypeAlias = MetropolisState | GAULState
