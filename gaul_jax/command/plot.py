"""Traces and marginals."""

from pathlib import Path

import numpy as np

from gaul_jax.core.extras import require
from gaul_jax.results.result import Result

MAX_PARAMETERS = 12
_MAX_CHAINS = 8


def check_format(path: Path) -> None:
    canvas = require("matplotlib.backend_bases", extra="plot").FigureCanvasBase
    formats = canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot {path} must end in one of .{', .'.join(formats)}")


def plot_traces(result: Result, path: Path) -> None:
    """One row a parameter. Of many, those that mix worst are drawn."""
    summary, record = result.summary(), result._record
    draws = record.variables.as_columns()[1] if record.variables else record.draws.position
    names, draws = list(summary), draws[:_MAX_CHAINS]
    # Of a model's variables, those with no ESS are constants, or are not numbers.
    sizes = [row["ess_bulk"] for row in summary.values()]
    ess = np.nan_to_num(sizes, nan=np.inf if record.variables else 0)
    shown = np.sort(np.argsort(ess)[:MAX_PARAMETERS])
    size = 9, 0.6 + 1.15 * len(shown)
    figure = require("matplotlib.figure", extra="plot").Figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(shown), 2, width_ratios=(3, 1), sharey="row", squeeze=False)
    for index, (trace, marginal) in zip(shown, axes, strict=True):
        values = draws[:, :, index].astype(float)
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
        margin = 1e-9 * max(abs(low), abs(high)) or 1
        edges = np.linspace(low - margin, high + margin, 41)
        for chain in values:
            trace.plot(chain, linewidth=0.4, alpha=0.7)
            marginal.stairs(*np.histogram(chain, edges), orientation="horizontal")
        trace.set_ylabel(names[index], parse_math=False)
        marginal.set_xticks([])
    axes[-1, 0].set_xlabel("draw")
    axes[-1, 1].set_xlabel("density")
    title = "One colour a chain"
    if len(shown) < len(names):
        title += f"; the {len(shown)} of {len(names):,} parameters with the lowest ESS"
    figure.suptitle(title, fontsize="medium")
    figure.savefig(path, dpi=110)
