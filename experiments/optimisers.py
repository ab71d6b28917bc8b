"""Race gradient descent, Nesterov, Hessian-driven damping and PDD, each with equal tuning."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from experiments import plotting
from gaul_jax import optim

TOLERANCE = 1e-10
MAX_STEPS = 20_000
ROUNDS, CANDIDATES = 8, 128
TUNING_STARTS, TEST_STARTS = 64, 25
_PLOTTED = np.unique(np.geomspace(1, MAX_STEPS - 1, 400).round().astype(int))  # steps


class Problem(NamedTuple):
    """The least loss is zero. Starts are uniform within `spread` of `centre`."""

    loss: Callable[[Array], Array]
    centre: np.ndarray
    spread: float


class Method(NamedTuple):
    """`ranges` are where the search for each of `build`'s arguments begins. It may leave them."""

    build: Callable[..., optax.GradientTransformation]
    ranges: dict[str, tuple[float, float]]
    style: dict[str, Any]


class Outcome(NamedTuple):
    settings: dict[str, float]
    steps: list[float]  # that each start took to finish
    curve: list[float]  # the median loss, at each of `_PLOTTED`


def _quadratic(x: Array) -> Array:
    return jnp.sum(np.geomspace(1, 1000, len(x)) * x**2) / 2


def _rosenbrock(x: Array) -> Array:
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


PROBLEMS = {
    "quadratic, κ = 1,000": Problem(_quadratic, np.zeros(10), 1.0),
    "Rosenbrock": Problem(_rosenbrock, np.array([-1.2, 1.0]), 0.3),
}

_DYNAMICS = {"h": (1e-3, 0.1), "friction": (0.1, 10.0)}
_DAMPED = _DYNAMICS | {"a": (1e-4, 0.1)}
METHODS = {
    "gradient descent": Method(
        lambda rate: optax.sgd(rate),
        {"rate": (1e-4, 1e-2)},
        {"color": plotting.COLOURS["overdamped"]},
    ),
    "Nesterov's method": Method(
        lambda rate, leak: optax.sgd(rate, momentum=1 - leak, nesterov=True),
        {"rate": (1e-4, 1e-2), "leak": (1e-3, 1.0)},
        {"color": "#000000", "linestyle": ":"},
    ),
    "Nesterov's ODE": Method(
        lambda h, friction: optim.hessian_damping(h, gradient_weight=0.0, friction=friction),
        _DYNAMICS,
        {"color": plotting.COLOURS["underdamped"]},
    ),
    "Hessian-driven damping": Method(
        lambda h, friction, a: optim.hessian_damping(h, gradient_weight=a, friction=friction),
        _DAMPED,
        {"color": plotting.COLOURS["splitting"]},
    ),
    # Equal steps lose nothing: any other ratio rescales p, h and the friction.
    "PDD": Method(
        lambda h, friction, a: optim.pdd(h, dual_step=h, extrapolation=a / h, friction=friction),
        _DAMPED,
        {"color": plotting.COLOURS["euler"], "linestyle": "--"},
    ),
}


def _begin(method: Method, settings: Array, starts: Array) -> Any:
    return starts, method.build(*settings).init(starts)


def _step(problem: Problem, method: Method, settings: Array, carry: Any) -> tuple[Any, Array]:
    """One step from every start at once, which these coordinate-wise optimisers allow."""
    x, state = carry
    losses, gradients = jax.vmap(jax.value_and_grad(problem.loss))(x)
    updates, state = method.build(*settings).update(gradients, state)
    return (optax.apply_updates(x, updates), state), losses


def _tune(problem: Problem, method: Method, starts: Array, rng: np.random.Generator) -> np.ndarray:
    """A random search that narrows round by round, about the winner of each round's race."""

    @jax.jit
    def race(candidates: Array) -> Array:
        def unfinished(loop: Any) -> Array:
            steps, _, worst = loop
            return (steps < MAX_STEPS) & ~jnp.any(worst < TOLERANCE)

        def step(loop: Any) -> Any:
            steps, carry, _ = loop
            carry, losses = jax.vmap(lambda s, c: _step(problem, method, s, c))(candidates, carry)
            return steps + 1, carry, jnp.where(jnp.isnan(losses), jnp.inf, losses).max(axis=1)

        carry = jax.vmap(lambda settings: _begin(method, settings, starts))(candidates)
        *_, worst = lax.while_loop(unfinished, step, (0, carry, jnp.full(CANDIDATES, jnp.inf)))
        return candidates[jnp.argmin(worst)]

    low, high = np.log(list(method.ranges.values())).T
    best = np.asarray(race(np.exp(rng.uniform(low, high, (CANDIDATES, len(low))))))
    for width in np.geomspace(1, 0.05, ROUNDS - 1):
        factors = np.exp(width * rng.normal(size=(CANDIDATES - 1, len(low))))
        best = np.asarray(race(np.vstack([best, best * factors])))
    return best


def run(problem: Problem, method: Method) -> Outcome:
    """Tune from some starts, then record the loss from fresh ones. All methods get the same."""
    rng = np.random.default_rng(0)
    offsets = rng.uniform(-1, 1, (TUNING_STARTS + TEST_STARTS, len(problem.centre)))
    with jax.enable_x64():
        tuning, fresh = jnp.split(problem.centre + problem.spread * offsets, [TUNING_STARTS])
        settings = jnp.asarray(_tune(problem, method, tuning, rng))
        _, losses = lax.scan(
            lambda carry, _: _step(problem, method, settings, carry),
            _begin(method, settings, fresh),
            length=MAX_STEPS,
        )
    steps = steps_to_finish(np.asarray(losses))
    shown = np.where(_PLOTTED[:, None] > steps, TOLERANCE / 10, np.asarray(losses)[_PLOTTED])
    curve = np.median(np.where(np.isnan(shown), np.inf, shown), axis=1)
    chosen = dict(zip(method.ranges, settings.tolist(), strict=True))
    return Outcome(chosen, steps.tolist(), curve.tolist())


def steps_to_finish(losses: np.ndarray) -> np.ndarray:
    """For each start, the first step with a loss below the tolerance, or infinity."""
    below = losses < TOLERANCE
    return np.where(below.any(axis=0), below.argmax(axis=0), np.inf)


def table(outcomes: dict[str, Outcome]) -> str:
    lines = [f"{'':24}{'median':>8}{'most':>8}{'failed':>8}  settings"]
    for name, (settings, each, _) in outcomes.items():
        finished = np.isfinite(steps := np.array(each))
        chosen = ", ".join(f"{key} = {value:.3g}" for key, value in settings.items())
        most = steps[finished].max() if finished.any() else np.inf
        lines.append(f"{name:24}{np.median(steps):8,.0f}{most:8,.0f}{sum(~finished):8}  {chosen}")
    return "\n".join(lines)


def draw(results: dict[str, dict[str, Outcome]], path: Path) -> None:
    figure = plotting.new_figure(height=3.4)
    (panels,) = figure.subplots(1, len(results), sharey=True, squeeze=False)
    for axes, (title, outcomes) in zip(panels, results.items(), strict=True):
        for name, outcome in outcomes.items():
            axes.loglog(_PLOTTED, outcome.curve, label=name, **METHODS[name].style)
        axes.set(title=title, xlabel="step", ylim=(TOLERANCE, 3e4))
    panels[0].set_ylabel(f"loss, median of {TEST_STARTS} starts")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    plotting.save_figure(figure, path)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.optimisers", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/optimisers"), metavar="DIR")
    options = parser.parse_args(arguments)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written: {error}")

    results = {}
    for title, problem in PROBLEMS.items():
        results[title] = {name: run(problem, method) for name, method in METHODS.items()}
        print(f"{title}: steps to a loss below {TOLERANCE:g}, from {TEST_STARTS} fresh starts")
        print(table(results[title]), end="\n\n", flush=True)
    draw(results, options.out / "optimisers.png")
    print(f"The figure is in {options.out}")


if __name__ == "__main__":
    main()
