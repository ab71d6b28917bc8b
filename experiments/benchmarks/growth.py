"""How memory and time grow with the size of a run: `python -m experiments.benchmarks.growth`.

The target is a Gaussian with sds from 1 to 100, in float32. Each size runs in a fresh process.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import gaul_jax as gj
from experiments.benchmarks.measurements import markdown
from experiments.posteriors.synthetic import diagonal_gaussian

SIZES = [(4, 200, 1000), (4, 2000, 1000), (40, 200, 1000), (4, 200, 10_000)]


def _measure(chains: int, draws: int, dim: int) -> list[str]:
    warnings.simplefilter("ignore", gj.SamplingWarning)
    posterior, key = diagonal_gaussian(dim), jax.random.key(0)
    first = gj.sample(key, posterior.logdensity, np.zeros(dim), num_chains=chains, num_draws=1)
    began = time.process_time()
    result = gj.resume(first, posterior.logdensity, draws - 1)
    step = (time.process_time() - began) / ((draws - 1) * result.steps_per_draw)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    error = np.sqrt(np.mean((result.draws.std(axis=(0, 1)) / posterior.truth.sd - 1) ** 2))
    counts = result.warmup_steps, result.steps_per_draw
    return [f"{peak / 1e9:.2f}", f"{step * 1e3:.2f}", *map(str, counts), f"{error:.1%}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=3, type=int, help=argparse.SUPPRESS)
    if size := parser.parse_args(arguments).one:
        print(json.dumps(_measure(*size)))
        return
    lines = []
    for size in SIZES:
        command = [sys.executable, "-m", __spec__.name, "--one", *map(str, size)]
        lines.append([*(f"{n:,}" for n in size), *json.loads(subprocess.check_output(command))])
    header = ["peak GB", "CPU ms a step", "warm-up steps", "steps a draw", "rms error of sd"]
    print(markdown(["chains", "draws", "dimension", *header], lines))


if __name__ == "__main__":
    main()
