"""A run as ArviZ data."""

import warnings
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from gaul_jax.core.extras import require
from gaul_jax.results.record import Record

_RESERVED = ("chain", "draw", "", ".", "..")  # ArviZ's axes, and what a DataTree reads as a path


def _renamed(ranks: dict[str, int], axes: Collection[str] = ()) -> dict[str, str]:
    """A slash becomes an underscore, and a name gains underscores until it is free."""
    renamed, taken = {}, {*_RESERVED, *axes}
    for old in sorted(ranks, key=len):  # an array before the axes that ArviZ names after it
        new = old.replace("/", "_")
        while new in taken or (new != old and new in ranks):
            new += "_"
        renamed[old] = new
        taken.update([new], (f"{new}_dim_{i}" for i in range(ranks[old])))
    return renamed


def statistics(record: Record) -> dict[str, np.ndarray]:
    """Under the names that ArviZ knows."""
    draws = record.draws
    return {
        "lp": draws.logdensity,
        "acceptance_rate": draws.acceptance_rate,
        "diverging": draws.divergences > 0,
        "n_steps": draws.gradients,
        "step_size": np.full(draws.logdensity.shape, record.step_sizes),
    }


def by_draw(record: Record, predictive: Mapping[str, Any]) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(x) for name, x in predictive.items()}
    leading = record.draws.logdensity.shape
    for name, x in arrays.items():
        if x.shape[:2] != leading:
            raise ValueError(
                f"posterior_predictive gives {name} the shape {x.shape}; it must begin with the "
                f"chains and draws, {leading}. NumPyro's Predictive does so with batch_ndims=2."
            )
    return arrays


def check_dims(groups: dict[str, dict[str, Any]], dims: dict) -> None:
    """ArviZ would pass over a misspelt name in silence."""
    known = sorted({name for each in groups.values() for name in each})
    if unknown := [name for name in dims if name not in known]:
        raise ValueError(f"dims has {unknown}; the variables are {known}")
    if bare := [name for name, axes in dims.items() if isinstance(axes, str)]:
        raise TypeError(f"dims must give each variable a list of names; {bare[0]} has a string")


def to_arviz(
    record: Record,
    groups: dict[str, dict[str, Any]],
    coords: dict,
    dims: dict,
    arviz: ModuleType | None = None,
) -> Any:
    """Add the sample statistics to `groups`. `coords` and `dims` are ArviZ's labels."""
    data = labelled(groups, statistics(record), coords, dims, arviz)
    for name in ("posterior", "sample_stats"):
        data[name].attrs.update(inference_library="gaul_jax", tuning_steps=record.warmup_steps)
        data[name].attrs.update(moved_chains=len(record.moved_chains))
        data[name].attrs.update(record.tempering._asdict() if record.tempering else {})
    return data


def labelled(
    groups: dict[str, dict[str, Any]],
    stats: dict[str, np.ndarray],
    coords: dict,
    dims: dict,
    arviz: ModuleType | None = None,
) -> Any:
    """The part of `to_arviz` that needs no run, so that labels can be tried before one."""
    arviz = arviz or require("arviz", extra="arviz")
    axes = _renamed({axis: 0 for each in (coords, *dims.values()) for axis in each if axis})
    groups = {key: each for key, each in groups.items() if each}
    ranks = {
        name: np.ndim(x) - (0 if key.endswith("_data") else 2)  # data have no chain and draw
        for key, each in groups.items()
        for name, x in each.items()
    }
    names = _renamed(ranks, axes.values())
    labels = {
        "coords": {axes[axis]: values for axis, values in coords.items()},
        "dims": {names[name]: list(map(axes.get, dims[name])) for name in dims.keys() & names},
    }
    groups = {key: {names[name]: x for name, x in each.items()} for key, each in groups.items()}
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes whenever there are more chains than draws.
        warnings.filterwarnings("ignore", ".*(More chains|chain dimension to be longer)")
        if int(arviz.__version__.split(".")[0]) >= 1:
            prior = groups.pop("log_prior", None)
            data = arviz.from_dict(groups, **labels)
            if prior:  # which lacks the axes of an event, as ArviZ expects only of a likelihood
                data["log_prior"] = arviz.dict_to_dataset(prior, skip_event_dims=True, **labels)
            data["sample_stats"] = arviz.dict_to_dataset(stats)  # which `dims` must not reach
        else:
            data = arviz.from_dict(**groups, sample_stats=stats, **labels)
    return data
