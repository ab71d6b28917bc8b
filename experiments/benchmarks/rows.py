"""A folder of measurements: a file of JSON lines for each part, and what they all ran on."""

import importlib.metadata
import json
import os
import platform
import re
import subprocess
from pathlib import Path
from typing import Any, TypeAlias

Row: TypeAlias = dict[str, Any]  # a job's arguments, and what it measured

COMMITTED = Path(__file__).with_name("measured")
_PACKAGES = ("jax", "blackjax", "numpyro", "pymc", "nutpie", "stanli")


def read(folder: Path, part: str) -> list[Row]:
    path = folder / f"{part}.jsonl"
    return list(map(json.loads, path.read_text("utf-8").splitlines())) if path.exists() else []


def append(folder: Path, part: str, row: Row) -> None:
    def short(text: str) -> float:
        return float(f"{float(text):.5g}")

    plain = json.loads(json.dumps(row, default=lambda x: x.tolist()), parse_float=short)
    with (folder / f"{part}.jsonl").open("a", encoding="utf-8") as file:
        print(json.dumps(plain), file=file)


def where(rows: list[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if wanted.items() <= row.items()]


def current_setting() -> dict[str, str]:
    """The commit is the last to change the code. It is marked if that has been edited since."""
    code = "--", "gaul_jax", "experiments", ":!experiments/benchmarks/measured"

    def git(*arguments: str) -> str:
        options = {"cwd": Path(__file__).parents[2], "capture_output": True, "text": True}
        return subprocess.run(["git", *arguments, *code], **options).stdout.strip()  # type: ignore[call-overload]

    about = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", about.read_text()) if about.exists() else []
    versions = {each.name.lower(): each.version for each in importlib.metadata.distributions()}
    return {
        "commit": git("log", "-1", "--format=%h") + "-edited" * bool(git("status", "--short")),
        "processor": names[0] if names else platform.processor(),
        "python": platform.python_version(),
        "XLA_FLAGS": os.environ.get("XLA_FLAGS", ""),
        **{name: versions.get(name, "") for name in _PACKAGES},
    }


def claim(folder: Path, setting: dict[str, str]) -> None:
    """Record the setting, or refuse a folder whose rows come from another."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (earlier := read(folder, "setting")):
        append(folder, "setting", setting)
    elif changed := [key for key in setting if earlier[0].get(key) != setting[key]]:
        raise ValueError(f"the rows in {folder} differ from this run in: {', '.join(changed)}")
