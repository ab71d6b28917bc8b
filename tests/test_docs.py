"""Every Python example in the README and the manual runs, one page at a time."""

import importlib.util
import re
import sys
import types
from pathlib import Path

import jax
import pytest

pytestmark = pytest.mark.optimised

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("error::gaul_jax.SamplingWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    if "import pymc" in text and not importlib.util.find_spec("pymc"):
        pytest.skip("PyMC needs Python 3.12 or later")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    try:
        for block in BLOCK.finditer(text):
            padding = "\n" * text.count("\n", 0, block.start(1))  # so that line numbers match
            exec(compile(padding + block[1], page, "exec"), vars(module))
    finally:
        jax.config.update("jax_enable_x64", False)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [p.name for p in PAGES[1:] if f"docs/{p.name}" not in readme] == ["index.md"]
