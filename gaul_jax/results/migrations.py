"""What files of the released formats 1 to 3 lack, and what becomes of their learned coordinates."""

from typing import Any

import numpy as np

from gaul_jax.adaptation import step_size
from gaul_jax.adaptation.chains import Settings
from gaul_jax.core.arrays import on_host
from gaul_jax.results.record import Record

_MAP_GROUPS = ("noncentring/", "coordinates/", "layers/", "rotation/", "straight/")
_RECENT_DRAWS = 100  # a chain, which give an sd well enough for a first guess


def upgraded(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """As the current format has them. What a file lacks gets the value that its run had in effect.

    `Coordinates` cannot express their maps, so a run that has one is left to be tuned again.
    Format 3 also has `emphasis/…`, a weight on the steps that left the target as it was.
    """
    if header["version"] >= 4:
        return header, arrays
    absent = {"settings/curvature": np.zeros_like(arrays["settings/step_size"])}
    if header["version"] == 1:
        absent["settings/num_integration_steps"] = np.array(1, np.int32)
    kept = {name: x for name, x in arrays.items() if not name.startswith(_MAP_GROUPS)}
    added = {"moved_chains": [], "could_learn": True, "is_tuned": len(kept) == len(arrays)}
    added |= {"call": "", "is_finished": True}
    return added | header, absent | kept


def cautious_settings(record: Record) -> Settings:
    """For the user's own coordinates: warm-up's first step, under a diagonal metric."""
    state, metric = record.state, record.settings.inverse_mass_matrix
    recent = np.hstack([record.draws.position[:, -_RECENT_DRAWS:], state.position[:, None]])
    with on_host():
        # A stable step needs the conditional sd. The gradients give it, unless they are near zero.
        conditional = np.mean(np.square(state.logdensity_grad, dtype=float), axis=0) ** -0.5
        widths = np.stack([conditional, recent.std(axis=(0, 1), dtype=float)])
        sigma = np.where(widths > 0, widths, np.inf).min(axis=0).astype(metric.sigma.dtype)
        return record.settings._replace(
            **step_size.first(record.template.dim),
            inverse_mass_matrix=metric._replace(
                sigma=np.where(np.isfinite(sigma), sigma, 1), lam=np.ones_like(metric.lam)
            ),
            num_integration_steps=np.int32(1),
            curvature=np.zeros_like(record.settings.curvature),
        )
