"""Each unadjusted kernel as a linear chain on a Gaussian target."""

from typing import Any, NamedTuple

import numpy as np

from gaul_jax.core.checks import check_choice
from gaul_jax.theory.arguments import as_number, as_numbers
from gaul_jax.theory.continuous import Dynamics
from gaul_jax.theory.linear import Chain, matrices


def _euler(dynamics: Dynamics, h: float) -> Chain:
    q = dynamics.drift()
    return Chain(np.eye(2) - h * q, h * (q + q.mT))


def _splitting(dynamics: Dynamics, h: float) -> Chain:
    s, a, gamma, _ = dynamics
    by_p, by_q = h / 2 * np.sqrt(s), np.sqrt(2 * a * h) / 2 * np.sqrt(s)
    silent = np.zeros((*s.shape, 3, 3))
    kick = Chain(matrices([[1, 0, 0], [-by_p, 1, 0], [-by_q, 0, 1]], s), silent)
    drift = Chain(matrices([[1, by_p, by_q], [0, 1, 0], [0, 0, 1]], s), silent)
    refresh = Chain(np.diag([1, np.exp(-gamma * h), 0]), np.diag([0, -np.expm1(-2 * gamma * h), 1]))
    return kick.then(drift).then(refresh).then(drift).then(kick)


def _ula(s: np.ndarray, h: float) -> Chain:
    # An idle standard normal stands for p, so that every scheme has the same shape.
    return Chain(matrices([[1 - h * s, 0], [0, 0]], s), matrices([[2 * h * s, 0], [0, 1]], s))


class Scheme(NamedTuple):
    """A kernel with all its settings but the step. `dynamics` is None for "ula"."""

    name: str
    curvature: np.ndarray
    dynamics: Dynamics | None

    @classmethod
    def checked(
        cls, scheme: str, curvature: Any, gradient_weight: Any, friction: Any, preconditioner: Any
    ) -> "Scheme":
        check_choice("scheme", scheme, ("euler", "splitting", "ula"))
        if preconditioner is not None and scheme != "euler":
            raise ValueError(
                f"preconditioner belongs to scheme='euler', not {scheme!r}. For an "
                "inverse_mass_matrix, multiply curvature by it."
            )
        if scheme == "ula":
            if gradient_weight is not None or friction is not None:
                raise ValueError("scheme='ula' has no gradient_weight or friction; leave them out")
            return cls(scheme, as_numbers("curvature", curvature), None)
        dynamics = Dynamics.checked(curvature, gradient_weight, friction, preconditioner)
        return cls(scheme, dynamics.s, dynamics)

    def stability_limit(self) -> float:
        s = self.curvature.max()
        if self.dynamics is None:
            return float(2 / s)
        if self.name == "splitting":
            a = self.dynamics.a
            return float(4 / s / (a + np.sqrt(a**2 + 4 / s)))
        return float(2 * np.min((1 / np.stack(self.dynamics.drift_eigenvalues())).real))

    def chain(self, step_size: Any) -> Chain:
        h = as_number("step_size", step_size)
        if self.dynamics is None:
            return _ula(self.curvature, h)
        return (_euler if self.name == "euler" else _splitting)(self.dynamics, h)

    def stable_chain(self, step_size: Any) -> Chain:
        h, limit = as_number("step_size", step_size), self.stability_limit()
        # Within rounding of the limit, the fixed point's equation is singular.
        if h >= limit * (1 - 1e-12):
            raise ValueError(
                f"step_size must be below the stability limit, {limit:.6g} for these settings; "
                f"got {h:.6g}, where the chain is unstable and has no stationary law"
            )
        return self.chain(h)
