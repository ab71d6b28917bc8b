"""A run as ArviZ data."""

import warnings
from typing import Any

import numpy as np

from gaul_jax.core.extras import require
from gaul_jax.sampling.record import Record


def to_arviz(record: Record, groups: dict[str, dict[str, Any]], **labels: Any) -> Any:
    """Add the sample statistics to `groups`. `labels` are ArviZ's `coords` and `dims`."""
    arviz, draws = require("arviz", extra="arviz"), record.draws
    stats = {
        "lp": draws.logdensity,
        "acceptance_rate": draws.acceptance_rate,
        "diverging": draws.divergences > 0,
        "n_steps": draws.gradients,
        "step_size": np.full(draws.logdensity.shape, record.settings.step_size),
    }
    groups = {**groups, "sample_stats": stats}
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes whenever there are more chains than draws.
        warnings.filterwarnings("ignore", ".*(More chains|chain dimension to be longer)")
        if int(arviz.__version__.split(".")[0]) >= 1:
            data = arviz.from_dict(groups, **labels)
        else:
            data = arviz.from_dict(**groups, **labels)
    for name in ("posterior", "sample_stats"):
        data[name].attrs.update(inference_library="gaul_jax", tuning_steps=record.warmup_steps)
    return data
