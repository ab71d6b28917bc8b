"""How many draws a run takes: a given number, or as many as reach a target ESS."""

import math
import numbers
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gaul_jax.core.checks import check_count
from gaul_jax.engine.stepper import Stepper
from gaul_jax.results import diagnostics, faults
from gaul_jax.results.keeping import Keeper
from gaul_jax.results.record import Record
from gaul_jax.sampling import driver

DRAWS = 1000
_LEAST_DRAWS = 100  # in a chain, for an ESS and an R-hat that can be believed
_HOPELESS = 40  # draws for an effective one; warm-up aims at three
# Of a round. An ESS is noisy, so the aim is beyond the target; and a low one may be one bad spell.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.2, 1.3, 3.0


class Length(NamedTuple):
    """`most` is for each chain. With no target, it is what the run takes."""

    most: int
    target_ess: float | None

    @classmethod
    def of(cls, name: str, draws: int | None, target_ess: Any, chains: int) -> "Length":
        """`name` is the caller's for `draws`."""
        if target_ess is not None:
            if not isinstance(target_ess, numbers.Real) or isinstance(target_ess, bool):
                raise TypeError(f"target_ess must be a number; got {target_ess!r}")
            if not 0 < float(target_ess) < math.inf:
                raise ValueError(f"target_ess must be positive and finite; got {target_ess}")
        if draws is None:
            draws = max(DRAWS, math.ceil(_HOPELESS * float(target_ess or 0) / chains))
        return cls(check_count(name, draws, maximum=sys.maxsize), target_ess and float(target_ess))


def _next_total(record: Record, target: float) -> int:
    """The draws to have by the next look, or as many as now if all is well."""
    count, target = record.num_draws, max(target, faults.needed_ess(record.num_chains))
    if count < (least := max(_LEAST_DRAWS, math.ceil(target / record.num_chains))):
        return least
    found = diagnostics.diagnose_with_logdensity(*record.draws[:2], record.superchains)
    seen = faults.find(record, found)
    ess = float(seen.ess.value[:-1].min())
    if ess >= target and faults.are_passed([seen.r_hat, seen.nested_r_hat, seen.ess]):
        return count
    growth = np.clip(_MARGIN * target / max(ess, 1), _LEAST_GROWTH, _MOST_GROWTH)
    return math.ceil(growth * count)


def draw(
    stepper: Stepper, record: Record, length: Length, keeper: Keeper, bar: Any
) -> Iterator[Record]:
    """As `driver.draw`. It tells the `keeper` where a run with a target has ended."""
    if (target := length.target_ess) is None:
        yield from driver.draw(stepper, record, length.most, bar)
        return
    most = record.num_draws + length.most
    if record.num_draws:
        yield record
    while (total := min(_next_total(record, target), most)) > record.num_draws:
        for longer in driver.draw(stepper, record, total - record.num_draws, bar):
            yield (record := longer)
    keeper.end_at(record.num_draws, target)
