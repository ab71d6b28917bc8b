"""The look that every figure shares: one style, and one colour for each method."""

from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = {
    "overdamped": "#E69F00",
    "underdamped": "#56B4E9",
    "euler": "#D55E00",
    "splitting": "#009E73",
    "baoab": "#CC79A7",
    "metropolis": "#0072B2",
    "nuts": "#000000",
}
LABELS = {
    "overdamped": "overdamped",
    "underdamped": "underdamped",
    "euler": "GAUL, Euler",
    "euler_unit_weight": "GAUL, Euler, a = 1",
    "splitting": "GAUL, splitting",
    "baoab": "splitting, a = 0",
    "metropolis": "GAUL, Metropolis",
    "nuts": "NUTS",
}
TRUTH = "#555555"  # exact answers, contours and noise floors
PAGE_WIDTH = 7.5  # inches: at this width the text of a figure is about as large as a page's

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
}


def new_figure(height: float = 3.5, width: float = PAGE_WIDTH) -> Figure:
    """An empty figure, which needs no display. This also puts the shared style in force."""
    mpl.rcParams.update(_STYLE)
    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def method_style(method: str) -> dict[str, Any]:
    """The colour and label of a method, as keyword arguments for `Axes.plot`."""
    return {"color": COLOURS[method], "label": LABELS[method]}


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third of the size of a full-colour one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, format="png")
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(path, format="png", optimize=True)
