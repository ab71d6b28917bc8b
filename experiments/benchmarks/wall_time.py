"""Seconds to 1,000 effective draws, beside NumPyro: `python -m experiments.benchmarks.wall_time`.

Each sampler starts in a fresh process. Its first run is cold, with imports and compilation; the
next ones are compiled. NumPyro is charged only for the share of its run that 1,000 effective draws
need, and `sample` for the whole call at least, diagnostics included.
"""

import argparse
import json
import subprocess
import sys
import time

import jax
import numpy as np

from experiments.benchmarks.measurements import SIX, markdown
from experiments.benchmarks.samplers import SAMPLERS
from experiments.posteriors.posterior import cost_of_1000

_CONTENDERS = ("gaul", "numpyro")


def _time(target: str, sampler: str, seeds: int) -> tuple[float, float]:
    """The seconds that only a cold run takes, and those to 1,000 effective draws once compiled."""
    posterior = SIX[target]()
    began = time.perf_counter()
    run_with = SAMPLERS[sampler](posterior)
    run_with(0)
    cold, seconds, scaled = time.perf_counter() - began, [], []
    for seed in range(seeds):
        began = time.perf_counter()
        run = run_with(seed)
        seconds.append(time.perf_counter() - began)
        counts = run.warmup_gradients, run.sampling_gradients
        share = cost_of_1000(run.draws, *counts) / sum(counts)
        scaled.append(seconds[-1] * (max(share, 1) if sampler == "gaul" else share))
    return cold - seconds[0], float(np.median(scaled))


def _in_fresh_process(target: str, sampler: str, seeds: int) -> tuple[float, float]:
    command = [sys.executable, "-m", __spec__.name, "--seeds", str(seeds), "--one", target, sampler]
    setup, compiled = json.loads(subprocess.check_output(command))
    return setup + compiled, compiled


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=SIX, default=list(SIX))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.one:
        print(json.dumps(_time(options.one[0], options.one[1], options.seeds)))
        return
    lines, ratios = [], []
    for target in options.targets:
        ours, theirs = (_in_fresh_process(target, name, options.seeds) for name in _CONTENDERS)
        cells = [
            (f"{a:.2f}", f"{b:.2f}", f"{b / a:.1f}") for a, b in zip(ours, theirs, strict=True)
        ]
        lines.append([target, *cells[0], *cells[1]])
        ratios.append(theirs[1] / ours[1])
    header = ["cold: ours", "NumPyro", "ratio", "compiled: ours", "NumPyro", "ratio"]
    print(markdown(["posterior", *header], lines))
    print(f"\nGeometric mean of the compiled ratios: {np.exp(np.mean(np.log(ratios))):.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
