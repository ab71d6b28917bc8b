"""A BridgeStan model as functions of its unconstrained parameters."""

import collections
import contextlib
import functools
import json
import os
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from gaul_jax.core import external, positions, tracing
from gaul_jax.core.checks import check_unmasked
from gaul_jax.core.extras import require
from gaul_jax.results.variables import Adapter, Named

if TYPE_CHECKING:
    from bridgestan import StanModel

Program: TypeAlias = "str | os.PathLike | StanModel"
Data: TypeAlias = Mapping[str, Any] | str | os.PathLike | None
Flat: TypeAlias = Float[np.ndarray, " column"]

_INDEX = re.compile(r"\.(\d+)")
# Comments and strings are matched so as to be passed over.
_LAST_BLOCK = re.compile(r'//.*|/\*[\s\S]*?\*/|"[^"]*"|\b(generated\s+quantities)\b')


def _as_json(data: Data) -> dict[str, Any]:
    """Stan's JSON has numbers that are not finite as strings."""
    if isinstance(data, str | os.PathLike):
        try:
            return json.loads(Path(data).read_bytes(), parse_constant=str)
        except ValueError as error:
            raise ValueError(f"{data} is not JSON: {error}") from None
    if not isinstance(data, Mapping | None):
        raise TypeError(f"data must be a dict or a JSON file's path; got {type(data).__name__}")
    for name, value in (data := dict(data or {})).items():
        check_unmasked(f"data[{name!r}]", value)
    text = require("stanio", extra="stan").dump_stan_json(jax.device_get(data))
    return json.loads(text, parse_constant=str)


def _columns(names: list[str]) -> dict[str, Int[np.ndarray, "..."]]:
    """The column of each entry of each variable, from names such as `beta.2.1`."""
    entries: dict[str, dict[tuple[int, ...], int]] = collections.defaultdict(dict)
    for column, name in enumerate(names):
        entries[_INDEX.sub("", name)][tuple(int(i) - 1 for i in _INDEX.findall(name))] = column
    return {
        name: np.reshape([each[at] for at in sorted(each)], [i + 1 for i in max(each)])
        for name, each in entries.items()
    }


class Stan:
    """A position has a vector for each parameter, or a scalar, in the order of the program.

    Attributes:
        rejection: Stan's words for the last point that it refused.
    """

    def __init__(self, program: Program, data: Data) -> None:
        self._text = ""
        if isinstance(program, str | os.PathLike):
            if not os.path.isfile(program):
                raise FileNotFoundError(f"no such Stan file: {str(program)[:200]!r}")
            self._text = Path(program).read_text("utf-8-sig", errors="replace")
            build = require("stanli", extra="stan").bridgestan_model
            inputs = {"data": _as_json(data), "include_paths": Path(program).parent}
            self._build = functools.partial(build, **inputs)
            try:
                program = self._build(stan_code=self._text)
            except RuntimeError as error:
                raise ValueError(str(error).replace("'string'", repr(str(program)))) from None
        elif not hasattr(program, "log_density_gradient"):
            kind = type(program).__name__
            raise TypeError(f"program must be a .stan file or a BridgeStan model; got {kind}")
        elif data is not None:
            raise ValueError("a BridgeStan model holds its data already; leave data=None")
        self._model: Any = program  # BridgeStan's own annotations allow a pointer for every array
        model = self._model
        if not model.param_unc_num():
            raise ValueError("the Stan program has no parameter to sample")
        self._is_reentrant = "STAN_THREADS=true" in model.model_info()
        self._free = _columns(model.param_names())
        self._all = _columns(model.param_names(include_tp=True, include_gq=True))
        self._count = model.param_num(include_tp=True, include_gq=True)
        self.like = collections.OrderedDict(
            (name, np.zeros(at.size if at.ndim else ()))
            for name, at in _columns(model.param_unc_names()).items()
        )
        self.rejection, self._notes = "", list[str]()

    def adapter(self) -> Adapter:
        model, flat = self._model, np.zeros(self._model.param_unc_num())
        options = {"is_reentrant": self._is_reentrant}
        density = external.logdensity(self._value_and_grad, flat, np.float64, **options)
        constrain = external.function(self._constrained, np.zeros(self._count))

        def values(position: Named) -> Named:
            row = constrain(positions.flatten(position))
            return collections.OrderedDict((name, row[at]) for name, at in self._all.items())

        # The data of a model from stanli hold its program too.
        library = Path(model.lib_path).stat()
        source = tracing.fingerprint([model.data, model.seed, library.st_size, library.st_mtime])
        functions = lambda z: density(positions.flatten(z)), values, None
        return Adapter("stan", self.like, *functions, {}, {}, source, notes=self._notes)

    def _value_and_grad(self, x: Flat) -> tuple[float, Flat]:
        try:
            return self._model.log_density_gradient(x)
        except RuntimeError as error:
            self.rejection = str(error).strip()
            return -np.inf, np.full_like(x, np.nan)

    def _constrained(self, x: Flat) -> Flat:
        """A draw seeds its own generated quantities, so that a resumed run repeats them."""
        model, rng = self._model, self._model.new_rng(zlib.crc32(x.tobytes()))
        try:
            return model.param_constrain(x, include_tp=True, include_gq=True, rng=rng)
        except RuntimeError as error:
            self._notes[:] = [f"Some values are NaN, as Stan refused to generate them: {error}"]
        row = np.full(self._count, np.nan)
        with contextlib.suppress(RuntimeError):
            known = self._bare.param_constrain(x, include_tp=True)
            row[: len(known)] = known
        return row

    @functools.cached_property
    def _bare(self) -> Any:
        """Without the generated quantities, which stanli runs even where none are asked for."""
        end = next((m.start() for m in _LAST_BLOCK.finditer(self._text) if m[1]), None)
        return self._model if end is None else self._build(stan_code=self._text[:end])

    def position(self, values: Named) -> Named:
        """From constrained values for any of the parameters. The others start at zero."""
        flat = self._bare.param_constrain(np.zeros(self._model.param_unc_num()))
        for name, value in values.items():
            if name not in self._free:
                raise ValueError(f"initial_position has {name}; the parameters are {[*self._free]}")
            if np.shape(value) not in ((), shape := self._free[name].shape):
                raise ValueError(
                    f"initial_position gives {name} the shape {np.shape(value)}; it has {shape}"
                )
            flat[self._free[name]] = value
        try:
            return positions.unflatten(self._model.param_unconstrain(flat), self.like)
        except RuntimeError as error:
            raise ValueError(f"initial_position is not valid: {error}") from None
