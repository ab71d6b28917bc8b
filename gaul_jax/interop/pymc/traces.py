"""A run as what `pm.sample` returns: tried before the run, and never at the cost of its draws."""

import time
from collections.abc import Iterable
from typing import Any

import arviz_base  # the whole of ArviZ takes a second to import, and PyMC does without it
import numpy as np
from pymc import Model
from pymc.backends import arviz as labels
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pytensor.graph import Variable

from gaul_jax.engine.template import Template
from gaul_jax.interop.pymc import graphs, runs
from gaul_jax.results import export
from gaul_jax.results.record import Record
from gaul_jax.results.variables import Adapter, ForEachDraw, Named

Groups = dict[str, Named]


class Conversion:
    """Made before a run, so that it raises whatever error can be known then.

    `options` are the `idata_kwargs` of a `DataTree`. None asks for a `MultiTrace`.
    """

    def __init__(
        self,
        model: Model,
        adapted: Adapter,
        kept: list[str],
        options: dict[str, Any] | None,
        chains: int,
        draws: int,
    ) -> None:
        self._model, self._kept, self._options = model, kept, options
        like, template = adapted.like, Template.of(adapted.like)
        derived = graphs.variables(model, [name for name in kept if name not in like])
        outputs = {"posterior": derived} | (_pointwise(model, options) if options else {})
        self._further = {
            group: ForEachDraw(graphs.named(model, each, like), template)
            for group, each in outputs.items()
            if each
        }
        for each in self._further.values():
            each.check_memory(chains, draws)
        if options:
            coords, dims = labels.coords_and_dims_for_inferencedata(model)
            coords = {axis: _plain(values) for axis, values in coords.items()}
            self._labels = (
                coords | dict(options["coords"] or {}),
                dims | dict(options["dims"] or {}),
            )
            self._data = {
                "observed_data": labels.find_observations(model),
                "constant_data": labels.find_constants(model),
            }
            # These programs are kept, so they compile now in place of later.
            draw = template.flatten(like).reshape(1, 1, -1)
            found = {group: each(draw) for group, each in self._further.items()}
            free = ForEachDraw(adapted.values_fn, template)(draw)
            self._try_labels(self._groups(free, found) | self._data)
        self._began = time.perf_counter()

    def __call__(self, record: Record, notes: list[str]) -> Any:
        """The trace, or as much of it as can be made. `notes` gains a line for each failure."""
        assert record.variables
        seconds = time.perf_counter() - self._began
        groups = self._groups(record.variables.values, self._computed(record, notes))
        try:
            if self._options:
                return _data_tree(record, seconds, groups | self._data, *self._labels)
            return _multi_trace(self._model, record, groups["posterior"], seconds)
        except (Exception, KeyboardInterrupt) as error:
            notes.append(_note(error, "it is a DataTree without the model's labels and data"))
        try:
            return _data_tree(record, seconds, groups, {}, {})
        except (Exception, KeyboardInterrupt) as error:
            notes[-1] = _note(error, "it is a dict of groups, each a dict of arrays by chain")
        return groups | {"sample_stats": export.statistics(record)}

    def _computed(self, record: Record, notes: list[str]) -> Groups:
        found: Groups = {}
        for group, each in self._further.items():
            try:
                found[group] = each(record.draws.position)
            except KeyboardInterrupt as error:
                notes.append(_note(error, _lacking(k for k in self._further if k not in found)))
                break
            except Exception as error:
                notes.append(_note(error, _lacking([group])))
        return found

    def _groups(self, free: Named, found: Groups) -> Groups:
        """If a kept variable is missing, all the free ones stay, from which it can be computed."""
        values = free | found.get("posterior", {})
        kept = self._kept if values.keys() >= set(self._kept) else values
        return found | {"posterior": {name: values[name] for name in kept}}

    def _try_labels(self, groups: Groups) -> None:
        def failure(groups: Groups) -> Exception | None:
            try:
                data = export.labelled(groups, {}, *self._labels, arviz_base)
            except Exception as error:
                return error
            for group in groups.keys() & data:  # along a dim with no coords, xarray pads with NaN
                pairs = zip(groups[group].values(), data[group].data_vars.values(), strict=True)
                if short := [new.name for old, new in pairs if np.size(old) != new.size]:
                    return ValueError(f"{short} are shorter than others with the same dims")
            return None

        if error := failure(groups):
            unfit = [
                f"{name} in {group}"
                for group, each in groups.items()
                for name, x in each.items()
                if failure({group: {name: x}})
            ]
            raise ValueError(
                f"the dims and coords, of the model or of idata_kwargs, do not fit "
                f"{', '.join(unfit) or 'all the variables at once'}: {error}"
            ) from error


def _lacking(groups: Iterable[str]) -> str:
    return "it lacks " + " and ".join(
        "derived variables" if k == "posterior" else k for k in groups
    )


def _note(error: BaseException, outcome: str) -> str:
    # An error from a callback ends with its cause.
    cause = f"{type(error).__name__}: {error}".strip().splitlines()[-1].rstrip(":")
    return f"Making the trace was cut short ({cause}), so {outcome}. Every draw is kept."


def _pointwise(model: Model, options: dict[str, Any]) -> dict[str, dict[str, Variable]]:
    """The log-densities that `idata_kwargs` asks for, by group.

    PyMC's `compute_log_likelihood` would refuse any model that has an `initval`.
    """

    def terms(group: str, variables: list[Variable]) -> dict[str, Variable]:
        by_name, wanted = {str(variable.name): variable for variable in variables}, options[group]
        names = [wanted] if isinstance(wanted, str) else list(by_name if wanted is True else wanted)
        if unknown := [name for name in names if name not in by_name]:
            raise ValueError(f"{group} in idata_kwargs has {unknown}; it may have {list(by_name)}")
        logps = model.logp([by_name[name] for name in names], jacobian=False, sum=False)
        return dict(zip(names, logps, strict=True))

    groups = {"log_likelihood": model.observed_RVs, "log_prior": model.free_RVs}
    return {group: terms(group, each) for group, each in groups.items() if options[group] and each}


def _plain(values: np.ndarray) -> np.ndarray:
    """PyMC makes a table of a MultiIndex or of tuples, but an axis takes one label for each row."""
    return np.array([", ".join(map(str, row)) for row in values]) if np.ndim(values) > 1 else values


def _data_tree(record: Record, seconds: float, groups: Groups, coords: dict, dims: dict) -> Any:
    data = export.to_arviz(record, groups, coords, dims, arviz_base)
    data["posterior"].attrs["sampling_time"] = seconds
    if not record.tempering:
        drawn = {key: list(each) for key, each in groups.items() if not key.endswith("_data")}
        runs.attach(data, record, drawn)
    return data


def _multi_trace(model: Model, record: Record, values: Named, seconds: float) -> MultiTrace:
    stats = export.statistics(record)
    layout = {
        "vars": [variable for variable in model.unobserved_value_vars if variable.name in values],
        "fn": _no_more_draws,
        "var_shapes": {name: x.shape[2:] for name, x in values.items()},
        "var_dtypes": {name: x.dtype for name, x in values.items()},
    }
    chains = [NDArray(model=model, **layout) for _ in range(record.num_chains)]
    for index, chain in enumerate(chains):
        chain.setup(record.num_draws, index, [{name: x.dtype for name, x in stats.items()}])
        chain.samples = {name: x[index] for name, x in values.items()}
        chain._stats = [{name: x[index] for name, x in stats.items()}]
        chain.draw_idx = record.num_draws
    trace = MultiTrace(chains)
    trace.report._n_tune, trace.report._n_draws = record.warmup_steps, record.num_draws
    trace.report._t_sampling = seconds
    return trace


def _no_more_draws(*_: Any) -> None:
    """In place of the function that PyMC would compile, to record a draw."""
    raise ValueError("a trace from gaul_jax cannot be extended")
