"""Write the rows' tables and plots into the manual: `python -m experiments.benchmarks.report`.

A table goes between `<!-- table: NAME -->` and `<!-- end -->`, in the README or any page.
"""

import argparse
import re
from pathlib import Path

from experiments.benchmarks import (
    accelerator,
    accuracy,
    calibration,
    growth,
    large,
    networks,
    optimisers,
    paper,
    rows,
    small,
    tempering,
)

# Each has `jobs(seed)`, `measure(**job)` and `report(rows)`; and may have `plot(rows, folder)`.
PARTS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        *(large, small, accelerator, growth, accuracy, calibration, tempering),
        *(paper, networks, optimisers),
    )
}
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PLACE = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def tables(folder: Path) -> dict[str, str]:
    (setting,) = rows.read(folder, "setting")
    commit, processor = setting.pop("commit"), setting.pop("processor")
    versions = ", ".join(f"{name} {value}" for name, value in setting.items() if value)
    found = {"setting": f"The rows are from commit {commit}, on an {processor}, with {versions}."}
    for name, part in PARTS.items():
        found |= part.report(saved) if (saved := rows.read(folder, name)) else {}
    return found


def filled(page: str, found: dict[str, str]) -> str:
    return PLACE.sub(lambda place: f"{place[1]}\n{found[place[2]]}\n\n{place[3]}", page)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="only print the tables of these rows")
    if folder := parser.parse_args(arguments).folder:
        return print(*tables(folder).values(), sep="\n\n")
    found = tables(rows.COMMITTED)
    for page in PAGES:
        page.write_text(filled(page.read_text("utf-8"), found), "utf-8")
    for name, part in PARTS.items():
        if hasattr(part, "plot"):
            part.plot(rows.read(rows.COMMITTED, name), ROOT / "docs" / "figures")


if __name__ == "__main__":
    main()
