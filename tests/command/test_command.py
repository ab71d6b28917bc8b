"""The `gaul-jax` command."""

import subprocess
import sys

import jax
import pytest

import gaul_jax as gj
from gaul_jax.command.main import main

MODEL = """\
import jax.numpy as jnp
initial_position = {"é": jnp.zeros(3)}
def logdensity(position):
    return -jnp.sum((position["é"] - 5) ** 2) / 2
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        try:
            code = main(arguments)
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    yield run
    jax.config.update("jax_enable_x64", False)


def test_the_example_runs_as_a_module(tmp_path):
    arguments = [sys.executable, "-m", "gaul_jax", "sample", "--plot", "p.png", "--out", "run.npz"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Warning" not in done.stderr
    mean = float(next(row for row in done.stdout.splitlines() if row.startswith("mu")).split()[1])
    assert abs(mean - 4.41) < 0.15 * 3.31  # Stan's mean and sd, from posteriordb
    assert gj.load(tmp_path / "run.npz").draws["z"].shape == (4, 1000, 8)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n")])
def test_a_model_file(command, tmp_path, encoding, newline):
    (tmp_path / "my model.py").write_text(MODEL, encoding=encoding, newline=newline)
    code, out, err = command("sample", "my model.py", "--draws", "30", "--float32")
    assert code == 0
    assert abs(float(out.splitlines()[2].split()[1]) - 5) < 0.6
    assert "Warning: The effective sample size" in err


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        (None, [], "required"),
        (None, ["sample", "--chains", "0"], "--chains: must be >= 1"),
        (None, ["sample", "--draws", "many"], "--draws"),
        (None, ["sample", "--colour"], "--colour"),
        (None, ["sample", "absent.py"], "no such model file: absent.py"),
        (None, ["sample", "--plot", "p.docx"], "must end in"),
        (None, ["sample", "--out", "absent/run.npz"], "folder does not exist"),
        (MODEL, ["sample", "m.py", "--out", "m.py"], "different files"),
        ("initial_position = 0", ["sample", "m.py"], "must define logdensity"),
        ("def f(:", ["sample", "m.py"], "SyntaxError"),
        (MODEL.replace("- 5", "- y"), ["sample", "m.py"], "line 4: NameError"),
        (MODEL.replace("jnp.sum", ""), ["sample", "m.py"], "shape (3,)"),
    ],
)
def test_a_mistake_gets_one_line(command, tmp_path, source, arguments, message):
    if source is not None:
        (tmp_path / "m.py").write_text(source, encoding="utf-8")
    code, out, err = command(*arguments)
    assert code != 0
    assert out == ""
    assert message in err
    assert err.count("\n") == 1


def test_a_stan_program(command, tmp_path):
    program = "data { real y; }\nparameters { real x; }\nmodel { y ~ normal(x, 1); }\n"
    (tmp_path / "m.stan").write_text(program, encoding="utf-8")
    (tmp_path / "d.json").write_text('{"y": 5}', encoding="utf-8-sig")
    code, out, err = command("sample", "m.stan", "d.json", "--target-ess", "900", "--plot", "p.png")
    assert (code, err) == (0, "")
    assert abs(float(out.splitlines()[2].split()[1]) - 5) < 0.15

    (tmp_path / "m.stan").write_text(program.replace("x;", "x"), encoding="utf-8")
    code, out, err = command("sample", "m.stan", "d.json")
    assert (code, out) == (1, "")
    assert 'Expected ";"' in err
