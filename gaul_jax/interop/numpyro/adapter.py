"""A NumPyro model as functions of its unconstrained sites.

`initialize_model` runs a model eagerly, which compiles each operation by itself and takes seconds.
Here it is only traced.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions, handlers
from numpyro.infer import init_to_feasible, util
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from gaul_jax.core import tracing
from gaul_jax.core.checks import check_data
from gaul_jax.core.types import Key
from gaul_jax.interop.numpyro.helpers import Helpers
from gaul_jax.results.variables import Adapter, Named

Model = Callable[[], Any]  # with its arguments bound

_SET_UP_ONCE = {"param", "mutable", "prng_key"}  # messages whose values NUTS fixes before it runs


class _Survey(NamedTuple):
    latent: Named  # zeros on the unconstrained scale
    discrete: Named  # the types of the latent sites that are to be enumerated
    observed: Named  # None where the model computes the value
    dims: dict[str, list[str | None]]
    kinds: set[str]  # of the model's messages
    nesting: int  # the axes that plates take
    helpers: Helpers


class _Kinds(Messenger):
    """Notes the type of every message. A trace keeps only those with a name."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.seen: set[str] = set()

    def process_message(self, msg: Any) -> None:
        self.seen.add(msg["type"])


def bind(model: Callable, args: Any, kwargs: dict[str, Any] | None) -> Model:
    if not callable(model):
        raise TypeError(f"model must be a function; got {type(model).__name__}")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"the model's arguments must be a tuple, such as (data,); got {type(args).__name__}"
        )
    check_data("model_args", args)
    check_data("model_kwargs", kwargs)
    return functools.partial(model, *args, **(kwargs or {}))


def adapt(model: Model) -> Adapter:
    survey = _survey(model)
    if not survey.latent:
        raise ValueError("the model has no continuous latent site to sample")
    model = _fixed(model) if survey.kinds & _SET_UP_ONCE else model
    summed = _enumerated(model, survey) if survey.discrete else model
    values_fn = _values_fn(model, survey)

    def logdensity(position: Named) -> jax.Array:
        energy = util.potential_energy(summed, (), {}, position, enum=bool(survey.discrete))
        if survey.helpers.masked:
            return survey.helpers.unread_logdensity(values_fn, position) - energy
        return -energy

    def log_likelihood(position: Named) -> Named:
        if survey.discrete:
            raise ValueError(
                f"log_likelihood would have to sum out {', '.join(survey.discrete)}. Write the "
                "observations as a mixture distribution."
            )
        latent = {name: x for name, x in values_fn(position).items() if name in position}
        found = util.log_likelihood(model, latent, batch_ndims=0)
        found = {name: x for name, x in found.items() if name not in survey.helpers.prior_factors}
        if not found:
            raise ValueError("log_likelihood needs an observed site, and the model has none")
        return found

    functions = logdensity, lambda z: survey.helpers.tidied(values_fn(z)), log_likelihood
    return Adapter("numpyro", survey.latent, *functions, _observed(model, survey), survey.dims)


def helpers_of(model: Model) -> Helpers:
    return _survey(model).helpers


def initial_position(model: Model, strategy: Callable, key: Key) -> Named:
    """Where one of NumPyro's `init_to_…` strategies starts, on the unconstrained scale."""
    return _unconstrained(_trace(model, strategy, key))


def _trace(model: Model, strategy: Callable, key: Key) -> Named:
    started = handlers.substitute(handlers.seed(model, key), substitute_fn=strategy)
    with tracing.afresh():
        return handlers.trace(started).get_trace()


def _latent(trace: Named, *, is_discrete: bool) -> Named:
    return {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
        if site["fn"].support.is_discrete == is_discrete
    }


def _unconstrained(trace: Named) -> Named:
    position = {}
    for name, site in _latent(trace, is_discrete=False).items():
        if isinstance(site["fn"], distributions.Delta):
            raise ValueError(f"the latent site {name} is a Delta; use numpyro.deterministic")
        with util.helpful_support_errors(site, raise_warnings=True):
            position[name] = distributions.biject_to(site["fn"].support).inv(site["value"])
    return position


def _survey(model: Model) -> _Survey:
    watched, observed, dims, plate_dims = _Kinds(model), {}, {}, {0}
    helpers: list[Helpers] = []

    def run() -> tuple[Named, Named]:
        trace = _trace(watched, init_to_feasible, jax.random.key(0))
        for name, site in trace.items():
            if site["type"] == "sample" and site["is_observed"] and np.size(site["value"]):
                is_known = not isinstance(site["value"], jax.core.Tracer)
                observed[name] = np.array(site["value"]) if is_known else None
            if site["type"] in ("sample", "deterministic") and any(axes := _axes(site)):
                dims[name] = axes
            plate_dims.update(plate.dim or 0 for plate in site.get("cond_indep_stack", ()))
        helpers.append(Helpers.of(trace, _latent(trace, is_discrete=False)))
        discrete = _latent(trace, is_discrete=True)
        return _unconstrained(trace), {name: site["value"] for name, site in discrete.items()}

    latent, discrete = jax.eval_shape(run)
    zeros = {name: np.zeros(x.shape, jnp.result_type(float)) for name, x in latent.items()}
    return _Survey(zeros, discrete, observed, dims, watched.seen, -min(plate_dims), helpers[0])


def _axes(site: Named) -> list[str | None]:
    """The plate of each axis, or None. The value must fill its plates, as must its log-density."""
    shape, plates = getattr(site["value"], "shape", ()), site.get("cond_indep_stack", ())
    rank = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    if not all(p.dim and -p.dim <= rank and shape[rank + p.dim] == p.size for p in plates):
        return []
    if site["type"] == "sample" and len(site["fn"].batch_shape) > rank:
        return []
    names = {rank + plate.dim: plate.name for plate in plates}
    return [names.get(axis) for axis in range(rank)]


def _fixed(model: Model) -> Model:
    """With its `param` and `mutable` sites set once. The key is fixed, so that a run can resume."""

    def values() -> Named:
        trace = _trace(model, init_to_feasible, jax.random.key(0))
        return {name: site["value"] for name, site in trace.items() if site["type"] in _SET_UP_ONCE}

    return _FixedKey(handlers.substitute(model, jax.jit(values)()))


def _enumerated(model: Model, survey: _Survey) -> Model:
    if not importlib.util.find_spec("funsor"):
        raise ValueError(
            f"these latent sites are discrete: {', '.join(survey.discrete)}. NumPyro can sum out "
            "those of finite support, with funsor: pip install funsor. Or else marginalise them."
        )
    from numpyro.contrib.funsor import config_enumerate, enum

    # For NumPyro's checks alone: that each site can be enumerated, and that no plate is missing.
    jax.eval_shape(lambda: util.initialize_model(jax.random.key(0), model, validate_grad=False)[0])
    return enum(config_enumerate(model), -survey.nesting - 1)


class _FixedKey(Messenger):
    """`numpyro.prng_key` gives what it does under NUTS."""

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)


def _values_fn(model: Model, survey: _Survey) -> Callable[..., Named]:
    """A deterministic site that depends on an enumerated one has no value, and is left out."""

    def values(position: Named, discrete: Named) -> Named:
        given = handlers.substitute(model, discrete)
        sites = util.constrain_fn(given, (), {}, position, return_deterministic=True)
        return {
            jax.tree_util.keystr(path, simple=True, separator="."): jnp.asarray(leaf)
            for path, leaf in jax.tree.leaves_with_path(sites)
        }

    stand_ins, sources = _zeros(survey.discrete), {}
    if stand_ins:
        sources = eval_provenance(values, position=survey.latent, discrete=stand_ins)
    unknown = [name for name, inputs in sources.items() if "discrete" in inputs]
    if bounded := [name for name in unknown if name in survey.latent]:
        raise ValueError(f"the support of {', '.join(bounded)} depends on a discrete latent site")

    def known(position: Named, constrained: Named | None = None) -> Named:
        found = values(position, stand_ins | (constrained or {}))
        return {name: x for name, x in found.items() if name not in unknown}

    return known


def _zeros(types: Named) -> Named:
    return {name: np.zeros(x.shape, x.dtype) for name, x in types.items()}


def _observed(model: Model, survey: _Survey) -> dict[str, np.ndarray]:
    """An observed value that depends on a latent site is not data, and is left out."""
    known = {name: x for name, x in survey.observed.items() if x is not None}
    if len(known) == len(survey.observed):
        return known

    def computed(position: Named, discrete: Named) -> Named:
        with handlers.trace() as trace:
            util.constrain_fn(handlers.substitute(model, discrete), (), {}, position)
        return {name: trace[name]["value"] for name in survey.observed if name not in known}

    inputs = {"position": survey.latent, "discrete": _zeros(survey.discrete)}
    sources, values = eval_provenance(computed, **inputs), jax.jit(computed)(**inputs)
    return known | {name: np.array(x) for name, x in values.items() if not sources[name]}
