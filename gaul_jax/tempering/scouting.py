"""Finding modes. A *scout* leaves the prior and is pushed up a rung at every scan, with no test.

A round trip brings one state from the prior in hundreds of scans; this brings one in each. Scouts
are not draws from the posterior, and only show where to fit the reference.
"""

import numpy as np
from scipy import special

from gaul_jax.adaptation import step_size
from gaul_jax.tempering import reference, settling
from gaul_jax.tempering.ladders import LADDERS, MAX_MODES, Bench, Ladder
from gaul_jax.tempering.program import BLOCK, Slots
from gaul_jax.tempering.reference import Mode
from gaul_jax.tempering.schedule import Ladders
from gaul_jax.tempering.settling import Settled

WEIGHTY = 0.02  # a share that matters
_NEGLIGIBLE = np.log(1e-4)  # a share that the reference can do without
_STEPS, _SHORTER = 2, 0.3  # a rung; and the cut in the log-step, so as to enter a narrower mode
# Over all the ladders. The first finds a mode that is a fifth as wide as its neighbour in 6-D.
_FIRST_GRADIENTS, _MAX_GRADIENTS = 1_600_000, 6_400_000
_MIN_SCOUTS = 128  # a ladder
_HITS = 2000  # on the rarest mode. One half as wide is a thousand times as rare, in 10-D.
_POLISHED, _POLISHING = 2 * BLOCK, 8  # strays from each ladder, and their scans
_INWARD = np.logspace(-0.5, -4, BLOCK)  # distances from a mode's centre, in its own widths
_PATIENCE = 4  # candidates in a row that give nothing new


class Atlas:
    """The modes found so far, and the points at which each ladder reached them unaided."""

    def __init__(self, bench: Bench, start: Settled) -> None:
        self._bench, self._metric = bench, start.metric
        self._known = [settling.fit(bench, start)[0]]  # the negligible too, to be passed over
        self._sightings: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in range(LADDERS)]
        self.explore(self._centre(self._known[0]))

    @property
    def modes(self) -> list[Mode]:
        ranked = sorted(self._known, key=lambda mode: -mode.log_mass)[:MAX_MODES]
        return [mode for mode in ranked if self._matters(mode)]

    def _matters(self, mode: Mode) -> bool:
        total = special.logsumexp([each.log_mass for each in self._known])
        return mode.log_mass > total + _NEGLIGIBLE

    def _centre(self, mode: Mode) -> np.ndarray:
        """In many dimensions no draw comes near it, and a spike may stand there."""
        mean, drawn = mode.gaussian.mean, mode.gaussian.draw(self._bench.rng, BLOCK)
        return self._bench.evaluate(mean + _INWARD[:, None] * (drawn - mean))

    def hits(self) -> np.ndarray:
        """(ladder, mode)."""
        modes, counts = self.modes, []
        for sightings in self._sightings:
            found = reference.assign(modes, *map(np.concatenate, zip(*sightings, strict=True)))
            counts.append(np.bincount(found + 1, minlength=len(modes) + 1)[1:])
        return np.array(counts)

    def is_stray(self, rows: np.ndarray) -> np.ndarray:
        slots = Slots.of(rows)
        logdensity = slots.prior + slots.likelihood
        is_unknown = reference.assign(self._known, slots.position, logdensity) < 0
        return is_unknown & np.isfinite(logdensity)

    def note(self, ladder: int, rows: np.ndarray) -> None:
        slots = Slots.of(rows)
        self._sightings[ladder].append((slots.position.copy(), slots.prior + slots.likelihood))

    def explore(self, rows: np.ndarray) -> bool:
        """Settle from the rows that no known mode accounts for. Whether any new one matters."""
        failures, has_grown = 0, False
        while failures < _PATIENCE and len(self._known) < 2 * MAX_MODES:
            if not len(rows := rows[self.is_stray(rows)]):
                break
            # The highest is likely to be in a narrow mode, and any other in a wide one.
            highest = np.argmax(Slots.of(rows).at(1.0)[0])
            chosen = self._bench.rng.integers(len(rows)) if failures % 2 else highest
            settled = settling.settle(self._bench, rows[chosen], 1.0, self._metric)
            rows, failures = np.delete(rows, chosen, axis=0), failures + 1
            if self.is_stray(settled.rows).mean() < 0.5:
                continue
            mode, points = settling.fit(self._bench, settled)
            if np.mean(reference.assign(self._known, points.position, points.at(1.0)[0]) < 0) > 0.5:
                self._known.append(mode)
                if self._matters(mode):
                    rows = np.concatenate([rows, self._centre(mode)])
                    failures, has_grown = 0, True
        return has_grown


def scout(bench: Bench, ladders: Ladders, atlas: Atlas) -> None:
    """Send twice as many each time, until even the rarest mode that matters is reached often."""
    count, rungs = len(ladders.rungs.beta), ladders.rungs
    shorter = rungs._replace(log_step=rungs.log_step - _SHORTER * (rungs.beta > 0))
    belt = bench.job(shorter, _STEPS, route=np.maximum(np.arange(count) - 1, 0))
    polish = bench.job(rungs.take(np.full(_POLISHED, -1)), settling.STEPS, step_size.SEARCHING)
    cost = LADDERS * count * (_STEPS + 1)

    def send(ladder: Ladder, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = []
        for done in range(0, scouts + count, 4 * bench.span):
            history = ladder.run(belt, rows, min(4 * bench.span, scouts + count - done))
            rows = history.last
            ends.append(history.rows[1:, -1].copy())
        found = np.concatenate(ends)[count:]  # the first did not come from the prior
        strays = np.flatnonzero(atlas.is_stray(found))
        if len(strays):
            strays = strays[np.argsort(-Slots.of(found[strays]).at(1.0)[0])]
            rest = ladder.rng.permutation(strays[_POLISHED // 2 :])
            strays = np.append(strays[: _POLISHED // 2], rest)[:_POLISHED]
            chosen = found[np.resize(strays, _POLISHED)]
            found[strays] = ladder.run(polish, chosen, _POLISHING).last[: len(strays)]
        return rows, found

    rows, scouts, sent = tuple(ladders.rows), max(_FIRST_GRADIENTS // cost, _MIN_SCOUTS), 0
    while True:
        rows, found = zip(*bench.each(send, rows), strict=True)
        for index, ends in enumerate(found):
            atlas.note(index, ends)
        atlas.explore(np.concatenate(found))
        scouts = sent = sent + scouts
        is_rare = atlas.hits().sum(axis=0) < _HITS
        if reference.masses(atlas.modes) @ is_rare < WEIGHTY or 2 * sent * cost > _MAX_GRADIENTS:
            return
