"""Gradient-adjusted underdamped Langevin (GAUL) sampling in JAX."""

import importlib
from typing import TYPE_CHECKING

import jax

from gaul_jax import measures, targets, theory
from gaul_jax.core import forks

# These need BlackJAX, whose import starts JAX's back end. After that a process cannot fork or
# choose its devices, so each is imported at its first use.
_MODULES = {
    "Result": "results.result",
    "SamplingWarning": "results.verdict",
    "Summary": "results.summary",
    "gaul": "kernels.splitting",
    "gaul_euler": "kernels.euler",
    "gaul_metropolis": "kernels.metropolis",
    "load": "results.result",
    "optim": "optim",
    "resume": "sampling.sample",
    "run": "ensemble.run",
    "sample": "sampling.sample",
    "sample_pure": "sampling.pure",
    "sggaul": "kernels.minibatch",
    "temper": "tempering.temper",
    "ula": "kernels.overdamped",
    "warmup": "sampling.warmup",
}

if TYPE_CHECKING:
    from gaul_jax import optim
    from gaul_jax.ensemble.run import run
    from gaul_jax.kernels.euler import gaul_euler
    from gaul_jax.kernels.metropolis import gaul_metropolis
    from gaul_jax.kernels.minibatch import sggaul
    from gaul_jax.kernels.overdamped import ula
    from gaul_jax.kernels.splitting import gaul
    from gaul_jax.results.result import Result, load
    from gaul_jax.results.summary import Summary
    from gaul_jax.results.verdict import SamplingWarning
    from gaul_jax.sampling.pure import sample_pure
    from gaul_jax.sampling.sample import resume, sample
    from gaul_jax.sampling.warmup import warmup
    from gaul_jax.tempering.temper import temper
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with jax.core.eval_context():  # under `jit`, arrays made on import would be leaked tracers
            module = importlib.import_module(f"{__name__}.{_MODULES[name]}")
        return globals().setdefault(name, getattr(module, name, module))

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULES})


forks.watch()

__all__ = [
    "Result",
    "SamplingWarning",
    "Summary",
    "gaul",
    "gaul_euler",
    "gaul_metropolis",
    "load",
    "measures",
    "optim",
    "resume",
    "run",
    "sample",
    "sample_pure",
    "sggaul",
    "targets",
    "temper",
    "theory",
    "ula",
    "warmup",
]
