"""Running a window on every core or device, in short stretches that let Ctrl-C through."""

import threading
import time
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from gaul_jax.adaptation import windows
from gaul_jax.adaptation.chains import Chains, Ensemble
from gaul_jax.adaptation.plan import Plan
from gaul_jax.adaptation.review import Mixing
from gaul_jax.coordinates import probes
from gaul_jax.core import cores
from gaul_jax.core.maps import Points
from gaul_jax.ensemble import devices
from gaul_jax.sampling import programs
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
        self._evaluate: Program | None = None

    def evaluate(self, rows: np.ndarray) -> Points:
        """At any positions, as many at once as there are chains. `evaluations` counts them."""
        batches = np.resize(rows, (-(-len(rows) // self.count), self.count, rows.shape[1]))
        batches = batches.astype(self.model.template.dtype)
        if self._evaluate is None:
            inputs = self.model.density, batches[0], self._data
            self._evaluate = Program(programs.evaluate, self.ensemble, *inputs)
        self.evaluations += len(batches) * self.count
        found = fetch([self._evaluate(batch, self._data)[0] for batch in batches])
        return Points(*(np.concatenate(parts)[: len(rows)] for parts in zip(*found, strict=True)))

    def gradients(self, rows: np.ndarray) -> np.ndarray:
        return probes.usable(*self.evaluate(rows)[1:])

    def prepare(self, state: Any, seed: np.ndarray, plan: Plan) -> None:
        """Start compiling for plans of this structure."""
        blocks = [(Chains.around(self._share(state, i), self.capacity), i) for i in self._ids]
        self._held = place(blocks, self.ensemble.mesh, by_chain=True)
        how = seed, plan.settings, plan.steering, plan.window, np.int32(0), np.int32(0)
        inputs = self._held[0], self._data, *how
        self._advance = Program(programs.advance, self.ensemble, self.model.density, *inputs)
        # A function that calls back into Python may not be safe to call twice at once.
        self._is_serial = "callback" in self._advance.lowered.as_text()

    def _share(self, state: Any, ids: np.ndarray) -> Any:
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else x[ids % len(x)], state)

    def run(self, state: Any, seed: np.ndarray, plan: Plan) -> Chains:
        """The chains after the plan's window. On a CPU, in NumPy and cut to size."""
        shared = seed, plan.settings, plan.steering, plan.window
        if not self._is_local:  # on a CPU, a compiled call takes NumPy's arrays far sooner
            shared = place(shared, self.ensemble.mesh)
        length, stop = int(plan.window.length), threading.Event()

        def run_share(share: int) -> None:
            (chains, ids), done = self._held[share], 0
            held = chains._replace(state=self._share(state, self._ids[share])), ids
            while done < length and not stop.is_set():
                steps, began = min(self.stretch, length - done), time.perf_counter()
                bounds = done, done + steps
                held, _ = self._advance(held, self._data, *shared, *map(np.int32, bounds))
                self._held[share], done = jax.block_until_ready(held), done + steps
                if jax.process_count() == 1:
                    affordable = int(steps * _SECONDS / (time.perf_counter() - began))
                    self.stretch = max(1, min(affordable, _MAX_GROWTH * self.stretch))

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

    def close(self, chains: Chains, plan: Plan) -> tuple[Any, Plan, Mixing, int]:
        """The states, the next plan, how the chains mixed, and the gradients that they took."""
        if self._is_local:
            state, rest = programs.close(self.ensemble, None, chains, plan)
        else:
            state, rest = Program(programs.close, self.ensemble, None, chains, plan)(chains, plan)
        plan, mixing, gradients = fetch(rest)
        return state, plan, mixing, int(gradients)
