"""The results as rows: one CSV file for programs, and aligned text for people."""

import csv
from pathlib import Path
from typing import Any

from experiments.paper import Record

COLUMNS = (
    "experiment",
    "target",
    "method",
    "status",
    "particles",
    "step_size",
    "steps",
    "kl",
    "exact_kl",
    "kl_error",
    "floor",
    "outside",
    "non_finite",
    "slope",
    "variance_bias",
)


def write_table(records: dict[str, Record], path: Path) -> None:
    """A cell is empty where its column does not apply."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, COLUMNS)
        writer.writeheader()
        for name, record in records.items():
            writer.writerows({"experiment": name, **row} for row in record["rows"])


def _cell(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def format_rows(rows: list[dict[str, Any]]) -> str:
    columns = [column for column in COLUMNS if any(column in row for row in rows)]
    lines = [columns, *([_cell(row.get(column, "")) for column in columns] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
