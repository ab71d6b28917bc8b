"""The run with fixed settings, and what is kept of each scan."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gaul_jax.tempering import program, reference
from gaul_jax.tempering.ladders import Bench, Ladder
from gaul_jax.tempering.program import Slots
from gaul_jax.tempering.schedule import Ladders
from gaul_jax.tempering.scouting import Atlas

_MIN_SCANS = 1000  # for the evidence and the round trips, however few draws are wanted


class Scans(NamedTuple):
    """The leading axes are (ladder, scan). All but `likelihood` are of the posterior's rung."""

    likelihood: np.ndarray  # on every rung
    at_reference: np.ndarray  # log(prior × likelihood / reference), at the reference's draw
    at_posterior: np.ndarray
    mode: np.ndarray
    has_arrived: np.ndarray  # from the prior, which completes a round trip
    acceptance: np.ndarray
    divergent: np.ndarray
    outside: np.ndarray
    gradients: np.ndarray


class Run:
    """Every `stride`th scan gives a draw. To go on for twice as long, the stride doubles."""

    def __init__(self, bench: Bench, ladders: Ladders, atlas: Atlas, num_draws: int) -> None:
        self.ladders, self.modes, self.hits = ladders, atlas.modes, atlas.hits()
        self.num_draws, self.stride = num_draws, -(-_MIN_SCANS // num_draws)
        self.warmup_gradients, self.warmup_scans = bench.gradients, bench.ladders[0].scans
        self._bench, self._job = bench, ladders.job(bench, self.modes)
        self._prior_draws: list[np.ndarray] = []
        # Each chunk has its scans, and the numbers and rows of those that were draws at the time.
        self._chunks: list[tuple[Scans, np.ndarray, np.ndarray]] = []

    @property
    def length(self) -> int:
        return sum(scans.mode.shape[1] for scans, _, _ in self._chunks)

    @property
    def scans(self) -> Scans:
        fields = zip(*(scans for scans, _, _ in self._chunks), strict=True)
        return Scans(*(np.concatenate(parts, axis=1) for parts in fields))

    @property
    def draws(self) -> np.ndarray:
        """Rows, as (ladder, draw, column)."""
        kept = (rows[:, numbers % self.stride == 0] for _, numbers, rows in self._chunks)
        return np.concatenate(list(kept), axis=1)

    @property
    def prior_draws(self) -> np.ndarray:
        """Positions from the prior's rung, early in the run."""
        return np.concatenate(self._prior_draws)

    def fill(self) -> None:
        """Ctrl-C loses only the chunk that is under way."""
        bench, done, total = self._bench, self.length, self.num_draws * self.stride
        bench.show("sampling", total - done)
        for first in range(done, total, bench.span):
            numbers = np.arange(first, min(first + bench.span, total)) + 1
            parts = bench.each(self._advance, [(rows, numbers) for rows in self.ladders.rows])
            scans, cold, last, hot = zip(*parts, strict=True)
            if first < _MIN_SCANS:
                self._prior_draws += hot
            stacked = Scans(*map(np.stack, zip(*scans, strict=True)))
            self.ladders = self.ladders._replace(rows=np.stack(last))
            self._chunks.append((stacked, numbers[numbers % self.stride == 0], np.stack(cold)))
            bench.bar.update(len(numbers))

    def _advance(self, ladder: Ladder, given: tuple[np.ndarray, np.ndarray]) -> tuple:
        rows, numbers = given
        history = ladder.run(self._job, rows, len(numbers))
        ends = Slots.of(history.rows[1:, -2:].astype(float))
        logdensity, cold = ends.prior + ends.likelihood, Slots.of(history.rows[1:, -2])
        parts = [each.logdensity(ends.position) for each in reference.weighted(self.modes)]
        at_posterior, at_reference = (logdensity - special.logsumexp(parts, axis=0)).T
        scans = Scans(
            history.after.likelihood[:, :-1],
            at_reference,
            at_posterior,
            reference.assign(self.modes, ends.position[:, 0], logdensity[:, 0]),
            cold.journey == program.ARRIVED,
            *(cold.acceptance, cold.divergent, cold.outside, cold.gradients),
        )
        draws = history.rows[1:, -2][numbers % self.stride == 0]
        hot = history.after.position[:, 0].copy()
        return Scans(*map(np.copy, scans)), draws, history.last, hot
