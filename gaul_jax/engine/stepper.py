"""Running the chains through a window, from Python."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from gaul_jax.adaptation import warmup, windows
from gaul_jax.adaptation.chains import Chains, Ensemble
from gaul_jax.adaptation.plan import Plan
from gaul_jax.adaptation.review import Mixing
from gaul_jax.adaptation.weighing import Weights
from gaul_jax.core.tracing import Computation
from gaul_jax.core.types import PyTree
from gaul_jax.engine import steps
from gaul_jax.engine.model import Model, bind
from gaul_jax.engine.programs import Program, fetch, place
from gaul_jax.engine.runner import Runner
from gaul_jax.kernels.states import State


def _advance(
    ensemble: Ensemble,
    density: Computation,
    each: tuple[Chains, Array],
    data: list[Array],
    *how: PyTree,
) -> tuple[tuple[Chains, Array], None]:
    return (steps.advance(bind(density, data), ensemble, *each, *how), each[1]), None


def _close(
    ensemble: Ensemble, each: tuple[Chains, Weights], plan: Plan
) -> tuple[tuple[State, Weights], tuple[Plan, Mixing, Array]]:
    state, weights, then, mixing = warmup.close_window(*each, plan, ensemble)
    return (state, weights), (then, mixing, each[0].totals(plan.window, np.int32).gradients)


class Stepper:
    """On a CPU, each block of chains has its own calls in a thread, and NumPy closes the windows.

    On other devices, one call runs all the chains, and their records stay there.
    """

    def __init__(self, model: Model, num_chains: int, metropolis: bool, mesh: Mesh | None) -> None:
        self.model, self.runner = model, Runner(mesh, num_chains)
        ensemble = Ensemble.plan(metropolis, num_chains, model.template.dim, self.runner.mesh)
        self.ensemble = ensemble._replace(is_judged=True)
        self.count = ensemble.layout.particles  # with those that fill the last block
        self.capacity = windows.capacity(self.count, model.template.dim)
        self._data = place(model.data, ensemble.mesh)
        shares = ensemble.layout.blocks if self.runner.is_local else 1
        self._ids = np.arange(self.count, dtype=np.int32).reshape(shares, -1)

    def prepare(self, state: State, seed: np.ndarray, plan: Plan) -> None:
        """Start compiling for plans of this structure."""
        blocks = [(Chains.around(self._share(state, i), self.capacity), i) for i in self._ids]
        self._held = place(blocks, self.ensemble.mesh, by_chain=True)
        inputs = self._held[0], self._data, *self._shared(seed, plan), np.int32(0), np.int32(0)
        static = self.ensemble, self.model.density
        self._advance = Program(_advance, static, inputs, self.ensemble.mesh, reuses_buffers=True)

    def _share(self, state: State, ids: np.ndarray) -> State:
        return jax.tree.map(lambda x: x if isinstance(x, Array) else x[ids % len(x)], state)

    def _shared(self, seed: np.ndarray, plan: Plan) -> tuple[PyTree, ...]:
        mapping = plan.settings.noncentring
        settings = plan.settings._replace(noncentring=mapping and mapping.laid_out())
        shared = seed, settings, plan.steering, plan.window
        # On a CPU, a compiled call takes NumPy's arrays far sooner.
        return shared if self.runner.is_local else place(shared, self.ensemble.mesh)

    def run(
        self, state: State, seed: np.ndarray, plan: Plan, report: Callable[[float], object] = float
    ) -> Chains:
        """The chains after the plan's window. On a CPU, in NumPy and cut to size.

        As it goes, it will `report` the further steps of the mean chain.
        """
        shared = self._shared(seed, plan)

        def run_share(share: int) -> None:
            chains, ids = self._held[share]
            held = chains._replace(state=self._share(state, self._ids[share])), ids
            for ends in self.runner.stretches(int(plan.window.length)):
                held = self._advance(held, self._data, *shared, *map(np.int32, ends))[0]
                self._held[share] = held
                report((ends[1] - ends[0]) / len(self._held))

        self._advance.compiled.result()
        self.runner.each(run_share, range(len(self._held)))
        if not self.runner.is_local:
            return self._held[0][0]
        blocks = [fetch(chains).first(plan.window.records) for chains, _ in self._held]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def close(
        self, chains: Chains, plan: Plan, weights: Weights
    ) -> tuple[State, Weights, Plan, Mixing, int]:
        """As `warmup.close_window`, and the gradients that the window took."""
        inputs = (chains, weights), plan
        if self.runner.is_local:
            each, rest = _close(self.ensemble, *inputs)
        else:
            each, rest = Program(_close, (self.ensemble,), inputs, self.ensemble.mesh)(*inputs)
        then, mixing, gradients = fetch(rest)
        return each[0], each[1], then, mixing, int(gradients)
