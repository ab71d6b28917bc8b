"""The paper's sampling experiments, and two that it lacks. Run `python -m experiments.paper`."""

from typing import Any, TypeAlias

# All that an experiment measured, as JSON. Its "rows" go into the table; the rest is for figures.
Record: TypeAlias = dict[str, Any]
