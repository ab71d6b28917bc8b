"""The run inside a trace, from which `resume` goes on: a saved file, as a group of bytes."""

import dataclasses
import io
import json
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from gaul_jax.core import tracing
from gaul_jax.results import storage
from gaul_jax.results.record import Record
from gaul_jax.results.result import load
from gaul_jax.sampling.sample import resumable

if TYPE_CHECKING:
    from xarray import DataTree

GROUP = "gaul_jax"


def _digest(trace: "DataTree", names: list[str]) -> str:
    """The shapes and the last draws, which any change to a whole variable would show in."""
    found = [trace["posterior"][name].to_numpy() for name in names if name in trace["posterior"]]
    return tracing.fingerprint([(x.shape, x[:, -1].astype(complex)) for x in found])


def attach(trace: "DataTree", record: Record, contents: dict[str, list[str]]) -> None:
    """`contents` has the model's names for the variables of each group that has draws."""
    storage.dump(file := io.BytesIO(), dataclasses.replace(record, variables=None), None)
    names = list(map(str, trace["posterior"].data_vars))
    about = {"contents": contents, "names": names, "digest": _digest(trace, names)}
    run = {"run": ("byte", np.frombuffer(file.getbuffer(), np.uint8))}
    trace[GROUP] = type(trace["posterior"].to_dataset())(run, attrs={"about": json.dumps(about)})


def read(source: Any) -> tuple[Record, dict[str, list[str]]]:
    """From a trace or a file's path: the run, and the `contents` if they are known."""
    if isinstance(source, str | os.PathLike):
        return resumable(load(source), ("pymc",)), {}
    if GROUP not in getattr(source, "children", ()):
        raise ValueError(
            f"resume needs a checkpoint's path, or a DataTree from sample with its {GROUP} group"
        )
    about = json.loads(source[GROUP].attrs["about"])
    if _digest(source, about["names"]) != about["digest"]:
        raise ValueError(
            "the posterior has been changed since it was sampled, as Bambi does, and new draws "
            "would not match it. Fit again with more draws; with checkpoint=, that only adds them."
        )
    file = io.BytesIO(source[GROUP]["run"].to_numpy().tobytes())
    return storage.parse(file, "the run in this trace")[0], about["contents"]
