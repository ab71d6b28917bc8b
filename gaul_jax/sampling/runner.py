"""Running a window on every core or device, in short stretches that let Ctrl-C through."""

import functools
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from gaul_jax.adaptation import windows
from gaul_jax.adaptation.chains import Chains, Ensemble
from gaul_jax.adaptation.plan import Plan
from gaul_jax.adaptation.review import Mixing
from gaul_jax.adaptation.weighing import Weights
from gaul_jax.core import cores
from gaul_jax.core.points import Points
from gaul_jax.ensemble import devices
from gaul_jax.sampling import programs, visits
from gaul_jax.sampling.model import Model
from gaul_jax.sampling.programs import Program, fetch, place

_SECONDS = 0.25  # for a stretch: far more than a call costs, and less than a person will wait
_MAX_GROWTH = 16  # from one stretch to the next, since a short one says little of the speed
_AGREED_STEPS = 128  # processes must make the same calls, so they cannot go by their clocks


class Runner:
    """On a CPU, each block of chains has its own calls in a thread, and NumPy closes the windows.

    On other devices, one call runs all the chains, and their records stay there.
    """

    def __init__(self, model: Model, num_chains: int, metropolis: bool, mesh: Mesh | None) -> None:
        is_local = mesh is None and jax.process_count() == 1 and devices.platform() == "cpu"
        mesh = None if is_local else devices.choose_mesh(mesh, num_chains)
        ensemble = Ensemble.plan(metropolis, num_chains, model.template.dim, mesh)
        self.ensemble, self.model = ensemble._replace(is_judged=True), model
        self.count = ensemble.layout.particles  # with those that fill the last block
        self.capacity = windows.capacity(self.count, model.template.dim)
        self.stretch = 1 if jax.process_count() == 1 else _AGREED_STEPS  # steps in the next call
        self.evaluations = 0
        self._is_local, self._data = is_local, place(model.data, mesh)
        shares = ensemble.layout.blocks if is_local else 1
        self._ids = np.arange(self.count, dtype=np.int32).reshape(shares, -1)

    def prepare(self, state: Any, seed: np.ndarray, plan: Plan) -> None:
        """Start compiling for plans of this structure. `evaluate` needs a warm-up's first plan."""
        blocks = [(Chains.around(self._share(state, i), self.capacity), i) for i in self._ids]
        self._held = place(blocks, self.ensemble.mesh, by_chain=True)
        self._visitors = blocks[0][0].state, seed, plan
        inputs = self._held[0], self._data, *self._shared(seed, plan), np.int32(0), np.int32(0)
        self._advance = Program(programs.advance, self.ensemble, self.model.density, *inputs)
        # A function that calls back into Python may not be safe to call twice at once.
        self._is_serial = "callback" in self._advance.lowered.as_text()

    def _share(self, state: Any, ids: np.ndarray) -> Any:
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else x[ids % len(x)], state)

    def _shared(self, seed: np.ndarray, plan: Plan, is_visiting: bool = False) -> tuple[Any, ...]:
        shared = np.bool_(is_visiting), seed, plan.settings, plan.steering, plan.window
        # On a CPU, a compiled call takes NumPy's arrays far sooner.
        return shared if self._is_local else place(shared, self.ensemble.mesh)

    def _stretches(self, held: Any, shared: tuple[Any, ...], length: int) -> Iterator[Any]:
        self._advance.compiled.result()
        done = 0
        while done < length:
            steps, began = min(self.stretch, length - done), time.perf_counter()
            held, _ = self._advance(
                held, self._data, *shared, np.int32(done), np.int32(done + steps)
            )
            held, done = jax.block_until_ready(held), done + steps
            if jax.process_count() == 1:
                affordable = int(steps * _SECONDS / (time.perf_counter() - began))
                self.stretch = max(1, min(affordable, _MAX_GROWTH * self.stretch))
            yield held

    @functools.cached_property
    def _standstill(self) -> tuple[Any, ...]:
        _, seed, plan = self._visitors
        return place(self._shared(seed, visits.standstill(plan), True), self.ensemble.mesh)

    def evaluate(self, rows: np.ndarray) -> Points:
        """NaN where the log-density or its gradient is not finite. `evaluations` counts them."""
        ids, found = self._ids[0], []
        rows = rows.astype(self.model.template.dtype)
        for some in np.array_split(rows, -(-len(rows) // (len(ids) * self.capacity))):
            chains, steps = visits.laid_out(some, self._held[0][0], self._visitors[0])
            *_, self._held[0] = self._stretches((chains, ids), self._standstill, steps)
            found.append(visits.findings(fetch(self._held[0][0]).first(steps), some))
            self.evaluations += steps * len(ids)
        return Points(*map(np.concatenate, zip(*found, strict=True)))

    def gradients(self, rows: np.ndarray) -> np.ndarray:
        return self.evaluate(rows).logdensity_grad

    def run(self, state: Any, seed: np.ndarray, plan: Plan) -> Chains:
        """The chains after the plan's window. On a CPU, in NumPy and cut to size."""
        shared, stop = self._shared(seed, plan), threading.Event()

        def run_share(share: int) -> None:
            chains, ids = self._held[share]
            first = chains._replace(state=self._share(state, self._ids[share])), ids
            for held in self._stretches(first, shared, int(plan.window.length)):
                self._held[share] = held
                if stop.is_set():
                    break

        self._advance.compiled.result()
        shares = range(len(self._held))
        if self._is_serial:
            list(map(run_share, shares))
        else:
            cores.map_threads(run_share, shares, stop)
        if not self._is_local:
            return self._held[0][0]
        blocks = [fetch(chains).first(plan.window.records) for chains, _ in self._held]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def close(
        self, chains: Chains, plan: Plan, weights: Weights
    ) -> tuple[Any, Weights, Plan, Mixing, int]:
        """As `warmup.close_window`, and the gradients that the window took."""
        inputs = (chains, weights), plan
        if self._is_local:
            each, rest = programs.close(self.ensemble, None, *inputs)
        else:
            each, rest = Program(programs.close, self.ensemble, None, *inputs)(*inputs)
        plan, mixing, gradients = fetch(rest)
        return *each, plan, mixing, int(gradients)
