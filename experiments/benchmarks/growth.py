"""How memory and time grow with the size of a run: `python -m experiments.benchmarks.growth`.

The Gaussian has sds from 1 to 100, in float32. The hierarchy is centred, in float64. Each size runs
in a fresh process, and its time is that of the whole call, compiling and diagnostics included.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from unittest import mock

import jax
import numpy as np

import gaul_jax as gj
from experiments.benchmarks.measurements import markdown
from experiments.posteriors.hierarchies import groups
from experiments.posteriors.synthetic import diagonal_gaussian
from gaul_jax.coordinates import learner

SIZES = {"gaussian": (1000, 10_000, 100_000), "hierarchy": (200, 1000, 5000)}
_DRAWS = {"gaussian": 200, "hierarchy": 1000}


def _measure(target: str, size: int) -> list[str]:
    warnings.simplefilter("ignore", gj.SamplingWarning)
    jax.config.update("jax_enable_x64", target == "hierarchy")
    posterior = groups(size, spread=0.1) if target == "hierarchy" else diagonal_gaussian(size)
    revise, learning = learner.revise, []

    def timed(*args: object) -> object:
        began = time.process_time()
        found = revise(*args)  # type: ignore[arg-type]
        learning.append(time.process_time() - began)
        return found

    began, start = time.process_time(), np.zeros(posterior.dim)
    with mock.patch.object(learner, "revise", timed):
        result = gj.sample(jax.random.key(0), posterior.logdensity, start, num_draws=_DRAWS[target])
    seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    sd = result.draws[..., : len(posterior.truth.sd)].std(axis=(0, 1))
    error = np.sqrt(np.mean((sd / posterior.truth.sd - 1) ** 2))
    counts = result.warmup_steps, result.steps_per_draw, len(result.warnings)
    figures = f"{peak / 1e9:.1f}", f"{seconds:.0f}", f"{max(learning, default=0):.1f}"
    return [*figures, *map(str, counts), f"{error:.1%}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    if one := parser.parse_args(arguments).one:
        print(json.dumps(_measure(one[0], int(one[1]))))
        return
    lines = []
    for target, size in ((name, size) for name in SIZES for size in SIZES[name]):
        command = [sys.executable, "-m", __spec__.name, "--one", target, str(size)]
        lines.append([target, f"{size:,}", *json.loads(subprocess.check_output(command))])
        print(*lines[-1], file=sys.stderr)
    header = ["peak GB", "CPU s", "longest fit, s", "warm-up steps", "steps a draw", "warnings"]
    print(markdown(["target", "size", *header, "rms error of sd"], lines))


if __name__ == "__main__":
    main()
