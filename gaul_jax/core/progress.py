"""Progress bars."""

import sys
import threading
from typing import Any

import jax


def is_shown(progress: bool | None = None) -> bool:
    """By default, if a person is watching: in a terminal, or a notebook."""
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return bool(is_watched if progress is None else progress) and jax.process_index() == 0


def progress_bar(total: int | None, description: str, *, show: bool = True, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(total=total, desc=description, disable=not show, dynamic_ncols=True, **options)


class CallbackBar:
    """A bar that compiled code advances. It opens at the first report and closes when full."""

    def __init__(self, total: int, description: str) -> None:
        self._total, self._description = total, description
        self._bar: Any = None
        self._lock = threading.Lock()  # each device reports from its own thread

    def __call__(self, done: Any) -> None:
        with self._lock:
            if self._bar is None:
                layout = "{l_bar}{bar}| [{elapsed}<{remaining}]"
                self._bar = progress_bar(self._total, self._description, bar_format=layout)
            self._bar.update(int(done))
            if self._bar.n >= self._total:
                self._bar.close()
                self._bar = None
