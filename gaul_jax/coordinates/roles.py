"""Who hangs on whom in one level of a map, and a table of that whose shape is fixed."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

SEARCHED = 3  # levels whose roles are searched for: members, their partners and the means
LEVELS = SEARCHED + 1  # with parents, `under_scales` among them; a last has what is left
_BLANK = -2  # no index, nor the −1 of a member with no partner

Table: TypeAlias = Int[np.ndarray, "level field dim"]


class Roles(NamedTuple):
    """Indices of coordinates."""

    scales: np.ndarray  # the chief first
    hubs: np.ndarray  # the scales and the means, the chief first
    members: np.ndarray  # those with no partner first
    partners: np.ndarray  # for each member, or −1
    is_ridge: bool = False  # no true scale was found, so the chief may bend the means instead
    is_upper: bool = False  # the members are parents in an earlier layer


NOBODY = Roles(*np.zeros((4, 0), int))


def under_scales(free: np.ndarray, before: Roles) -> Roles:
    """All but the scales as members. One that had no parents could be left in its own funnel."""
    members = np.setdiff1d(free, before.scales)
    return before._replace(hubs=before.scales, members=members, partners=np.full(len(members), -1))


def as_table(levels: Sequence[Roles], dim: int) -> Table:
    """A compiled loop can carry it."""
    table = np.full((LEVELS, len(Roles._fields), dim), _BLANK, np.int32)
    for rows, level in zip(table, levels, strict=False):
        for row, field in zip(rows, map(np.asarray, level), strict=True):
            row[: field.size] = field
    return table


def from_table(table: Table) -> list[Roles]:
    levels = ([row[row != _BLANK] for row in rows] for rows in table if rows.max() != _BLANK)
    return [Roles(*fields[:4], *(bool(flag[0]) for flag in fields[4:])) for fields in levels]


def are_alike(first: Sequence[Roles], second: Sequence[Roles]) -> bool:
    """But for the order in which they were found."""
    one, other = ([list(map(set, level[:4])) for level in levels] for levels in (first, second))
    return one == other
