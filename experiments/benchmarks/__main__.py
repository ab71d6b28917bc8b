"""Measure every figure of the manual: `python -m experiments.benchmarks`.

Each job is a fresh process on one core. Rows are saved as they come, and the same command goes on
from them. With `--publish` they then replace the committed rows, and the manual's tables and plots.
"""

import argparse
import json
import os
import queue
import shutil
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gaul_jax as gj
from experiments.benchmarks import report, rows
from experiments.benchmarks.rows import Row

_LIMIT = 1800  # seconds for a job


def _run(jobs: list[tuple[str, Row]], out: Path, workers: int) -> None:
    can_pin, saving = hasattr(os, "sched_setaffinity"), threading.Lock()
    usable = (sorted(os.sched_getaffinity(0)) if can_pin else range(workers))[:workers]
    cores: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in usable:
        cores.put(core)

    def work(part: str, job: Row) -> None:
        core, command = cores.get(), [sys.executable, "-m", __package__, "--one"]
        try:
            if can_pin:
                os.sched_setaffinity(0, {core})  # of this thread, and so of its child
            output = subprocess.check_output([*command, json.dumps([part, job])], timeout=_LIMIT)
        finally:
            cores.put(core)
        with saving:
            rows.append(out, part, job | json.loads(output.splitlines()[-1]))
            print(part, *job.values(), file=sys.stderr)

    with ThreadPoolExecutor(len(usable)) as pool:
        started = [pool.submit(work, *each) for each in jobs]
    for each in started:  # a failure is raised only once the other jobs are done
        each.result()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=report.PARTS, default=list(report.PARTS))
    parser.add_argument("--seeds", type=int, default=2, help="on the large and the small models")
    parser.add_argument("--workers", type=int, default=2, help="processes, each with a core")
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--publish", action="store_true")
    parser.add_argument("--one", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.one:
        warnings.simplefilter("ignore", gj.SamplingWarning)
        row = report.PARTS[options.one[0]].measure(**options.one[1])
        return print(json.dumps(row, default=lambda x: x.tolist()))
    if options.publish and set(options.parts) != set(report.PARTS):
        parser.error("--publish needs every part")
    try:
        rows.claim(options.out, rows.current_setting())
    except ValueError as error:
        parser.error(f"{error}. Give another --out.")
    jobs = [
        (part, job)
        for seed in range(options.seeds)
        for part in options.parts
        for job in report.PARTS[part].jobs(seed)
        if not rows.where(rows.read(options.out, part), **job)
    ]
    _run(jobs, options.out, options.workers)
    if options.publish:
        shutil.copytree(options.out, rows.COMMITTED, dirs_exist_ok=True)
    report.main([] if options.publish else [str(options.out)])


if __name__ == "__main__":
    main()
