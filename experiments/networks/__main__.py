"""Print the paper's RMSE table beside ours, and draw RMSE against epoch."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from experiments.networks import report, splits
from experiments.networks.contest import BUDGETS, Budget, run_repeat
from experiments.networks.methods import METHODS
from gaul_jax.core.progress import is_shown, progress_bar

QUICK_BUDGETS = {"concrete": Budget(400, repeats=2, particles=4, tuning_particles=1, checkpoints=8)}


def run(budgets: dict[str, Budget], path: Path) -> None:
    """The results are saved after each split."""
    total = len(METHODS) * sum(budget.repeats for budget in budgets.values())
    results: dict[str, report.Repeats] = {}
    with progress_bar(total, "networks", show=is_shown()) as bar:
        for dataset, budget in budgets.items():
            data = splits.load(dataset)
            for repeat in range(budget.repeats):
                results.setdefault(dataset, []).append(run_repeat(data, repeat, budget, bar.update))
                # JSON has no NaN or infinity, so what diverged becomes null.
                plain = json.loads(json.dumps(results), parse_constant=lambda _: None)
                path.write_text(json.dumps(plain))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.networks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short run, on concrete alone")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="where to write; the default is results/networks, with -quick added for --quick",
    )
    parser.add_argument("--redraw", action="store_true", help="report the results saved in DIR")
    options = parser.parse_args(arguments)
    options.out = options.out or Path("results", "networks-quick" if options.quick else "networks")

    saved = options.out / "results.json"
    if not options.redraw:
        try:
            options.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"--out must be a folder that can be written: {error}")
        run(QUICK_BUDGETS if options.quick else BUDGETS, saved)
    elif not saved.is_file():
        parser.error(f"--redraw needs {saved}; run without it first")
    results = json.loads(saved.read_text())
    print(report.tables(results), report.summary(results), sep="\n\n")
    report.draw(results, options.out / "rmse.png")
    print(f"\nThe numbers and the figure are in {options.out}")


if __name__ == "__main__":
    main()
