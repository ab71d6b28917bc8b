"""What the warm-up's parts decide. A part maps (plan, review) to a plan."""

from typing import Any, NamedTuple

from gaul_jax.adaptation.chains import Settings, Window
from gaul_jax.adaptation.steering import Steering

# The stages, as `warmup.SCHEDULE` lists them.
SEARCH, TRIAL, SETTLE, DONE, RESHAPED = range(5)
AUTOMATIC = -1  # as a budget: stop when the estimates have settled


class Plan(NamedTuple):
    """Everything that the chains share."""

    stage: Any
    window: Window
    settings: Settings
    steering: Steering
    lag: Any  # the integration steps that it takes to forget, in the last window
    steps_per_draw: Any
    budget: Any  # steps a chain
    windows: Any  # closed since the search began
    is_settled: Any
    may_restart: Any = True
    rested: Any = 0  # windows in a row in which no chain climbed
    is_weighing: Any = False  # whether the chains are all in one chain's mode, to weigh it

    def with_settings(self, **changes: Any) -> "Plan":
        return self._replace(settings=self.settings._replace(**changes))
