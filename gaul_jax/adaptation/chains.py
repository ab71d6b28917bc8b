"""What the warm-up sets and sees: the kernel's settings, and the chains with their records."""

from typing import Any, NamedTuple

from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from gaul_jax.core.arrays import xp
from gaul_jax.core.points import Points
from gaul_jax.ensemble import devices, loops

# On a CPU a few chains run fastest one at a time, and then none waits for another's retries.
_MAX_SEQUENTIAL_CHAINS = 16
_MIN_BLOCKS = 8  # so that cores can share more chains than that; their number must change no draw


class Settings(NamedTuple):
    """The keyword arguments of `gaul_metropolis`."""

    step_size: Any
    inverse_mass_matrix: Any
    gradient_weight: Any
    friction: Any
    retries: Any
    max_energy_error: Any
    num_integration_steps: Any
    curvature: Any
    noncentring: Any = None  # a map of `coordinates.maps`

    @property
    def epsilon(self) -> Array:
        return xp.sqrt(self.step_size * (self.step_size + 2 * self.gradient_weight))

    def for_kernel(self, metropolis: bool) -> dict[str, Any]:
        unknown = () if metropolis else ("num_integration_steps", "curvature")
        names = (name for name in self._fields if name not in unknown)
        return {name: value for name in names if (value := getattr(self, name)) is not None}


class Tally(NamedTuple):
    """Sums over the steps that make up one record."""

    acceptance: Any
    score: Any  # what the step size is steered by
    error: Any  # the size of the energy error, without Metropolis
    unstable: Any  # first tries with a large energy error, inside the support
    rescued: Any  # by a retry
    divergent: Any
    outside: Any
    gradients: Any


class Window(NamedTuple):
    """A stretch of `length` steps, of which each `stride` make one record."""

    first_step: Any
    length: Any
    stride: Any

    @property
    def end(self) -> Any:
        return self.first_step + self.length

    @property
    def records(self) -> Any:
        return -(-self.length // self.stride)


class Chains(NamedTuple):
    """Kernel states, and a buffer of records for each. The chain is the leading axis."""

    state: Any
    log_multiplier: Float[Array, " chain"]  # of the step; each chain steers its own in warm-up
    positions: Float[Array, "chain record dim"]
    gradients: Float[Array, "chain record dim"]
    logdensities: Float[Array, "chain record"]
    tallies: Float[Array, "chain record count"]

    @classmethod
    def around(cls, state: Any, records: int) -> "Chains":
        (count, dim), dtype = state.position.shape, state.position.dtype
        return cls(
            state,
            xp.zeros(count, dtype),
            xp.zeros((count, records, dim), dtype),
            xp.zeros((count, records, dim), dtype),
            xp.zeros((count, records), state.logdensity.dtype),
            xp.zeros((count, records, len(Tally._fields)), dtype),
        )

    def first(self, records: int) -> "Chains":
        return Chains(*self[:2], *(buffer[:, :records] for buffer in self[2:]))

    @property
    def records(self) -> Points:
        return Points(self.positions, self.logdensities, self.gradients)

    def totals(self, window: Window, dtype: Any = None, axis: Any = (0, 1)) -> Tally:
        """Over all chains, or for each if `axis` is 1. An integer `dtype` makes counts exact."""
        used = xp.arange(self.tallies.shape[1]) < window.records
        tallies = xp.where(used[:, None], self.tallies, 0).astype(dtype or self.tallies.dtype)
        return Tally(*xp.sum(tallies, axis=axis, dtype=tallies.dtype).T)


class Ensemble(NamedTuple):
    """What is fixed at compile time: the kernel, and where the chains run."""

    metropolis: bool
    layout: loops.Layout
    mesh: Mesh | None = None
    is_judged: bool = False  # whether the draws will be, as by `sample`

    @classmethod
    def plan(cls, metropolis: bool, chains: int, dim: int, mesh: Mesh | None = None) -> "Ensemble":
        count, block = devices.device_count(mesh), chains
        if devices.platform(mesh) == "cpu":
            each = -(-chains // count)
            most = min(loops.cache_block(dim, mesh), each // _MIN_BLOCKS)
            sizes = range(1, most + 1) if each > _MAX_SEQUENTIAL_CHAINS else [1]
            block = max(size for size in sizes if each % size == 0)
        return cls(metropolis, loops.Layout.plan(chains, count, block), mesh)

    @property
    def is_batched(self) -> bool:
        return self.layout.block_size > 1

    @property
    def affords_uneven_steps(self) -> bool:
        """Whether a step may take many gradients, with no bias and no other chain waiting."""
        return self.metropolis and not self.is_batched
