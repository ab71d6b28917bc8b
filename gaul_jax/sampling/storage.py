"""The saved file: a NumPy `.npz` archive with a JSON header. docs/saving.md has the format."""

import dataclasses
import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix

from gaul_jax.adaptation.chains import Settings
from gaul_jax.core.noncentring import Noncentring
from gaul_jax.core.types import PyTree
from gaul_jax.kernels.metropolis import MetropolisState
from gaul_jax.kernels.splitting import GAULState
from gaul_jax.sampling import structure
from gaul_jax.sampling.record import Draws, Record

FORMAT, VERSION = "gaul-jax", 2
_HEADER_FIELDS = {
    "metropolis": bool,
    "model_digest": str,
    "steps_per_draw": int,
    "warmup_steps": int,
    "is_settled": bool,
    "superchains": int,
    "warmup_gradients": int,
    "sampling_gradients": int,
}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, OSError)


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
    """`warnings` is None for a run that has not been judged."""
    target = check_destination(path)
    header = {
        "format": FORMAT,
        "version": VERSION,
        **{name: getattr(record, name) for name in _HEADER_FIELDS},
        "warnings": warnings,
        "position": structure.encode(record.template),
    }
    settings = record.settings._asdict()
    noncentring = settings.pop("noncentring")
    groups = {
        "draws": record.draws._asdict(),
        "state": record.state._asdict(),
        "metric": settings.pop("inverse_mass_matrix")._asdict(),
        "noncentring": noncentring._asdict() if noncentring else {},
        "settings": settings,
    }
    arrays = {f"{group}/{name}": x for group, each in groups.items() for name, x in each.items()}
    arrays.update(header=np.array(json.dumps(header)), seed=record.seed)
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike, like: PyTree) -> tuple[Record, list[str] | None]:
    foreign = ValueError(f"{path} is not a file saved by gaul-jax")
    with open(path, "rb") as file:
        signature = file.read(4)
        if not b"PK\x03\x04".startswith(signature):
            raise foreign
        file.seek(0)
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = _header(archive)
                version = header.get("version") if header.get("format") == FORMAT else None
                record = _record(archive, header) if version in (1, VERSION) else None
        except _DAMAGE as error:
            raise ValueError(f"{path} is cut off (truncated) or corrupt: {error}") from error
    if record is None and isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer gaul-jax; this one reads up to "
            f"version {VERSION}. Upgrade gaul-jax."
        )
    if record is None:
        raise foreign
    if like is not None:
        record = dataclasses.replace(record, template=structure.shaped_like(record.template, like))
    return record, header.get("warnings")


def _header(archive: Any) -> dict[str, Any]:
    try:
        header = json.loads(str(archive["header"]))
    except (KeyError, ValueError):
        return {}
    return header if isinstance(header, dict) else {}


def _record(archive: Any, header: dict[str, Any]) -> Record:
    def group(kind: Any, prefix: str, **known: Any) -> Any:
        stored = {name: archive[f"{prefix}/{name}"] for name in kind._fields if name not in known}
        return kind(**stored, **known)

    is_noncentred = any(name.startswith("noncentring/") for name in archive)
    known = {
        "inverse_mass_matrix": group(LowRankInverseMassMatrix, "metric"),
        "noncentring": group(Noncentring, "noncentring") if is_noncentred else None,
    }
    if header["version"] == 1:  # every proposal was a single step
        known["num_integration_steps"] = np.array(1, np.int32)
    record = Record(
        template=structure.decode(header["position"]),
        seed=archive["seed"],
        settings=group(Settings, "settings", **known),
        state=group(MetropolisState if header["metropolis"] else GAULState, "state"),
        draws=group(Draws, "draws"),
        **{name: kind(header[name]) for name, kind in _HEADER_FIELDS.items()},
    )
    chains, count, dim = record.draws.position.shape
    fits = dim == record.template.dim and record.state.position.shape == (chains, dim)
    if not (fits and all(array.shape[:2] == (chains, count) for array in record.draws)):
        raise ValueError("its arrays do not fit together")
    return record
