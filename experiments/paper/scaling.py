"""Steps to mix against the condition number, for each recipe, from the exact recursion."""

from typing import Any

import numpy as np

from experiments.paper import Record
from experiments.paper.methods import methods
from gaul_jax import theory

TOLERANCE = 0.01  # of the bound on total variation
_DIM = 10


def _recipes(curvatures: np.ndarray) -> dict[str, dict[str, Any]]:
    least, largest = curvatures.min(), curvatures.max()
    headline = theory.optimal_parameters(least, largest)
    contenders = methods(headline["gradient_weight"], least)

    def at_half_the_limit(label: str) -> dict[str, Any]:
        """Which is also where the overdamped and the underdamped recipe stand."""
        named = contenders[label].for_theory
        return {**named, "step_size": theory.stability_limit(curvatures, **named) / 2}

    return {
        "overdamped": {"scheme": "ula", "step_size": 1 / largest},
        "underdamped": theory.underdamped_parameters(least, largest),
        "euler": headline,
        "euler_unit_weight": theory.unit_weight_parameters(least, largest),
        "splitting": at_half_the_limit("splitting"),
        "baoab": at_half_the_limit("baoab"),
    }


def run_scaling(quick: bool) -> Record:
    """The target's curvatures are spread evenly in logarithm from 1 to κ; x starts at the mode."""
    kappas = np.geomspace(1e1, 1e6, 6 if quick else 21)
    runs: dict[str, dict[str, list[float]]] = {}
    for kappa in kappas:
        curvatures = np.geomspace(1, kappa, _DIM)
        for label, recipe in _recipes(curvatures).items():
            run = runs.setdefault(label, {"steps": [], "bias": []})
            run["steps"].append(
                theory.mixing_steps(curvatures, **recipe, initial_variance=0, tolerance=TOLERANCE)
            )
            run["bias"].append(float(theory.variance_bias(kappa, **recipe)))
    rows = [
        {
            "method": label,
            "status": "ok",
            "slope": np.polyfit(np.log(kappas), np.log(run["steps"]), 1)[0],
            "steps": run["steps"][-1],
            "variance_bias": run["bias"][-1],
        }
        for label, run in runs.items()
    ]
    return {"rows": rows, "runs": runs, "kappas": kappas.tolist()}
