"""From blocks of draws to a result. Nothing that goes wrong on the way loses a finished draw."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import numpy as np

from gaul_jax.engine import gradients
from gaul_jax.engine.template import Template
from gaul_jax.results.checkpoints import Checkpoint
from gaul_jax.results.record import Record
from gaul_jax.results.result import Result
from gaul_jax.results.variables import Adapter, ForEachDraw, Named, Variables
from gaul_jax.results.verdict import SamplingWarning, short_of_target

_QUICKLY_JUDGED = 500_000  # numbers: about a tenth of a second
_FAILURES = *gradients.FAILURES, MemoryError

Outcome = TypeVar("Outcome")


class Keeper:
    """It is made before the run, so that it can refuse one whose draws it could not keep."""

    def __init__(
        self,
        adapter: Adapter | None,
        template: Template,
        chains: int,
        wanted: int,
        checkpoint: str | os.PathLike | None = None,
    ) -> None:
        self._adapter, self._wanted = adapter, wanted
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)
        if jax.process_index() != 0:
            self._checkpoint = None
        self._cause, self._notes = "interrupted", list[str]()
        self._values: dict[str, np.ndarray] = {}
        self._converted, self._target_ess = 0, 0.0
        if adapter:
            self._convert = ForEachDraw(adapter.values_fn, template)
            self._convert.check_memory(chains, wanted)

    def saved(self, call: str) -> Record | None:
        """The most that this call has already done. Several processes might not all see it."""
        runs = self._checkpoint.saved() if self._checkpoint and jax.process_count() == 1 else ()
        ours = [each for each in runs if each.call == call and each.num_draws <= self._wanted]
        return max(ours, key=lambda each: each.next_step, default=None)

    def follow_warm_up(self, windows: Iterable[None], record: Callable[[], Record]) -> None:
        """Save the `record` between windows, and when anything ends them."""

        def save(*, is_last: bool) -> None:
            if self._checkpoint:
                self._checkpoint.save_window(lambda: self.completed(record()), is_last=is_last)

        has_begun = False
        try:
            for _ in windows:
                has_begun = True
                save(is_last=False)
        except BaseException:
            if has_begun:
                save(is_last=True)
            raise

    def follow(self, records: Iterable[Record]) -> Record:
        """The last of ever longer records. Ctrl-C or an error ends them, once there is a draw."""
        record = None
        try:
            for record in records:
                complete = self.completed(record)
                if self._checkpoint and not complete.is_finished:
                    self._checkpoint.save_if_due(complete)
        except (KeyboardInterrupt, *_FAILURES) as error:
            if record is None:
                raise
            if isinstance(error, _FAILURES):
                self._cause = f"stopped by an error ({_last_line(error)})"
        assert record is not None
        return record

    def end_at(self, num_draws: int, target_ess: float) -> None:
        """For a run with a target, which may be finished short of the draws that were wanted."""
        self._wanted, self._target_ess = num_draws, target_ess

    def completed(self, record: Record) -> Record:
        """With the model's variables at its draws. Each draw is converted once."""
        record = dataclasses.replace(record, is_finished=record.num_draws == self._wanted)
        if not (adapter := self._adapter):
            return record
        first, end = self._converted, record.num_draws
        for name, x in self._variables_at(record, first).items():
            if name not in self._values:
                self._values[name] = np.empty((len(x), self._wanted, *x.shape[2:]), x.dtype)
            self._values[name][:, first:end] = x
        self._converted, values = end, {name: x[:, :end] for name, x in self._values.items()}
        variables = Variables(adapter.library, values, adapter.observed, adapter.dims)
        return dataclasses.replace(record, variables=variables)

    def _variables_at(self, record: Record, first: int) -> dict[str, np.ndarray]:
        position = record.draws.position[:, first:]
        try:
            return self._convert(position)
        except _FAILURES as error:
            self._notes = [
                f"Computing the model's deterministic variables failed ({_last_line(error)}). "
                "They are NaN in the blocks of draws where it did; the others are whole."
            ]
        adapter = self._adapter
        assert adapter

        def free_values(position: Named) -> Named:
            """The density computed these at every draw, so they do not fail."""
            values = adapter.values_fn(position)
            return {k: x if k in position else np.full(x.shape, np.nan) for k, x in values.items()}

        return ForEachDraw(free_values, record.template)(position)

    def result(self, record: Record, *, is_judged: bool = True) -> Result:
        record = _persistently(self.completed, record)
        result, notes = Result(record, [], self._adapter), list(self._notes)
        notes += self._adapter.notes if self._adapter else ()
        unjudged = f"have not been judged: check {record.advice.summary}."
        if not record.is_finished:
            notes.append(
                f"Sampling was {self._cause} after {record.num_draws:,} of {self._wanted:,} draws. "
                f"The finished draws are kept{record.advice.after_interrupt}."
            )
            # Judging many draws takes seconds, and the user has asked to stop.
            if is_judged and record.draws.position.size > _QUICKLY_JUDGED:
                notes[-1], is_judged = f"{notes[-1]} They {unjudged}", False
        try:
            notes += result._judged() if is_judged else []
            if self._target_ess:
                notes += short_of_target(record, result._diagnostics, self._target_ess)
        except (KeyboardInterrupt, MemoryError) as error:
            cause = "ran out of memory" if isinstance(error, MemoryError) else "was interrupted"
            notes.append(f"Judging {cause}. The draws are all kept, but {unjudged}")
        if self._checkpoint:
            notes += _persistently(self._checkpoint.save, record, notes)
        result.warnings = notes
        return result


def _persistently(action: Callable[..., Outcome], *args: object) -> Outcome:
    """For a short step without which draws would be lost. Ctrl-C begins it again."""
    while True:
        with contextlib.suppress(KeyboardInterrupt):
            return action(*args)


def _last_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[-1]


def announce(result: Result) -> Result:
    """Issue the warnings, at the line that called the caller."""
    for message in result.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return result
