"""Saving a run as it goes. No failure to save ends the run, and no other run's file is lost."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator

from gaul_jax.results import storage
from gaul_jax.results.record import Record

_SECONDS, _RATIO = 30.0, 10  # between saves of draws; and saving takes at most a tenth of the time
_IN_WARM_UP = (
    "This run was saved in warm-up, and has no draws. Make the same call again to go on with it."
)


class Checkpoint:
    """An unfinished run goes to a file beside `path`, if that holds anything but its own start."""

    def __init__(self, path: str | os.PathLike) -> None:
        self._path = storage.check_destination(path)
        self._spare = self._path.with_suffix(f".unfinished{self._path.suffix}")
        self._window_due = self._draws_due = 0.0

    def saved(self) -> Iterator[Record]:
        """The runs in the spare file and in the main one."""
        for path in self._spare, self._path:
            with contextlib.suppress(OSError, ValueError):
                yield storage.read(path, None)[0]

    def save_window(self, record: Callable[[], Record], *, is_last: bool = False) -> None:
        if (began := time.monotonic()) >= self._window_due or is_last:
            self.save(record(), [_IN_WARM_UP])
            self._window_due = began + _RATIO * (time.monotonic() - began)

    def save_if_due(self, record: Record) -> None:
        if (began := time.monotonic()) >= self._draws_due:
            self.save(record, None)
            self._draws_due = began + max(_SECONDS, _RATIO * (time.monotonic() - began))

    def save(self, record: Record, warnings: list[str] | None) -> list[str]:
        """What the user must be told, should this be the last save."""
        is_free = (
            record.is_finished or not self._path.exists() or storage.is_start_of(self._path, record)
        )
        target = self._path if is_free else self._spare
        try:
            storage.write(target, record, warnings)
        except (OSError, MemoryError) as error:
            return [
                f"Saving to {target} failed: {error}. The draws are in the result; write them "
                "somewhere else with result.save."
            ]
        if not is_free:
            return [f"This unfinished run is saved in {target}, and {self._path} is as it was."]
        if storage.is_start_of(self._spare, record):
            with contextlib.suppress(OSError):
                self._spare.unlink()
        return []
