"""Each experiment by name: how to run it, and how to draw its record."""

from matplotlib.figure import Figure

from experiments.paper import Record, figures
from experiments.paper.contest import run_contest
from experiments.paper.declarations import EXPERIMENTS
from experiments.paper.runner import run_experiment
from experiments.paper.scaling import run_scaling

_ADDED = {
    "scaling": (run_scaling, figures.draw_scaling),
    "contest": (run_contest, figures.draw_contest),
}
NAMES = [*EXPERIMENTS, *_ADDED]


def run(name: str, quick: bool) -> Record:
    return _ADDED[name][0](quick) if name in _ADDED else run_experiment(name, quick)


def draw(name: str, record: Record) -> Figure:
    return _ADDED[name][1](record) if name in _ADDED else figures.draw_experiment(name, record)
