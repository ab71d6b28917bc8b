"""GAUL as a NumPyro kernel: `MCMC(GAUL(model), ...)`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import HMC, init_to_uniform
from numpyro.infer.util import ParamInfo
from numpyro.util import is_prng_key

from gaul_jax.adaptation import start
from gaul_jax.adaptation.chains import Chains, Ensemble, Settings, Tally
from gaul_jax.adaptation.plan import AUTOMATIC, DONE, Plan
from gaul_jax.adaptation.retries import FIRST_LEVELS
from gaul_jax.coordinates import learner
from gaul_jax.coordinates.maps import Coordinates
from gaul_jax.core import positions
from gaul_jax.core.arrays import on_host, plain_arithmetic, when
from gaul_jax.core.noise import draw_seeds
from gaul_jax.core.points import Points
from gaul_jax.core.types import Key, LogDensityFn, PyTree
from gaul_jax.engine import gradients, loop, programs
from gaul_jax.engine import model as models
from gaul_jax.engine.template import Template
from gaul_jax.kernels import metropolis, splitting, straightening


class State(NamedTuple):
    """The fields down to `rng_key` mean what they do for NUTS, and can be `extra_fields`.

    With vectorised chains those have a chain axis. `chains` always has one, and they share `plan`.
    """

    i: Array
    z: PyTree
    z_grad: PyTree
    potential_energy: Array
    num_steps: Array
    accept_prob: Array
    mean_accept_prob: Array
    diverging: Array
    adapt_state: Settings
    rng_key: Key
    num_warmup: Array
    chains: Chains
    plan: Plan


class GAUL(HMC):
    """The sampler of `gaul_jax.sample`, for `numpyro.infer.MCMC` and NumPyro's Gibbs samplers.

    NumPyro's first iteration runs the whole warm-up, so any `num_warmup` of 1 or more gives the
    full tuning. Vectorised chains share it. A sample is as many steps as a draw of `sample`.
    Judge the run with `print_summary`, as for NUTS.

    Args:
        model: A NumPyro model. Discrete latent sites are enumerated, as NUTS does it.
        potential_fn: Instead of a model: the negative log-density. `run` then needs `init_params`.
        init_strategy: As for NUTS.
        metropolis: False drops the correction: faster on large models, and slightly biased.
        noncentring: As for `gaul_jax.sample`. Inside a Gibbs sampler it is always None.
    """

    def __init__(
        self,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        *,
        init_strategy: Callable = init_to_uniform,
        metropolis: bool = True,
        noncentring: Coordinates | str | None = "learn",
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("give exactly one of model and potential_fn")
        # `HMC` binds the model, and the Gibbs samplers take no other class.
        super().__init__(model, potential_fn, init_strategy=init_strategy)
        self._metropolis, self._noncentring, self._is_block = metropolis, noncentring, False
        del self._adapt_step_size

    def __getattr__(self, name: str) -> Any:
        if name == "_adapt_step_size":
            raise ValueError(
                "MixedHMC sets the momentum and the step of its inner kernel, so it takes HMC "
                "alone. Use DiscreteHMCGibbs(GAUL(model))."
            )
        raise AttributeError(f"'GAUL' object has no attribute {name!r}")

    def wrap_model(self, wrapper: Callable) -> "GAUL":
        kernel = super().wrap_model(wrapper)
        kernel._is_block = True
        return kernel

    def init(
        self,
        rng_key: Key,
        num_warmup: int,
        init_params: PyTree = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> State:
        split = jax.random.split if is_prng_key(rng_key) else jax.vmap(jax.random.split, out_axes=1)
        model_key, key = split(rng_key)
        found = self._bind(model_key, model_args, model_kwargs or {}, init_params)
        if found is None:
            raise ValueError("with potential_fn, pass init_params to MCMC.run")
        z = found.z if isinstance(found, ParamInfo) else found
        if not jax.tree.leaves(z):
            raise ValueError("the model has no continuous latent site for GAUL to sample")
        if num_warmup == 0:
            warnings.warn(
                "GAUL is not tuned with num_warmup=0; any num_warmup >= 1 tunes it", stacklevel=2
            )
        blank = State._make([None] * len(State._fields))
        count = jnp.full(() if is_prng_key(key) else len(key), num_warmup, jnp.int32)
        state = blank._replace(z=positions.as_floats(z), rng_key=key, num_warmup=count)
        if is_scattered := init_params is None and self._init_strategy is init_to_uniform:
            state = self._apply(_off_walls, state, model_args, model_kwargs)
        # Coordinates that suit one conditional may not suit the next.
        wanted = None if self._is_block else self._noncentring
        dim = positions.size(state.z) // count.size
        with on_host():
            mapping = learner.first_map(wanted, dim, positions.working_dtype(state.z))
        begin = _begin_near_map if is_scattered and isinstance(wanted, Coordinates) else _begin
        return self._apply(begin, state, model_args, model_kwargs, mapping)

    def sample(self, state: State, model_args: tuple, model_kwargs: dict | None) -> State:
        return self._apply(_sample, state, model_args, model_kwargs)

    def refresh(self, state: State, model_args: tuple, model_kwargs: dict | None) -> State:
        return self._apply(_refresh, state, model_args, model_kwargs)

    def _bind(self, *inputs: Any) -> Any:
        """NumPyro checks a start's gradient in reverse mode, which a `while_loop` does not have."""
        try:
            return self._init_state(*inputs)
        except ValueError as error:
            if "Reverse-mode" not in str(error):
                raise
        self._forward_mode_differentiation = True
        return self._init_state(*inputs)

    def _apply(
        self, function: Callable, state: State, args: tuple, kwargs: dict | None, *more: PyTree
    ) -> State:
        """`function` always sees a chain axis."""
        potential, is_alone = self.get_potential_fn(args, kwargs), is_prng_key(state.rng_key)
        with plain_arithmetic():
            state = _each(lambda x: x[None], state) if is_alone else state
            template = Template.of(jax.tree.map(lambda x: x[0], state.z))
            density, data, _ = models.trace(
                lambda z: -potential(z), template, (), may_be_traced=True
            )
            ensemble = Ensemble.plan(self._metropolis, len(state.rng_key), template.dim)
            state = programs.pure(function, density, ensemble, self._is_block)(data, state, *more)
            return _each(lambda x: x[0], state) if is_alone else state


def _each(function: Callable[[Array], Array], state: State) -> State:
    """On the fields that NumPyro sees."""
    return State._make(jax.tree.map(function, state[:-2]) + state[-2:])


def _at_z(logdensity_fn: LogDensityFn, z: PyTree) -> Points:
    return gradients.evaluate(logdensity_fn, jax.vmap(positions.flatten)(z))


def _showing(state: State, points: Any) -> State:
    like = jax.tree.map(lambda x: x[0], state.z)
    z, z_grad = (positions.unflatten(x, like) for x in (points.position, -points.logdensity_grad))
    return state._replace(z=z, z_grad=z_grad, potential_energy=-points.logdensity)


def _planned(state: State, chains: Any, plan: Plan) -> State:
    shown = jax.tree.map(lambda x: jnp.broadcast_to(x, state.i.shape + x.shape), plan.settings)
    return state._replace(chains=state.chains._replace(state=chains), plan=plan, adapt_state=shown)


def _first_plan(
    state: State, chains: Any, ensemble: Ensemble, mapping: Coordinates | None
) -> tuple[Any, Plan]:
    budget = jnp.where(state.num_warmup[0] > 0, AUTOMATIC, 0)
    return learner.begin(chains, budget, ensemble.metropolis, True, mapping)


def _off_walls(logdensity_fn: LogDensityFn, _: Ensemble, __: bool, state: State) -> State:
    """NumPyro takes any random start that is finite, and a search from −10²⁰ may never arrive."""
    evaluate = functools.partial(gradients.evaluate, logdensity_fn)
    rows = start.off_walls(evaluate, jax.vmap(positions.flatten)(state.z))
    return state._replace(z=positions.unflatten(rows, jax.tree.map(lambda x: x[0], state.z)))


def _begin(
    logdensity_fn: LogDensityFn,
    ensemble: Ensemble,
    _: bool,
    state: State,
    mapping: Coordinates | None,
) -> State:
    keys, momentum_keys = jax.vmap(jax.random.split, out_axes=1)(state.rng_key)
    init = (metropolis if ensemble.metropolis else splitting).init
    chains = jax.vmap(lambda z, key: init(positions.flatten(z), logdensity_fn, key))(
        state.z, momentum_keys
    )
    zero, rate = jnp.zeros(len(keys), jnp.int32), jnp.zeros(len(keys), chains.position.dtype)
    state = state._replace(i=zero, num_steps=zero, accept_prob=rate, mean_accept_prob=rate)
    state = state._replace(diverging=zero > 0, rng_key=keys, chains=Chains.around(chains, 1))
    return _showing(_planned(state, *_first_plan(state, chains, ensemble, mapping)), chains)


def _begin_near_map(
    logdensity_fn: LogDensityFn, ensemble: Ensemble, _: bool, state: State, mapping: Coordinates
) -> State:
    keys, seed_keys = jax.vmap(jax.random.split, out_axes=1)(state.rng_key)
    evaluate = functools.partial(gradients.evaluate, logdensity_fn)
    seed, points = draw_seeds(seed_keys[0], 1)[0], _at_z(logdensity_fn, state.z)
    points, mapping = learner.near_map(evaluate, points, seed, mapping)
    state = _showing(state._replace(rng_key=keys), points)
    return _begin(logdensity_fn, ensemble, False, state, mapping)


def _refresh(logdensity_fn: LogDensityFn, ensemble: Ensemble, _: bool, state: State) -> State:
    straight = straightening.density(logdensity_fn, state.plan.settings.noncentring)
    now = gradients.evaluate(straight, state.chains.state.position)
    return _shown(logdensity_fn, _moved_to(state, now))[0]


def _moved_to(state: State, points: Points) -> State:
    chains = state.chains.state._replace(**points._asdict())
    return state._replace(chains=state.chains._replace(state=chains))


def _shown(logdensity_fn: LogDensityFn, state: State) -> tuple[State, Any]:
    """With z where the chains are, and the gradients that it took."""
    chains, mapping = state.chains.state, state.plan.settings.noncentring
    points = Points.of(chains)
    if mapping is None:
        return _showing(state, points), 0

    def restore(straight: Points) -> Points:
        """Afresh, since `_tuned` would take the map's rounding for a change in the data."""
        x = jax.vmap(lambda y: mapping.forward(y).position)(straight.position)
        return gradients.evaluate(logdensity_fn, x)

    return _showing(state, when(mapping.depth > 0, restore, points)), mapping.depth > 0


def _tuned(
    logdensity_fn: LogDensityFn, ensemble: Ensemble, is_block: bool, seed: Array, state: State
) -> tuple[State, Array]:
    """`MCMC.run` may go on from a state with other data, and does not say so. Then tune again."""
    now = _at_z(logdensity_fn, state.z)
    is_same = positions.agree(now.logdensity, -state.potential_energy).all()
    is_due = (state.plan.stage != DONE) | ~is_same
    if is_block:  # by then the other blocks have reached the bulk too
        is_due |= state.i[0] == state.num_warmup[0] // 2
        # `HMCECS` keeps only the potential and its gradient from `refresh`.
        state = _moved_to(state, now)

    def tune(carry: tuple[State, Array]) -> tuple[State, Array]:
        # A lone chain that strays into a neck can spend its whole warm-up there, so copies help.
        count, dim = now.position.shape
        copies = np.arange(max(count, start.CHAINS)) % count
        chains = jax.tree.map(lambda x: x[copies], _moved_to(state, now).chains.state)
        team = Ensemble.plan(ensemble.metropolis, len(copies), dim)
        first = _first_plan(state, chains, team, state.plan.settings.noncentring)
        chains, plan, spent = loop.tune(logdensity_fn, team, seed, *first)
        chains = jax.tree.map(lambda x: x[:count], chains)
        if is_block and ensemble.metropolis:  # the next conditional may be far narrower
            plan = plan.with_settings(retries=jnp.maximum(plan.settings.retries, FIRST_LEVELS))
        return _planned(carry[0], chains, plan), spent // len(state.i)

    return when(is_due, tune, (state, jnp.int32(0)))


def _sample(logdensity_fn: LogDensityFn, ensemble: Ensemble, is_block: bool, state: State) -> State:
    keys, seed_keys = jax.vmap(jax.random.split, out_axes=1)(state.rng_key)
    seeds = draw_seeds(seed_keys[0], 2)
    state, tuning = _tuned(logdensity_fn, ensemble, is_block, seeds[0], state)
    chains = loop.draw(logdensity_fn, ensemble, seeds[1], state.chains, state.plan, 1)
    state, restoring = _shown(logdensity_fn, state._replace(chains=chains))
    sums, mean = Tally(*chains.tallies[:, 0].T), state.mean_accept_prob
    rate = sums.acceptance / state.plan.steps_per_draw.astype(mean.dtype)
    seen = jnp.where(state.i < state.num_warmup, state.i, state.i - state.num_warmup) + 1
    return state._replace(
        i=state.i + 1,
        num_steps=1 + tuning + sums.gradients.astype(jnp.int32) + restoring,
        accept_prob=rate,
        mean_accept_prob=mean + (rate - mean) / seen.astype(mean.dtype),
        diverging=sums.divergent + (0 if ensemble.metropolis else sums.outside) > 0,
        rng_key=keys,
    )
