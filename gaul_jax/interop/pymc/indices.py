"""Finding an index that is out of range. PyMC raises an error for it, but JAX clamps it."""

import contextlib
import warnings
from collections.abc import Collection, Sequence

import numpy as np
import pytensor
from pymc import Model, initial_point, pytensorf
from pytensor.compile.mode import FAST_COMPILE, Mode
from pytensor.graph import Variable
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from gaul_jax.interop.pymc import graphs
from gaul_jax.results.variables import Named

_AS_WRITTEN = Mode(FAST_COMPILE.linker, RewriteDatabaseQuery(include=[]))


def check(model: Model, position: Named, kept: Collection[str]) -> None:
    """Evaluate the terms of the density, and the variables that are `kept`, as PyMC would."""
    terms = [*model.basic_RVs, *model.potentials]
    outputs = graphs.variables(model, kept)
    outputs |= dict(zip((x.name for x in terms), model.logp(terms, sum=False), strict=True))
    names = [name for name in model.named_vars if name in outputs]  # each after those it uses
    frozen = graphs.frozen([outputs[name] for name in names])
    point = {value: position[model.values_to_rvs[value].name] for value in model.value_vars}
    with model, contextlib.suppress(Exception):
        return _evaluate(frozen, point, _AS_WRITTEN)
    with model:
        _blame(dict(zip(names, frozen, strict=True)), point)


def check_initial_point(model: Model) -> None:
    """For when that point, which `check` needs, cannot itself be computed."""
    starts = initial_point.make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
    )
    names = [variable.name for variable in model.free_RVs]
    _blame(dict(zip(names, pytensorf.replace_rng_nodes(starts), strict=True)), {})


def _blame(outputs: dict[str, Variable], point: dict[Variable, np.ndarray]) -> None:
    """With PyTensor's basic rewrites, which drop an index whose result is never used."""
    for name, output in outputs.items():
        try:
            _evaluate([output], point, FAST_COMPILE)
        except IndexError as error:
            raise IndexError(
                f"{name} has an index that does not fit: {str(error).splitlines()[0]}. "
                "Indices count from 0."
            ) from error
        except Exception:  # such as an operation that JAX has, and Python has not
            continue


def _evaluate(outputs: Sequence[Variable], point: dict[Variable, np.ndarray], mode: Mode) -> None:
    """In Python alone, inner graphs and constants too: C or Numba would compile for seconds."""
    in_python = pytensor.config.change_flags(cxx="", mode="FAST_COMPILE")
    with in_python, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        pytensorf.compile(list(point), outputs, mode=mode, on_unused_input="ignore")(
            *point.values()
        )
