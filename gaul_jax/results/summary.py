"""The table of estimates and diagnostics."""

import html
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from gaul_jax.coordinates import effects
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.results import diagnostics
from gaul_jax.results.record import Record

Names: TypeAlias = str | Sequence[str] | None

_MAX_ROWS = 100
_EFFECT_DRAWS, _MAX_LISTED = 200, 3  # enough to see an effect; and names, before they are counted


def _estimates(x: diagnostics.Series) -> tuple[np.ndarray, ...]:
    flat, unknown = x.reshape(len(x), -1), np.full(len(x), np.nan)
    if flat.size == 0:
        return (unknown,) * 6
    sd = flat.std(axis=1, ddof=1) if flat.shape[1] > 1 else unknown
    is_long = x.shape[2] >= diagnostics.MIN_DRAWS
    mcse = sd / np.sqrt(diagnostics.ess(diagnostics.split(x))) if is_long else unknown
    return flat.mean(axis=1), sd, *np.quantile(flat, [0.05, 0.5, 0.95], axis=1), mcse


def _moved(record: Record) -> str:
    if not record.moved_chains:
        return ""
    return (
        f"Warm-up moved {len(record.moved_chains):,} of {record.num_chains:,} chains out of modes "
        "whose mass it found to be negligible."
    )


def _learned(record: Record) -> str:
    mapping, position = record.settings.noncentring, record.draws.position
    if not isinstance(mapping, Coordinates) or record.num_draws == 0:
        return ""
    rows, name_of = position.reshape(-1, position.shape[2]), record.name_of
    owners = [leaf for leaf in record.template.leaves for _ in range(leaf.size)]

    def listed(indices: list[int]) -> str:
        parts = []
        for leaf, group in itertools.groupby(sorted(set(indices)), owners.__getitem__):
            some = list(group)
            whole = [leaf.name if len(some) == leaf.size else f"{len(some)} of {leaf.name}"]
            parts += list(map(name_of, some)) if len(some) <= _MAX_LISTED else whole
        return ", ".join(dict.fromkeys(parts))

    with np.errstate(all="ignore"):
        found = effects.scalings(mapping, rows[:: -(-len(rows) // _EFFECT_DRAWS)])
    # By parameter, so that a scale for each of a thousand weights is one phrase.
    by_leaf = (list(each) for _, each in itertools.groupby(sorted(found), owners.__getitem__))
    scaled: dict[str, list[int]] = {}
    for parents in by_leaf:
        for some in [[each] for each in parents] if len(parents) <= _MAX_LISTED else [parents]:
            scaled.setdefault(listed([i for each in some for i in found[each]]), []).extend(some)
    phrases = [
        f"{listed(parents)} scale{'s' * (len(parents) == 1)} {members}"
        for members, parents in scaled.items()
    ]
    if len(rotated := effects.rotated(mapping)):
        phrases.append(f"new axes for {listed(rotated.tolist())}")
    levels = f"{int(mapping.depth)} level{'s' * int(mapping.depth > 1)}"
    return f"Learned coordinates: {'; '.join([*phrases, levels])}."


def _chosen(names: list[str], owners: list[str], var_names: Names) -> list[int]:
    """The rows of each variable or entry that is asked for, in that order."""
    if var_names is None:
        return list(range(len(names)))
    rows: dict[str, list[int]] = {}
    for index, pair in enumerate(zip(names, owners, strict=True)):
        for name in set(pair):
            rows.setdefault(name, []).append(index)
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    if not wanted or any(name not in rows for name in wanted):
        raise ValueError(f"var_names is {wanted}; the variables are {list(dict.fromkeys(owners))}")
    return [index for name in wanted for index in rows[name]]


class Summary(Mapping[str, dict[str, float]]):
    """Maps each parameter's name, such as `"beta[0]"`, to its row, and prints as a table.

    A row has `mean`, `sd`, the quantiles `q5`, `q50` and `q95`, `mcse` (of the mean), `ess_bulk`,
    `ess_tail` and `r_hat`; and `nested_r_hat` with 64 chains or more. `pandas.DataFrame.from_dict(
    dict(summary), orient="index")` makes a data frame of it. Where coordinates were learned, a last
    line says which parameters scale which. Beyond 100 rows, it prints the least ESS and the largest
    R-hat, and then the smallest variables.

    `ess_tail` is the lesser ESS of the 5% and 95% quantiles. An entry of a model that is constant
    up to rounding, such as the diagonal of a correlation matrix, prints as a constant. Its `sd`
    and `mcse` are 0, and its diagnostics are NaN.
    """

    def __init__(
        self, record: Record, found: diagnostics.Diagnostics, var_names: Names = None
    ) -> None:
        template, columns = record.template, record.draws.position
        if record.variables:
            template, columns = record.variables.as_columns()
            found = diagnostics.diagnose(columns, record.superchains)
        estimates = diagnostics.in_batches(_estimates, columns)
        self._columns = dict(
            zip(("mean", "sd", "q5", "q50", "q95", "mcse"), estimates, strict=True)
        )
        self._columns.update(ess_bulk=found.ess_bulk, ess_tail=found.ess_tail, r_hat=found.r_hat)
        if record.superchains < record.num_chains:
            self._columns["nested_r_hat"] = found.nested_r_hat
        self._is_constant = np.zeros(template.dim, bool)
        if record.variables and record.num_draws >= diagnostics.MIN_DRAWS:
            self._is_constant = record.variables.are_constant(record.template)
        value = columns[0, 0] if self._is_constant.any() else np.nan
        fixed = dict.fromkeys(("mean", "q5", "q50", "q95"), value) | {"sd": 0, "mcse": 0}
        for key, column in self._columns.items():
            self._columns[key] = np.where(
                self._is_constant, fixed.get(key, np.nan), column[: template.dim]
            )
        self._remarks = [_moved(record), _learned(record)]
        owners = [leaf for leaf in template.leaves for _ in range(leaf.size)]
        names, self._sizes = list(template.names()), [leaf.size for leaf in owners]
        chosen = _chosen(names, [leaf.name for leaf in owners], var_names)
        self._rows = {names[index]: index for index in chosen}

    def __getitem__(self, name: str) -> dict[str, float]:
        return {key: float(column[self._rows[name]]) for key, column in self._columns.items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _shown(self, max_rows: int | None) -> list[str]:
        """If not all fit, the small variables come first: those are what a model shares."""
        if max_rows is None or len(self) <= max_rows:
            return list(self)
        return sorted(self, key=lambda name: self._sizes[self._rows[name]])[:max_rows]

    def _worst(self, shown: int) -> list[str]:
        """Over all the rows, where some are left out."""
        names, rows = list(self), list(self._rows.values())
        ess = np.minimum(self._columns["ess_bulk"], self._columns["ess_tail"])[rows]
        r_hat = self._columns["r_hat"][rows]
        if shown == len(self) or np.isnan(ess).all() or np.isnan(r_hat).all():
            return []
        slowest, apart = np.nanargmin(ess), np.nanargmax(r_hat)
        return [
            f"The least ESS is {ess[slowest]:.0f}, of {names[slowest]}. "
            f"The largest R-hat is {r_hat[apart]:.3f}, of {names[apart]}."
        ]

    def _cells(self, max_rows: int | None) -> list[list[str]]:
        def cell(key: str, row: dict[str, float]) -> str:
            if key.startswith("ess"):
                return f"{row[key]:.0f}"
            if key.endswith("r_hat"):
                return f"{row[key]:.3f}"
            if key == "mcse":
                return f"{row[key]:.2g}"
            # Enough digits to tell the quantiles of a narrow parameter apart.
            ratio = abs(row[key]) / row["sd"] if row["sd"] > 0 else 0
            digits = 3 + int(np.log10(ratio)) if 1 < ratio < np.inf else 3
            return f"{row[key]:#.{digits}g}".rstrip(".")

        def cells(name: str) -> list[str]:
            row = self[name]
            if self._is_constant[self._rows[name]]:
                return [f"{row['mean']:.5g}", "constant", *[""] * (len(row) - 2)]
            return [cell(key, row) for key in row]

        body = [[name, *cells(name)] for name in self._shown(max_rows)]
        return [["", *self._columns], *body]

    def _notes(self, shown: int) -> list[str]:
        more = len(self) - shown
        omitted = f"… and {more:,} more; summary.table() has them all." if more else ""
        return [note for note in (omitted, *self._remarks) if note]

    def table(self, max_rows: int | None = None) -> str:
        """The table as text: every row, or `max_rows` of them, small variables first."""
        cells = self._cells(max_rows)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
            for name, *rest in cells
        ]
        return "\n".join([*self._worst(len(cells) - 1), *lines, *self._notes(len(cells) - 1)])

    def __repr__(self) -> str:
        return self.table(_MAX_ROWS)

    def _repr_html_(self) -> str:
        header, *body = ([html.escape(cell) for cell in row] for row in self._cells(_MAX_ROWS))
        head = "".join(f"<th>{cell}</th>" for cell in header)
        rows = "".join(
            f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in rest)}</tr>"
            for name, *rest in body
        )
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
        worst = "".join(f"<p>{html.escape(line)}</p>" for line in self._worst(len(body)))
        return worst + table + "<br>".join(map(html.escape, self._notes(len(body))))
