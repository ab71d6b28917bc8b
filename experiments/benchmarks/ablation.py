"""What each part of the method contributes: `python -m experiments.benchmarks.ablation`.

Start from the settings that `sample` finds, take one part away, and report the gradients for one
effective draw at the best step size whose draws are right.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import gaul_jax as gj
from experiments.benchmarks.measurements import SIX, markdown
from experiments.posteriors.posterior import Posterior, least_ess

_STEPS, _THINNING = 24_000, 2


class Variant(NamedTuple):
    kernel: Callable = gj.gaul_metropolis
    has_adjustment: bool = True
    has_dense_metric: bool = True
    keeps_slice: bool = True
    has_curvature: bool = True


VARIANTS = {
    "all parts": Variant(),
    "diagonal metric": Variant(has_dense_metric=False),
    "κ = 0": Variant(has_curvature=False),
    "fresh uniform": Variant(keeps_slice=False),
    "a = 0": Variant(has_adjustment=False),
    "no Metropolis: splitting": Variant(gj.gaul),
    "no Metropolis: Euler": Variant(gj.gaul_euler),
}


def _settings(tuned: dict[str, Any], variant: Variant, scale: float) -> dict[str, Any]:
    h, a, friction = tuned["step_size"], tuned["gradient_weight"], tuned["friction"]
    metric = tuned["inverse_mass_matrix"]
    if not variant.has_adjustment:
        h, a = (h**2 + 2 * a * h) ** 0.5, 0.0
    if not variant.has_dense_metric:  # the step follows the narrowest direction, γ the widest
        scale, friction = scale * metric.lam.min() ** 0.5, friction / metric.lam.max() ** 0.5
        metric = metric._replace(lam=np.ones_like(metric.lam))
    if variant.kernel is gj.gaul_euler:  # it needs a shorter step and more damping
        scale, a, friction = scale / 4, 8 * a, 2 * friction
    settings = {"step_size": scale * h, "gradient_weight": scale * a, "friction": friction}
    if variant.kernel is gj.gaul_metropolis:
        settings["curvature"] = tuned["curvature"] * variant.has_curvature
    return {**jax.tree.map(float, settings), "inverse_mass_matrix": metric}


def _chains(posterior: Posterior, kernel: Callable) -> Callable:
    def chain(key: Array, start: Array, settings: dict[str, Any], keeps_slice: Array) -> Array:
        algorithm = kernel(posterior.logdensity, **settings)

        def step(state: Any, key: Array) -> tuple[Any, Array]:
            key, slice_key = jax.random.split(key)
            if kernel is gj.gaul_metropolis:
                fresh = jax.random.uniform(slice_key, minval=-1, maxval=1)
                state = state._replace(slice=jnp.where(keeps_slice, state.slice, fresh))
            state, _ = algorithm.step(key, state)
            return state, state.position

        keys = jax.random.split(key, _STEPS + 1)
        return lax.scan(step, algorithm.init(start, keys[0]), keys[1:])[1][::_THINNING]

    return jax.jit(jax.vmap(chain, in_axes=(0, 0, None, None)))


def _line(name: str) -> list[str]:
    posterior = SIX[name]()
    start = np.zeros(posterior.dim)
    tuned = gj.sample(jax.random.key(0), posterior.logdensity, start, noncentring=None)
    programs = {v.kernel: _chains(posterior, v.kernel) for v in VARIANTS.values()}
    starts = jax.random.split(jax.random.key(1), 4), tuned.draws[:, -1]

    def cost(variant: Variant, scale: float) -> float:
        settings = _settings(tuned.parameters, variant, scale)
        draws = np.asarray(programs[variant.kernel](*starts, settings, variant.keeps_slice))
        with np.errstate(all="ignore"):
            is_right = posterior.errors(draws).acceptable
        return 4 * _STEPS / least_ess(draws) if is_right else np.inf

    best = (min(cost(v, scale) for scale in (0.35, 0.5, 0.7, 1, 1.4)) for v in VARIANTS.values())
    return [name, *(f"{x:,.1f}" if x < np.inf else "never right" for x in best)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = ["eight_schools", "arK", "kidiq", "diamonds"]
    parser.add_argument("--targets", nargs="+", choices=SIX, default=default)
    print(
        markdown(["posterior", *VARIANTS], list(map(_line, parser.parse_args(arguments).targets)))
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
