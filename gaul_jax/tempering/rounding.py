"""What floating point does to the evidence, found by running the model in the other precision."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gaul_jax.tempering import recasting
from gaul_jax.tempering.drawing import Run
from gaul_jax.tempering.model import Model
from gaul_jax.tempering.program import Slots

_POINTS = 512  # draws, whose mean error is then known to a twentieth of its spread
_BEYOND = 1.25  # times as far from their median: draws that stop at a wall then pass it
_BROKEN = 0.05  # in log-density, beyond half its digits; ordinary rounding is far less
_CUT = 0.01  # of the draws. Where fewer meet a wall, the mass behind it is within the run's error.


class Rounding(NamedTuple):
    bias: float = 0.0  # of the log evidence
    error: float = 0.0  # that is left without the bias, and that more draws would not lessen
    cuts_prior: bool = False  # so that the ladder starts from a part of it
    cuts_posterior: bool = False

    @classmethod
    def of(cls, model: Model, run: Run, lacks_mass: bool) -> "Rounding":
        """Only if the prior `lacks_mass` do float32's limits say anything of a float64 run."""
        draws = Slots.of(_some(np.concatenate(run.draws)))
        errors = np.zeros(1)
        is_narrow = np.float32 in (model.template.dtype, model.prior.dtype, model.likelihood.dtype)
        if is_narrow:
            wide = sum(
                recasting.logdensities(part, draws.position, np.float64) for part in model[:2]
            )
            errors = draws.prior.astype(float) + draws.likelihood - wide
            errors = errors[np.isfinite(errors)] if np.isfinite(errors).any() else np.zeros(1)
        # Constants that came rounded are beyond repair. Their error is about that of the terms
        # that they cancel, or else that of the total.
        error = np.hypot(errors.std(), np.spacing(np.abs(draws.likelihood).max()))
        bias = np.log(len(errors)) - special.logsumexp(-errors)
        is_cut = (is_narrow or lacks_mass) and reaches_limit(model, run.prior_draws)
        return cls(
            float(bias), float(error), is_cut, is_cut and reaches_limit(model, draws.position)
        )


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[:: -(-len(rows) // _POINTS)]


def reaches_limit(model: Model, positions: np.ndarray) -> bool:
    """Whether the prior underflows or overflows at or just beyond these draws.

    An edge of the support is in the same place in both precisions, and such a wall is not.
    """
    x = _some(positions[np.isfinite(positions).all(axis=1)])
    centre = np.median(x, axis=0)
    x = (centre + _BEYOND * (x - centre)).astype(model.template.dtype)
    narrow, wide = (recasting.logdensities(model.prior, x, t) for t in (np.float32, np.float64))
    is_same = np.abs(narrow - wide) < _BROKEN + np.finfo(np.float32).eps ** 0.5 * np.abs(wide)
    is_outside = ~np.isfinite(narrow) & ~np.isfinite(wide)
    return bool(np.mean(~is_same & ~is_outside) > _CUT)
