"""How many draws a run takes: a given number, or as many as reach a target ESS."""

import dataclasses
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gaul_jax.core.checks import check_count, check_positive
from gaul_jax.engine.stepper import Stepper
from gaul_jax.results import diagnostics, faults
from gaul_jax.results.keeping import Keeper
from gaul_jax.results.record import Record
from gaul_jax.sampling import driver
from gaul_jax.sampling.progress import Bar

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
            check_positive("target_ess", target_ess)
        if draws is None:
            draws = max(DRAWS, math.ceil(_HOPELESS * float(target_ess or 0) / chains))
        return cls(check_count(name, draws, maximum=sys.maxsize), target_ess and float(target_ess))

    def least(self, chains: int) -> int:
        return min(_least(chains, self.target_ess), self.most) if self.target_ess else self.most


def _least(chains: int, target: float) -> int:
    return max(_LEAST_DRAWS, math.ceil(target / chains))


def _next_total(record: Record, target: float) -> int:
    """The draws to have by the next look, or as many as now if all is well."""
    count, least = record.num_draws, _least(record.num_chains, target)
    if count < least:
        return least
    found = diagnostics.diagnose_with_logdensity(*record.draws[:2], record.superchains)
    seen, target = faults.find(record, found), max(target, faults.needed_ess(record.num_chains))
    ess = float(found.least_ess[:-1].min())
    if ess >= target and faults.are_passed([seen.r_hat, seen.nested_r_hat, seen.ess]):
        return count
    growth = np.clip(_MARGIN * target / max(ess, 1), _LEAST_GROWTH, _MOST_GROWTH)
    return math.ceil(growth * count)


def draw(
    stepper: Stepper, record: Record, first: int, length: Length, keeper: Keeper, bar: Bar
) -> Iterator[Record]:
    """As `driver.draw`, for a `length` that counts from the `first` draw.

    The record may have more draws already, from a checkpoint. A run with a target then looks at
    them as it would have, and so ends where it would have.
    """
    most, target = first + length.most, length.target_ess
    if record.num_draws:
        yield record
    seen = first
    while seen < most:
        so_far = dataclasses.replace(record, draws=record.draws.first(seen))
        if (total := min(_next_total(so_far, target), most) if target else most) == seen:
            break
        if (seen := total) > record.num_draws:
            for longer in driver.draw(stepper, record, total, bar):
                yield (record := longer)
    if target:
        keeper.end_at(record.num_draws, target)
