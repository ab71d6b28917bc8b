"""Run the paper's sampling experiments, and write a figure for each and one table."""

import argparse
import json
from pathlib import Path

from experiments.paper import Record, catalogue, table
from experiments.paper.catalogue import NAMES
from experiments.paper.runner import QUICK_PARTICLES
from experiments.plotting import save_figure


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; the default is all"
    )
    parser.add_argument(
        "--quick", action="store_true", help=f"use {QUICK_PARTICLES} particles, and a small contest"
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="where to write; the default is results/paper, or results/paper-quick with --quick",
    )
    parser.add_argument(
        "--redraw", action="store_true", help="run nothing; draw from the numbers saved in DIR"
    )
    options = parser.parse_args(argv)
    options.names = list(dict.fromkeys(options.names)) or NAMES
    options.out = options.out or Path("results", "paper-quick" if options.quick else "paper")
    for name in options.names:
        if name not in NAMES:
            parser.error(f"NAME must be one of {', '.join(NAMES)}; got {name!r}")
        if options.redraw and not (options.out / f"{name}.json").is_file():
            parser.error(f"--redraw needs {options.out / name}.json; run {name} first")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written: {error}")
    return options


def _load(path: Path) -> Record:
    return json.loads(path.read_text(encoding="utf-8"))


def main(argv: list[str] | None = None) -> None:
    options = _parse(argv)
    saved = {name: options.out / f"{name}.json" for name in NAMES}
    for number, name in enumerate(options.names, 1):
        print(f"[{number}/{len(options.names)}] {name}", flush=True)
        if not options.redraw:
            record = catalogue.run(name, options.quick)
            saved[name].write_text(json.dumps(record), encoding="utf-8")
        record = _load(saved[name])
        print(table.format_rows(record["rows"]), end="\n\n", flush=True)
        save_figure(catalogue.draw(name, record), options.out / f"{name}.png")

    # Earlier results stay in the table, so that experiments can be run one at a time.
    records = {name: _load(path) for name, path in saved.items() if path.is_file()}
    table.write_table(records, options.out / "table.csv")
    print(f"Wrote the figures and table.csv to {options.out}")


if __name__ == "__main__":
    main()
