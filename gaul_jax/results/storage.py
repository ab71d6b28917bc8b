"""The saved file: a NumPy `.npz` archive with a JSON header. docs/saving.md has the format."""

import dataclasses
import json
import math
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix

from gaul_jax.adaptation import warmup
from gaul_jax.adaptation.chains import Settings
from gaul_jax.coordinates.blocks import MAX_LEVELS
from gaul_jax.coordinates.forms import FORMS
from gaul_jax.coordinates.maps import MAX_ROTATED, PARENTS, Coordinates, Levels, Rotation
from gaul_jax.core.arrays import on_host
from gaul_jax.core.points import Points
from gaul_jax.core.types import PyTree
from gaul_jax.engine.template import Template
from gaul_jax.kernels.metropolis import MetropolisState
from gaul_jax.kernels.splitting import GAULState
from gaul_jax.results import advice, migrations, structure
from gaul_jax.results.record import Draws, Earlier, Record, Tempering
from gaul_jax.results.variables import Variables

FORMAT, VERSION = "gaul-jax", 4
_LEAST_COUNTS = {
    "steps_per_draw": 1,
    "superchains": 1,
    "warmup_steps": 0,
    "warmup_gradients": 0,
    "sampling_gradients": 0,
}
_FIELDS = {"model_digest": str, "call": str, **dict.fromkeys(_LEAST_COUNTS, int)}
_FIELDS |= dict.fromkeys(
    ("metropolis", "is_settled", "is_tuned", "could_learn", "is_finished"), bool
)
_TEMPERING = {"log_evidence": float, "log_evidence_error": float, "round_trips": int}
# The axes of an array, or else of its group: chain, draw (n), dimension, rank, parent,
# term, form and member.
_AXES = {
    **{"draws": "cn", "draws/position": "cnd", "settings": "", "seed": "2"},
    **{"state": "cd", "state/slice": "c", "state/logdensity": "c", "state/has_momentum": "c"},
    **{"metric/sigma": "d", "metric/U": "dr", "metric/lam": "r"},
    **{"straight": "cd", "straight/logdensity": "c"},
    **{"levels": "d", "levels/depth": "", "levels/parents": "pd"},
    **{"levels/weights": "tfd", "levels/shape": "4d"},
    **{"rotation": "mm", "rotation/members": "m", "rotation/is_used": ""},
}
_FIXED_SIZES = {"2": 2, "4": 4, "f": FORMS, "p": PARENTS, "t": 1 + PARENTS}
_INDICES = ("order", "rank", "parents", "members")
_FLAGS = ("has_momentum", "is_logged", "is_used")
_COUNTS = ("divergences", "boundary_hits", "gradients", "retries", "num_integration_steps")
_DTYPES = {"seed": "uint32", **dict.fromkeys(_FLAGS, "bool")}
_DTYPES |= dict.fromkeys((*_COUNTS, *_INDICES, "depth", "number"), "int32")
_MAX_EXPANSION = 32  # of a file that someone has compressed; draws shrink by far less


def check_destination(path: str | os.PathLike) -> Path:
    """Fail before a long run, not after it."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: its folder is read-only")
    return target


def write(path: str | os.PathLike, record: Record, warnings: list[str] | None) -> None:
    """Atomically. `warnings` is None for a run that has not been judged."""
    target = check_destination(path)
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            dump(file, record, warnings)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def dump(file: IO[bytes], record: Record, warnings: list[str] | None) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        **{name: getattr(record, name) for name in _FIELDS},
        "warnings": warnings,
        "moved_chains": record.moved_chains,
        "adapter_seeds": record.adapter_seeds,
        "position": structure.encode(record.template),
    }
    settings = record.settings._asdict()
    groups = {
        "draws": record.draws._asdict(),
        "state": record.state._asdict(),
        "straight": record.straight._asdict() if record.straight else {},
        "metric": settings.pop("inverse_mass_matrix")._asdict(),
        **_map_groups(settings.pop("noncentring")),
        "settings": settings,
        "warm_up": dict(enumerate(record.warm_up)),
    }
    if record.tempering:
        header["tempering"] = record.tempering._asdict()
    if record.earlier:
        header["earlier"] = record.earlier._asdict()
    if record.variables:
        header["model"] = entry = record.variables._asdict()
        for key in ("values", "observed"):  # by number, since a name may be any text
            groups[key], entry[key] = dict(enumerate(entry[key].values())), list(entry[key])
    arrays = {f"{group}/{name}": x for group, each in groups.items() for name, x in each.items()}
    arrays["seed"] = record.seed
    arrays["header"] = np.array(json.dumps({**header, "checksum": _checksum(header, arrays)}))
    np.savez(file, **arrays)


def _map_groups(mapping: Coordinates | None) -> dict[str, dict[str, np.ndarray]]:
    if mapping is None:
        return {}
    levels, rotation = mapping
    return {"levels": levels._asdict(), "rotation": rotation._asdict() if rotation.is_used else {}}


def _checksum(header: dict[str, Any], arrays: dict[str, Any]) -> int:
    """The archive's own checksums cannot tell that sound arrays have changed places."""
    total = zlib.crc32(json.dumps(header, sort_keys=True).encode())
    # An empty array can declare any number of rows.
    for name in sorted(name for name, x in arrays.items() if x.nbytes):
        for row in np.atleast_2d(arrays[name]):  # so that the draws are not copied whole
            total = zlib.crc32(row.tobytes(), total)
    return total


def read(path: str | os.PathLike, like: PyTree) -> tuple[Record, list[str] | None]:
    with open(path, "rb") as file:
        return parse(file, str(path), like)


def parse(file: IO[bytes], path: str, like: PyTree = None) -> tuple[Record, list[str] | None]:
    try:
        header, arrays = _contents(file)
        record = _record(header, arrays) if arrays else None
    except MemoryError:
        raise
    except Exception as error:  # the parsers of zip, npy and JSON raise a dozen kinds
        raise ValueError(f"{path} is cut off (truncated) or corrupt: {error}") from error
    if isinstance(version := header.get("version"), int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer gaul-jax; this one reads up to "
            f"version {VERSION}. Upgrade gaul-jax."
        )
    if record is None:
        raise ValueError(f"{path} is not a file saved by gaul-jax")
    if like is not None:
        record = dataclasses.replace(record, template=structure.shaped_like(record.template, like))
    return record, header["warnings"]


def is_start_of(path: Path, record: Record) -> bool:
    """Whether the file holds the first draws of this run, and so nothing that the run lacks."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = "seed.npy", "draws/logdensity.npy", "header.npy"
            seed, levels, header = (_array(archive, archive.getinfo(name)) for name in names)
        if not levels.size:  # a warm-up, with no draws to know it by
            return json.loads(str(header))["call"] == record.call
        ours = record.draws.logdensity[:, : levels.shape[1]]
    except Exception:  # as in `read`
        return False
    return np.array_equal(seed, record.seed) and np.array_equal(levels, ours, equal_nan=True)


def _contents(file: IO[bytes]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, unless the file is foreign; and the arrays, if its version is known."""
    if not b"PK\x03\x04".startswith(file.read(4)):
        return {}, {}
    with zipfile.ZipFile(file) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
        if "header" not in members:
            return {}, {}
        declared = sum(member.file_size for member in members.values())
        if declared > _MAX_EXPANSION * file.seek(0, os.SEEK_END):
            raise ValueError(f"it declares {declared:,} bytes, far more than it holds")
        text = str(_array(archive, members.pop("header")))
        header = json.loads(text) if text.startswith("{") else {}
        if header.get("format") != FORMAT:
            return {}, {}
        is_known = header["version"] in range(1, VERSION + 1)
        return header, {name: _array(archive, each) for name, each in members.items() if is_known}


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """NumPy would allocate whatever the member's own header declares."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is not stored as NumPy stores it")
    with archive.open(member) as stream:
        np.lib.format.read_magic(stream)
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} does not hold the shape it declares, {shape}")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def _record(saved: dict[str, Any], stored: dict[str, np.ndarray]) -> Record:
    header, arrays = migrations.upgraded(saved, stored)
    template = structure.decode(header["position"])
    sizes = {"d": template.dim, "m": min(template.dim, MAX_ROTATED), **_FIXED_SIZES}

    def checked(name: str) -> np.ndarray:
        array, (prefix, _, field) = arrays[name], name.rpartition("/")
        axes = _AXES[name if name in _AXES else prefix]
        shape = tuple(map(sizes.setdefault, axes, array.shape))
        dtypes = [_DTYPES[field]] if field in _DTYPES else ["float32", "float64"]
        if array.shape != shape or array.ndim != len(axes) or array.dtype not in dtypes:
            raise ValueError(f"{name}, {array.dtype} of shape {array.shape}, does not fit the rest")
        if field in _INDICES and not ((array >= 0) & (array < template.dim)).all():
            raise ValueError(f"{name} points outside the position")
        return array

    def group(kind: Any, prefix: str, **known: Any) -> Any:
        read = {name: checked(f"{prefix}/{name}") for name in kind._fields if name not in known}
        return kind(**read, **known)

    def has(*prefixes: str) -> bool:
        return any(name.partition("/")[0] in prefixes for name in arrays)

    mapping = straight = None
    if has("levels", "rotation", "straight"):
        levels, straight = group(Levels, "levels"), group(Points, "straight")
        rotation = group(Rotation, "rotation") if has("rotation") else _no_rotation(template)
        _check_map(mapping := Coordinates(levels, rotation))
    known = {
        "inverse_mass_matrix": group(LowRankInverseMassMatrix, "metric"),
        "noncentring": mapping,
    }
    record = Record(
        template=template,
        seed=checked("seed"),
        settings=group(Settings, "settings", **known),
        state=group(MetropolisState if header["metropolis"] else GAULState, "state"),
        draws=group(Draws, "draws"),
        straight=straight,
        moved_chains=tuple(map(int, header["moved_chains"])),
        adapter_seeds=tuple(map(int, header.get("adapter_seeds", ()))),
        warm_up=tuple(x for name, x in arrays.items() if name.startswith("warm_up/")),
        **{name: header[name] for name in _FIELDS},
    )
    _check_header(header)
    if "tempering" in header:
        entries = (kind(header["tempering"][name]) for name, kind in _TEMPERING.items())
        record = dataclasses.replace(record, tempering=Tempering(*entries))
    if "earlier" in header:
        record = dataclasses.replace(record, earlier=_earlier(header["earlier"], record))
    if "model" in header:
        record = dataclasses.replace(record, variables=_variables(header["model"], arrays, record))
    if 0 in (record.num_chains, template.dim):
        raise ValueError("it holds no position")
    if (checksum := saved.pop("checksum", None)) not in (None, _checksum(saved, stored)):
        raise ValueError(f"its contents do not have their checksum, {checksum}")
    return record


def _no_rotation(template: Template) -> Rotation:
    with on_host():
        return warmup.typed(Rotation.none(template.dim), template.dtype)


def _check_map(mapping: Coordinates) -> None:
    """JAX applies it with no checks of bounds. Its shapes and indices are known to be in range."""
    (levels, rotation), places = mapping, np.arange(mapping.dim)
    depth, number, parents = int(levels.depth), levels.number, levels.parents
    if not np.array_equal(levels.rank[levels.order], places):
        raise ValueError("levels/order and levels/rank are not inverse permutations")
    if not 0 < depth <= MAX_LEVELS:
        raise ValueError(f"it declares {depth} levels, and a map has 1 to {MAX_LEVELS}")
    if not np.array_equal(np.unique(number), np.arange(depth)) or (np.diff(number) < 0).any():
        raise ValueError(f"levels/number does not go through its {depth} levels in order")
    if not ((parents == places) | (number[parents] < number)).all():
        raise ValueError("levels/parents has a parent that is not in an earlier level")
    if len(np.unique(rotation.members)) < len(rotation.members):
        raise ValueError("rotation/members repeats a coordinate")


def _earlier(entry: dict[str, Any], record: Record) -> Earlier:
    count, stride, _ = earlier = Earlier(**entry)
    is_typed = tuple(map(type, earlier)) == (int, int, float)
    if not (is_typed and record.is_tuned and 0 <= count <= record.num_draws and stride > 0):
        raise ValueError(f"its earlier draws, {entry}, do not fit the rest")
    return earlier


def _variables(entry: dict[str, Any], arrays: dict[str, np.ndarray], record: Record) -> Variables:
    values, observed = (
        {str(name): arrays[f"{key}/{i}"] for i, name in enumerate(entry[key])}
        for key in ("values", "observed")
    )
    if entry["library"] is None or entry["library"] not in advice.BY_LIBRARY:
        raise ValueError(f"its model is of an unknown library, {entry['library']!r}")
    if missing := [leaf.name for leaf in record.template.leaves if leaf.name not in values]:
        raise ValueError(f"it has no values for {missing}")
    for name, x in values.items():
        if x.shape[:2] != record.draws.logdensity.shape or x.dtype.kind not in "biufc":
            raise ValueError(f"{name}, {x.dtype} of shape {x.shape}, does not fit the rest")
    dims = {name: [axis and str(axis) for axis in axes] for name, axes in entry["dims"].items()}
    return Variables(entry["library"], values, observed, dims)


def _check_header(header: dict[str, Any]) -> None:
    for name, kind in _FIELDS.items():
        if type(header[name]) is not kind or (kind is int and header[name] < _LEAST_COUNTS[name]):
            raise ValueError(f"its {name} is {header[name]!r}")
    if header["warnings"] not in (None, [str(text) for text in header["warnings"] or ()]):
        raise ValueError("its warnings are not a list of texts")
