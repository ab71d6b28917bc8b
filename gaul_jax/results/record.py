"""Everything that is known of a run: enough to judge it and to go on with it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gaul_jax.adaptation.chains import Settings
from gaul_jax.core.points import Points
from gaul_jax.engine.template import Template
from gaul_jax.results.advice import BY_LIBRARY, Advice, tempered
from gaul_jax.results.variables import Variables


class Draws(NamedTuple):
    """The leading axes are (chain, draw). The counts are over the steps that led to each draw."""

    position: np.ndarray
    logdensity: np.ndarray
    acceptance_rate: np.ndarray
    divergences: np.ndarray
    boundary_hits: np.ndarray
    gradients: np.ndarray

    def first(self, count: int) -> "Draws":
        return Draws(*(array[:, :count] for array in self))

    def with_room_for(self, more: int) -> "Draws":
        def grown(array: np.ndarray) -> np.ndarray:
            chains, count, *rest = array.shape
            larger = np.empty((chains, count + more, *rest), array.dtype)
            larger[:, :count] = array
            return larger

        return Draws(*map(grown, self))

    @classmethod
    def none(cls, state: Any) -> "Draws":
        position, logdensity = state.position[:, None][:, :0], state.logdensity[:, None][:, :0]
        counts = np.zeros(logdensity.shape, np.int32)
        return cls(position, logdensity, counts.astype(np.float32), counts, counts, counts)


class Tempering(NamedTuple):
    """What only a run of `temper` has."""

    log_evidence: float
    log_evidence_error: float
    round_trips: int


class Earlier(NamedTuple):
    """The first draws of a run that has had a second warm-up, and the settings that made them."""

    num_draws: int
    steps_per_draw: int
    step_size: float


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    template: Template
    metropolis: bool
    model_digest: str
    seed: np.ndarray
    settings: Settings
    steps_per_draw: int
    warmup_steps: int
    is_settled: bool  # whether warm-up's last window met its stopping rule
    superchains: int  # chain i started where chain i % superchains did
    warmup_gradients: int
    sampling_gradients: int
    state: Any  # of the kernel, at the last draw
    draws: Draws
    straight: Points | None = None  # the state in learned coordinates, which rounding would lose
    variables: Variables | None = None  # of an adapter's model, at each of the draws
    tempering: Tempering | None = None
    could_learn: bool = True  # coordinates; and so whether its program has room for a map
    moved_chains: tuple[int, ...] = ()  # out of negligible modes, in warm-up
    is_tuned: bool = True  # or else it was saved in warm-up, or its map was dropped on loading
    earlier: Earlier | None = None
    call: str = ""  # a digest of the call that began it, which may go on with it
    adapter_seeds: tuple[int, ...] = ()  # by which a call that gave no seed is made again
    warm_up: tuple[np.ndarray, ...] = ()  # the rest of the state of a warm-up that is under way
    is_finished: bool = False  # whether it has all the draws that were asked for

    @property
    def num_chains(self) -> int:
        return self.draws.logdensity.shape[0]

    @property
    def num_draws(self) -> int:
        return self.draws.logdensity.shape[1]

    @property
    def sampling_steps(self) -> int:
        """Of each chain."""
        count, stride = self.earlier[:2] if self.earlier else (0, 0)
        return count * stride + (self.num_draws - count) * self.steps_per_draw

    @property
    def next_step(self) -> int:
        return self.warmup_steps + self.sampling_steps

    @property
    def strides(self) -> int | np.ndarray:
        """The steps that led to each draw; one number, unless the run was tuned twice."""
        if not (earlier := self.earlier):
            return self.steps_per_draw
        is_earlier = np.arange(self.num_draws) < earlier.num_draws
        return np.where(is_earlier, earlier.steps_per_draw, self.steps_per_draw)

    @property
    def step_sizes(self) -> np.ndarray:
        """Of each draw."""
        sizes = np.full(self.num_draws, self.settings.step_size)
        if self.earlier:
            sizes[: self.earlier.num_draws] = self.earlier.step_size
        return sizes

    @property
    def advice(self) -> Advice:
        advice = BY_LIBRARY[self.variables.library if self.variables else None]
        return tempered(advice) if self.tempering else advice

    def name_of(self, index: int) -> str:
        """A coordinate of a simplex, say, is no one entry of it, and so has the whole's name."""
        leaf, _ = self.template.locate(index)
        if self.variables and self.variables.values[leaf.name].shape[2:] != leaf.shape:
            return leaf.name
        return self.template.name_of(index)
