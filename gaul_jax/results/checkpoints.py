"""Saving a run as it goes. No failure to save ends the run, and no other run's file is lost."""

import contextlib
import os
import time

from gaul_jax.results import storage
from gaul_jax.results.record import Record

_SECONDS, _RATIO = 30.0, 10  # between saves; and saving takes at most a tenth of the time


class Checkpoint:
    """An unfinished run goes to a file beside `path`, if that holds anything but its own start."""

    def __init__(self, path: str | os.PathLike) -> None:
        self._path = storage.check_destination(path)
        self._spare = self._path.with_suffix(f".unfinished{self._path.suffix}")
        self._due, self._has_used_spare = 0.0, False

    def save_if_due(self, record: Record) -> None:
        if (began := time.monotonic()) >= self._due:
            self.save(record, None, is_finished=False)
            self._due = began + max(_SECONDS, _RATIO * (time.monotonic() - began))

    def save(self, record: Record, warnings: list[str] | None, *, is_finished: bool) -> list[str]:
        """What the user must be told, should this be the last save."""
        is_free = is_finished or not self._path.exists() or storage.is_start_of(self._path, record)
        target = self._path if is_free else self._spare
        try:
            storage.write(target, record, warnings)
        except (OSError, MemoryError) as error:
            return [
                f"Saving to {target} failed: {error}. The draws are in the result; write them "
                "somewhere else with result.save."
            ]
        if not is_free:
            self._has_used_spare = True
            return [f"This unfinished run is saved in {target}, and {self._path} is as it was."]
        if self._has_used_spare:
            with contextlib.suppress(OSError):
                self._spare.unlink()
        return []
