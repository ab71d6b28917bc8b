"""Running the program for each ladder, on its own thread and device, in short stretches."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix as LowRank
from jax.sharding import Mesh

from gaul_jax.adaptation import metric as fisher
from gaul_jax.adaptation.steering import FROZEN, Steering
from gaul_jax.core import arrays, cores
from gaul_jax.core.metric import Metric
from gaul_jax.ensemble import devices
from gaul_jax.tempering import program, reference
from gaul_jax.tempering.model import Model
from gaul_jax.tempering.program import Inputs, Plan, Shape, Slots
from gaul_jax.tempering.reference import Gaussian, Mode

LADDERS = 4  # as many as `sample` has chains, and for the same reason
BLOCK = 16  # slots that step together: enough to share the cost of each operation
MAX_MODES = 128  # the 120 labellings of five components fit
_DENSE_DIM, _RANK = 64, 16  # beyond the first, a metric keeps this many directions
_SLOTS = ((32, 128), (256, 256), (np.inf, 512))  # by dimension: the barrier grows as its root
_NUMBERS, _MAX_SPAN = 2**21, 128  # in the history of one call, and its scans
_SECONDS, _MAX_GROWTH = 0.25, 16  # of a stretch, as in `sampling.runner`
_KEPT = 12  # programs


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
        return Metric(scale=sigma, directions=basis.T, stretch=lam**0.5 - 1)
    stretch = np.eye(len(sigma)) + basis * (lam**0.5 - 1) @ basis.T
    return Metric(cholesky=sigma[:, None] * stretch)


@functools.lru_cache(maxsize=_KEPT)
def _jit(shape: Shape) -> Any:
    return jax.jit(functools.partial(program.scans, shape), donate_argnums=0)


class Job(NamedTuple):
    plan: Plan
    log_step: np.ndarray
    modes: list[Mode]


class Runner:
    """Each ladder has its own random numbers, so cores and devices change no draw."""

    def __init__(self, model: Model, seeds: np.ndarray, mesh: Mesh | None, bar: Any) -> None:
        self.model, self.dim, self.bar = model, model.template.dim, bar
        self.capacity = next(slots for limit, slots in _SLOTS if self.dim <= limit)
        self.span = int(np.clip(_NUMBERS // (self.capacity * Slots.width(self.dim)), 2, _MAX_SPAN))
        self.stop = threading.Event()
        self.rng = np.random.default_rng(seeds[-1])
        self._dtype, self._is_wide = model.dtype, jax.enable_x64.value
        is_plain = mesh is None and devices.platform() == "cpu"  # where threads use every core
        mesh = None if is_plain else devices.choose_mesh(mesh, LADDERS)
        places = (mesh and mesh.local_devices) or [devices.default_device()]
        self.ladders = [Ladder(self, seeds[i], places[i % len(places)]) for i in range(LADDERS)]
        self._programs: dict[Any, Any] = {}
        self._is_serial, self._lock = False, threading.Lock()
        self.stretch = BLOCK  # gradients in the next call

    @property
    def gradients(self) -> int:
        return sum(ladder.gradients for ladder in self.ladders)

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
        """The rows of slots at these positions, by a scan of no steps."""
        rows = np.zeros((-(-len(positions) // BLOCK) * BLOCK, Slots.width(self.dim)), self._dtype)
        Slots.of(rows).position[:] = np.resize(positions, (len(rows), self.dim))
        unit = fisher.first(arrays.xp.ones((1, self.dim)))
        for first in range(0, len(rows), self.capacity):
            some = rows[first : first + self.capacity]
            job = self.job(Rungs.alike(1.0, unit, 0.0, len(some)), 0)
            some[:] = self.ladders[0].run(job, some, 1).last
        return rows[: len(positions)]

    def each(self, function: Callable[["Ladder", Any], Any], inputs: Any) -> list[Any]:
        """`function(ladder, its input)` for all the ladders at once."""

        def call(index: int) -> Any:
            with arrays.on_host(), jax.enable_x64(self._is_wide):  # threads do not inherit it
                return function(self.ladders[index], inputs[index])

        if self._is_serial:
            return list(map(call, range(LADDERS)))
        return cores.map_threads(call, range(LADDERS), self.stop)

    def call(self, device: Any, *args: Any) -> Any:
        with jax.enable_x64(self._is_wide):
            with self._lock:
                if device not in self._programs:
                    self._programs[device] = self._compile(args)
            return self._programs[device](*args)

    def _compile(self, args: Any) -> Any:
        shape = Shape(self.model.prior.density, self.model.likelihood.density, BLOCK)
        with arrays.plain_arithmetic(), jax.disable_jit(False):
            lowered = _jit(shape).lower(*args)  # for the device that the buffers are on
        # A function that calls back into Python may not be safe to call twice at once.
        self._is_serial = "callback" in lowered.as_text()
        return lowered.compile()


class Ladder:
    """One ladder's random numbers, buffers and device."""

    def __init__(self, runner: Runner, seed: np.ndarray, device: Any) -> None:
        self.runner, self.seed, self.device = runner, seed, device
        self.rng = np.random.default_rng(seed)
        self.gradients = self.scans = 0
        size, model = (runner.span + 1, runner.capacity), runner.model
        trace = np.zeros((*size, Slots.width(runner.dim)), model.dtype)
        self._buffers = jax.device_put((trace, np.zeros(size, np.int32)), device, may_alias=False)
        self._data = jax.device_put((model.prior.data, model.likelihood.data), device)
        self._placed: tuple[Any, Any] = None, None

    def run(self, job: Job, rows: np.ndarray, scans: int) -> History:
        """A job's first run sets the steps, and later ones go on steering them."""
        runner, count, rows = self.runner, len(rows), rows.copy()
        if self._placed[0] is not job:
            self._placed, self._age = (job, jax.device_put(job.plan, self.device)), 0
            Slots.of(rows).log_step[:] = job.log_step
        history = History(
            np.empty((scans + 1, *rows.shape), rows.dtype), np.empty((scans + 1, count), np.int32)
        )
        history.rows[0], history.sources[0] = rows, np.arange(count)
        fresh = self._fresh(job, scans)
        for first in range(0, scans, runner.span):
            length = min(runner.span, scans - first)
            uniform = np.zeros((runner.span, 2, runner.capacity), fresh.dtype)
            uniform[:length, :, :count] = self.rng.random((length, 2, count), fresh.dtype)
            part = History(*(array[first : first + length + 1] for array in history))
            self._fill(part, Inputs(uniform, fresh[first : first + runner.span]))
        # Every chain of a block evaluates the density as often as the one that needs most.
        most = history.after.gradients.reshape(scans, -1, BLOCK).max(axis=2)
        self.gradients += (spent := BLOCK * int(most.sum(dtype=float) + most.size))
        runner.bar.update(spent if runner.bar.total is None else 0)
        return history

    def _fresh(self, job: Job, scans: int) -> np.ndarray:
        model = self.runner.model
        fresh = np.zeros((scans + self.runner.span, 2, self.runner.dim), model.template.dtype)
        if model.draw_prior and job.plan.draws_prior:
            fresh[:scans, 0] = model.draw_prior(self.rng, scans)
        if job.modes:
            fresh[:scans, 1] = reference.draw(job.modes, self.rng, scans)
        return fresh

    def _fill(self, history: History, inputs: Inputs) -> None:
        """In stretches that let Ctrl-C through. How they are cut changes nothing."""
        runner, (job, plan), done = self.runner, self._placed, 0
        scans, count = len(history.rows) - 1, history.rows.shape[1]
        cost = count * (int(job.plan.steps) + 1)
        rows = np.zeros((runner.capacity, history.rows.shape[2]), history.rows.dtype)
        while done < scans:
            if runner.stop.is_set():
                raise KeyboardInterrupt
            stop, began = min(done + max(runner.stretch // cost, 1), scans), time.perf_counter()
            rows[:count] = History(*(array[: done + 1] for array in history)).last
            counters = np.array([*self.seed, done, stop, self.scans, self._age], np.uint32)
            self._buffers = runner.call(
                self.device, self._buffers, rows, self._data, plan, inputs, counters
            )
            for kept, buffer in zip(history, self._buffers, strict=True):
                kept[done + 1 : stop + 1] = np.asarray(buffer)[done + 1 : stop + 1, :count]
            affordable = int((stop - done) * cost * _SECONDS / (time.perf_counter() - began))
            runner.stretch, done = max(BLOCK, min(affordable, _MAX_GROWTH * runner.stretch)), stop
        self.scans, self._age = self.scans + scans, self._age + scans
