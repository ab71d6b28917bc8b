"""`python -m experiments.paper`, from its arguments to its files."""

import csv

import pytest
from PIL import Image

from experiments.paper.__main__ import main


def read_table(folder):
    with (folder / "table.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_quick_run_reports_the_divergence_and_a_later_one_adds_to_the_table(tmp_path, capsys):
    main(["gaussian20_coarse", "--quick", "--out", str(tmp_path)])
    assert "underdamped  diverged" in capsys.readouterr().out
    rows = read_table(tmp_path)
    assert {row["method"]: row["status"] for row in rows} == {
        "overdamped": "ok",
        "underdamped": "diverged",
        "euler": "ok",
        "splitting": "ok",
    }
    for row in rows:
        kl, floor, exact, error = (float(row[c]) for c in ("kl", "floor", "exact_kl", "kl_error"))
        assert kl - floor == pytest.approx(exact, abs=4 * error)

    main(["scaling", "--quick", "--out", str(tmp_path)])
    both = read_table(tmp_path)
    assert both[:4] == rows and both[-1]["experiment"] == "scaling"
    for name in ("gaussian20_coarse", "scaling"):
        with Image.open(tmp_path / f"{name}.png") as image:
            assert len(image.getcolors()) > 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["bogus"], "NAME must be one of narrow"), (["wide", "--redraw"], "run wide first")],
)
def test_a_mistake_gets_a_clear_line(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*arguments, "--out", str(tmp_path)])
    assert message in capsys.readouterr().err
