"""The table of estimates and diagnostics."""

import html
from collections.abc import Iterator, Mapping

import numpy as np

from gaul_jax.sampling import diagnostics
from gaul_jax.sampling.record import Record

_MAX_ROWS = 100


def _estimates(x: diagnostics.Series) -> tuple[np.ndarray, ...]:
    flat, unknown = x.reshape(len(x), -1), np.full(len(x), np.nan)
    if flat.size == 0:
        return (unknown,) * 6
    sd = flat.std(axis=1, ddof=1) if flat.shape[1] > 1 else unknown
    is_long = x.shape[2] >= diagnostics.MIN_DRAWS
    mcse = sd / np.sqrt(diagnostics.ess(diagnostics.split(x))) if is_long else unknown
    return flat.mean(axis=1), sd, *np.quantile(flat, [0.05, 0.5, 0.95], axis=1), mcse


class Summary(Mapping[str, dict[str, float]]):
    """Maps each parameter's name, such as `"beta[0]"`, to its row, and prints as a table.

    A row has `mean`, `sd`, the quantiles `q5`, `q50` and `q95`, `mcse` (of the mean), `ess_bulk`,
    `ess_tail` and `r_hat`; and `nested_r_hat` with 64 chains or more. `pandas.DataFrame.from_dict(
    dict(summary), orient="index")` makes a data frame of it.
    """

    def __init__(self, record: Record, found: diagnostics.Diagnostics) -> None:
        estimates = diagnostics.in_batches(_estimates, record.draws.position)
        self._columns = dict(
            zip(("mean", "sd", "q5", "q50", "q95", "mcse"), estimates, strict=True)
        )
        self._columns.update(ess_bulk=found.ess_bulk, ess_tail=found.ess_tail, r_hat=found.r_hat)
        if record.superchains < record.num_chains:
            self._columns["nested_r_hat"] = found.nested_r_hat
        self._rows = {name: index for index, name in enumerate(record.template.names())}

    def __getitem__(self, name: str) -> dict[str, float]:
        return {key: float(column[self._rows[name]]) for key, column in self._columns.items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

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

        rows = ((name, self[name]) for name in list(self._rows)[:max_rows])
        body = [[name, *(cell(key, row) for key in row)] for name, row in rows]
        return [["", *self._columns], *body]

    def _omitted(self, shown: int) -> str:
        more = len(self) - shown
        return f"… and {more:,} more; summary.table() has them all." if more else ""

    def table(self, max_rows: int | None = None) -> str:
        """The table as text: every row, or the first `max_rows`."""
        cells = self._cells(max_rows)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
            for name, *rest in cells
        ]
        return "\n".join([*lines, self._omitted(len(cells) - 1)]).rstrip()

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
        return table + self._omitted(len(body))
