"""The one bar of a run: its stage, and the time that is left."""

import threading

from gaul_jax.adaptation.plan import AUTOMATIC, SEARCH, SETTLE, Plan
from gaul_jax.core.progress import is_shown, progress_bar

_COUNTING = "{desc}: {n:,.0f} steps [{elapsed}]"
_GUESSING = "{desc}: {n:,.0f} steps [{elapsed}, about {remaining} to go]"


class Bar:
    """`draws` is the least that a chain is to take. Any thread may `advance` it."""

    def __init__(self, progress: bool | None, draws: int) -> None:
        self._draws, self._lock, self._per_step = draws, threading.Lock(), 1.0
        self._bar = progress_bar(None, "compiling", show=is_shown(progress), bar_format=_COUNTING)
        self.close = self._bar.close

    def name(self, stage: str) -> None:
        self._bar.set_description_str(stage)

    def window(self, plan: Plan) -> None:
        """Once a lag is known, so is the length of the run, roughly: a draw is about a lag."""
        bar, repeats = self._bar, int(plan.settings.num_integration_steps)
        end = plan.window.end if plan.budget == AUTOMATIC else plan.budget
        steps = end - plan.window.first_step
        self._per_step, is_known = repeats, plan.stage == SETTLE and not plan.is_weighing
        bar.total = bar.n + int(steps) * repeats + self._draws * max(float(plan.lag), 1)
        bar.bar_format = _GUESSING if is_known else _COUNTING
        task = "finding the bulk" if plan.stage == SEARCH else "tuning"
        self.name(f"warm-up, {'weighing modes' if plan.is_weighing else task}")

    def drawing(self, done: int, total: int, steps_per_draw: int) -> None:
        bar, self._per_step = self._bar, 1 / steps_per_draw
        bar.bar_format = "{l_bar}{bar}| {n:.0f}/{total:.0f} draws [{elapsed}<{remaining}]"
        bar.desc = "sampling"
        bar.reset(total)
        bar.n = bar.last_print_n = bar.initial = done

    def advance(self, steps: float) -> None:
        """Of the mean chain."""
        with self._lock:
            self._bar.update(min(steps * self._per_step, self._bar.total - self._bar.n))
