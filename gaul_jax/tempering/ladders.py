"""The ladders: their settings as the program takes them, and each one's buffers and history."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix as LowRank
from jax.sharding import Mesh

from gaul_jax.adaptation.steering import FROZEN, Steering
from gaul_jax.core.metric import Metric, Stretch
from gaul_jax.engine.gradients import Evaluator
from gaul_jax.engine.programs import Program, place
from gaul_jax.engine.runner import Runner
from gaul_jax.tempering import program, reference
from gaul_jax.tempering.model import Model
from gaul_jax.tempering.program import BLOCK, Inputs, Plan, Slots
from gaul_jax.tempering.reference import Gaussian, Mode

LADDERS = 4  # as many as `sample` has chains, and for the same reason
MAX_MODES = 128  # the 120 labellings of five components fit
_DENSE_DIM, _RANK = 64, 16  # beyond the first, a metric keeps this many directions
_SLOTS = ((32, 128), (256, 256), (np.inf, 512))  # by dimension: the barrier grows as its root
_NUMBERS, _MAX_SPAN = 2**21, 128  # in the history of one call, and its scans


class Rungs(NamedTuple):
    """The settings of some slots, a multiple of `BLOCK`."""

    beta: np.ndarray
    metrics: list[LowRank]
    log_step: np.ndarray  # over `step_size.first`

    @classmethod
    def alike(cls, beta: float, metric: LowRank, log_step: float, count: int) -> "Rungs":
        return cls(np.full(count, beta), [metric] * count, np.full(count, log_step))

    def take(self, index: np.ndarray) -> "Rungs":
        return Rungs(self.beta[index], [self.metrics[i] for i in index], self.log_step[index])


class History(NamedTuple):
    """Entry 0 is the start, and entry t + 1 is after the steps of scan t, and before its swaps."""

    rows: np.ndarray  # (scan, slot, column)
    sources: np.ndarray  # (scan, slot)

    @property
    def after(self) -> Slots:
        return Slots.of(self.rows[1:])

    @property
    def before(self) -> Slots:
        return Slots.of(self.rows_before)

    @property
    def rows_before(self) -> np.ndarray:
        return self.rows[np.arange(len(self.rows) - 1)[:, None], self.sources[:-1]]

    @property
    def last(self) -> np.ndarray:
        rows = self.rows[-1, self.sources[-1]]
        Slots.of(rows).log_step[:] = Slots.of(self.rows[-1]).log_step
        return rows


def truncated(metric: LowRank) -> LowRank:
    """The strongest directions come first."""
    rank = len(metric.sigma) if len(metric.sigma) <= _DENSE_DIM else _RANK
    return LowRank(metric.sigma, metric.U[:, :rank], metric.lam[:rank])


def _factor(metric: LowRank) -> Metric:
    sigma, basis, lam = truncated(metric)
    if len(sigma) > _DENSE_DIM:
        return Metric(scale=sigma, stretches=(Stretch(basis.T, lam**0.5 - 1),))
    stretch = np.eye(len(sigma)) + basis * (lam**0.5 - 1) @ basis.T
    return Metric(cholesky=sigma[:, None] * stretch)


class Job(NamedTuple):
    plan: Plan
    log_step: np.ndarray
    modes: list[Mode]


class Bench:
    """A run's ladders. Each has its own random numbers, so cores and devices change no draw."""

    def __init__(self, model: Model, seeds: np.ndarray, mesh: Mesh | None, bar: Any) -> None:
        self.model, self.dim, self.bar = model, model.template.dim, bar
        self.capacity = next(slots for limit, slots in _SLOTS if self.dim <= limit)
        self.span = int(np.clip(_NUMBERS // (self.capacity * Slots.width(self.dim)), 2, _MAX_SPAN))
        self.rng = np.random.default_rng(seeds[-1])
        self.runner, self._dtype = Runner(mesh, LADDERS, is_joint=False), model.dtype
        self._evaluators = Evaluator(model.prior), Evaluator(model.likelihood)
        self._programs: dict[Mesh | None, Program] = {}
        self._lock = threading.Lock()
        spread = self.runner.mesh.local_devices if self.runner.mesh else []
        meshes: list[Mesh | None] = [Mesh([device], ("ladder",)) for device in spread]
        meshes = meshes or [None]
        self.ladders = [Ladder(self, seeds[i], meshes[i % len(meshes)]) for i in range(LADDERS)]

    @property
    def gradients(self) -> int:
        return self._evaluators[0].count + sum(ladder.gradients for ladder in self.ladders)

    def show(self, stage: str, scans: int | None = None) -> None:
        """The bar counts gradients, unless a stage knows how many scans it will take."""
        self.bar.set_description_str(stage, refresh=False)
        self.bar.total, self.bar.unit = scans, " gradients" if scans is None else " scans"
        self.bar.reset()

    def job(
        self,
        rungs: Rungs,
        steps: int,
        steer: Steering = FROZEN,
        *,
        modes: list[Mode] | None = None,
        route: np.ndarray | None = None,
        retries_at_ends: tuple[int, int] = (0, 0),
    ) -> Job:
        """With `modes`, even none, the slots are a ladder. Without, they follow `route`."""
        dtype, count, slot = self.model.template.dtype, len(rungs.beta), np.arange(self.capacity)

        def stacked(trees: list[Any], length: int) -> Any:
            def stack(*parts: np.ndarray) -> np.ndarray:
                whole = np.zeros((length, *np.shape(parts[0])), dtype)
                whole[: len(parts)] = parts
                return whole

            return jax.tree.map(stack, *trees)

        factors = {id(metric): metric for metric in rungs.metrics}
        factors = {key: _factor(metric) for key, metric in factors.items()}
        unused = Gaussian.around(np.zeros(self.dim), truncated(rungs.metrics[0]))
        is_ladder = modes is not None
        draws_prior = bool(self.model.draw_prior) and (is_ladder or route is not None)
        retries = np.zeros(self.capacity, np.int32)
        retries[[0, count - 2]] = retries_at_ends[0] * (not draws_prior), retries_at_ends[1]
        plan = Plan(
            beta=np.resize(rungs.beta, self.capacity).astype(self._dtype),
            metric=stacked([factors[id(metric)] for metric in rungs.metrics], self.capacity),
            route=(slot if route is None else np.resize(route, self.capacity)).astype(np.int32),
            retries=retries,
            slots=np.int32(count),
            steps=np.int32(steps),
            steer=Steering(*np.array(steer, dtype))._replace(is_searching=np.bool_(steer[3])),
            is_ladder=np.bool_(is_ladder),
            draws_prior=np.bool_(draws_prior),
            modes=np.int32(len(modes or ())),
            reference=stacked(reference.weighted(modes) if modes else [unused], MAX_MODES),
        )
        return Job(plan, rungs.log_step, modes or [])

    def evaluate(self, positions: np.ndarray) -> np.ndarray:
        """The rows of slots at these positions."""
        prior, likelihood = (evaluator(positions) for evaluator in self._evaluators)
        slots = Slots.of(rows := np.zeros((len(positions), Slots.width(self.dim)), self._dtype))
        slots.position[:], parts = prior.position, program.masked(*prior[1:], *likelihood[1:])
        slots.prior[:], slots.prior_grad[:], slots.likelihood[:], slots.likelihood_grad[:] = parts
        return rows

    def program(self, mesh: Mesh | None, args: tuple[Any, ...]) -> Program:
        """Ladders on one device share it."""
        with self._lock:
            if mesh not in self._programs:
                static = self.model.prior.density, self.model.likelihood.density
                self._programs[mesh] = Program(
                    program.scans, static, args, mesh, reuses_buffers=True
                )
            return self._programs[mesh]

    def each(self, function: Callable[["Ladder", Any], Any], inputs: Any) -> list[Any]:
        """`function(ladder, its input)` for all the ladders at once."""
        return self.runner.each(lambda i: function(self.ladders[i], inputs[i]), range(LADDERS))


class Ladder:
    """One ladder's random numbers, buffers and device."""

    def __init__(self, bench: Bench, seed: np.ndarray, mesh: Mesh | None) -> None:
        self.bench, self.seed, self.mesh = bench, seed, mesh
        self.rng = np.random.default_rng(seed)
        self.gradients = self.scans = 0
        size, model = (bench.span + 1, bench.capacity), bench.model
        trace = np.zeros((*size, Slots.width(bench.dim)), model.dtype)
        self._buffers = trace, np.zeros(size, np.int32)
        self._data = place((model.prior.data, model.likelihood.data), mesh)
        self._placed: tuple[Any, Any] = None, None

    def run(self, job: Job, rows: np.ndarray, scans: int) -> History:
        """A job's first run sets the steps, and later ones go on steering them."""
        bench, count, rows = self.bench, len(rows), rows.copy()
        if self._placed[0] is not job:
            self._placed, self._age = (job, place(job.plan, self.mesh)), 0
            Slots.of(rows).log_step[:] = job.log_step
        history = History(
            np.empty((scans + 1, *rows.shape), rows.dtype), np.empty((scans + 1, count), np.int32)
        )
        history.rows[0], history.sources[0] = rows, np.arange(count)
        fresh = self._fresh(job, scans)
        for first in range(0, scans, bench.span):
            length = min(bench.span, scans - first)
            uniform = np.zeros((bench.span, 2, bench.capacity), fresh.dtype)
            uniform[:length, :, :count] = self.rng.random((length, 2, count), fresh.dtype)
            part = History(*(array[first : first + length + 1] for array in history))
            self._fill(part, Inputs(uniform, fresh[first : first + bench.span]))
        # Every chain of a block evaluates the density as often as the one that needs most.
        most = history.after.gradients.reshape(scans, -1, BLOCK).max(axis=2)
        self.gradients += (spent := BLOCK * int(most.sum(dtype=float) + most.size))
        bench.bar.update(spent if bench.bar.total is None else 0)
        return history

    def _fresh(self, job: Job, scans: int) -> np.ndarray:
        model = self.bench.model
        fresh = np.zeros((scans + self.bench.span, 2, self.bench.dim), model.template.dtype)
        if model.draw_prior and job.plan.draws_prior:
            fresh[:scans, 0] = model.draw_prior(self.rng, scans)
        if job.modes:
            fresh[:scans, 1] = reference.draw(job.modes, self.rng, scans)
        return fresh

    def _fill(self, history: History, inputs: Inputs) -> None:
        bench, (job, plan) = self.bench, self._placed
        scans, count = len(history.rows) - 1, history.rows.shape[1]
        rows = np.zeros((bench.capacity, history.rows.shape[2]), history.rows.dtype)
        for start, stop in bench.runner.stretches(scans, count * (int(job.plan.steps) + 1)):
            rows[:count] = History(*(array[: start + 1] for array in history)).last
            counters = np.array([*self.seed, start, stop, self.scans, self._age], np.uint32)
            args = self._buffers, rows, self._data, plan, inputs, counters
            self._buffers = bench.program(self.mesh, args)(*args)[0]
            for kept, buffer in zip(history, self._buffers, strict=True):
                kept[start + 1 : stop + 1] = np.asarray(buffer)[start + 1 : stop + 1, :count]
        self.scans, self._age = self.scans + scans, self._age + scans
