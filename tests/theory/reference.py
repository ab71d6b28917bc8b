"""The paper's equations written out plainly, unwhitened, and strategies for their parameters."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st


class Case(NamedTuple):
    s: float
    a: float
    gamma: float
    c: float = 1.0

    @property
    def settings(self):
        return {"gradient_weight": self.a, "friction": self.gamma}

    @property
    def drift(self):
        s, a, gamma, c = self
        return np.array([[a * c * s, -c], [s, gamma]])

    @property
    def diffusion(self):
        _, a, gamma, c = self
        return np.array([[2 * a * c, 1 - c], [1 - c, 2 * gamma]])


def log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


@st.composite
def cases(draw, preconditioned=False):
    s, gamma = draw(log_uniform(0.03, 30)), draw(log_uniform(0.1, 10))
    a = draw(st.one_of(log_uniform(0.01, 3), st.just(0.0)))
    # The noise exists for c between 1/widest and widest.
    middle = 1 + 2 * a * gamma
    widest = middle + np.sqrt(middle**2 - 1)
    return Case(s, a, gamma, widest ** draw(st.floats(-0.99, 0.99)) if preconditioned else 1.0)


def one_step(scheme, case, h):
    """(A, noise covariance) of a step, for the state (x, p), or (x, p, q) for the splitting."""
    s, a, gamma, _ = case
    if scheme == "euler":
        return np.eye(2) - h * case.drift, h * case.diffusion
    if scheme == "ula":
        return np.diag([1 - h * s, 0]), np.diag([2 * h, 1])
    # Each variable is its row of coefficients on (x, p, q, z, z').
    x, p, q, z, fresh = np.eye(5)
    delta, kept = np.sqrt(2 * a * h), np.exp(-gamma * h)
    p, q = p - h / 2 * s * x, q - delta / 2 * s * x
    x = x + h / 2 * p + delta / 2 * q
    p, q = kept * p + np.sqrt(1 - kept**2) * z, fresh
    x = x + h / 2 * p + delta / 2 * q
    rows = np.array([x, p - h / 2 * s * x, q - delta / 2 * s * x])
    return rows[:, :3], rows[:, 3:] @ rows[:, 3:].T


def recursion(scheme, case, h, num_steps, initial_variance=1.0):
    """The covariance of (x, p) after 0, 1, ... `num_steps` steps."""
    transition, noise = one_step(scheme, case, h)
    history = [np.diag([initial_variance, 1.0, 1.0][: len(noise)])]
    for _ in range(num_steps):
        history.append(transition @ history[-1] @ transition.T + noise)
    return np.array(history)[:, :2, :2]


def arguments(scheme, case):
    """What the theory's functions take for this scheme."""
    extra = {"preconditioner": case.c} if scheme == "euler" else {}
    return {"scheme": scheme, **({} if scheme == "ula" else case.settings), **extra}
