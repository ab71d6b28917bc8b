"""One step, against its equations written out in NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from scipy import linalg, stats

from gaul_jax.core.metric import as_metric
from tests.kernels.family import (
    build,
    each_kernel,
    linearise,
    quartic,
    quartic_force,
)

pytestmark = pytest.mark.usefixtures("x64")

H, A, GAMMA = 0.3, 0.4, 1.1
DELTA = np.sqrt(2 * A * H)
X, P, Q, Z1, Z2 = np.random.default_rng(0).normal(size=(5, 3))


def take_step(name, noise, options=None, x=X, **fields):
    algorithm = build(name, quartic, H, A, GAMMA, **(options or {}))
    return algorithm.step.move(algorithm.init(x)._replace(**fields), noise)


def energy(x, p, q):
    return -quartic(x) + p @ p / 2 + q @ q / 2


def kick(x, p, q, scale=1):
    return x, p + scale * H / 2 * quartic_force(x), q + scale * DELTA / 2 * quartic_force(x)


def drift(x, p, q, scale=1):
    return x + scale * (H / 2 * p + DELTA / 2 * q), p, q


def refresh(x, p, q):
    return x, np.exp(-GAMMA * H) * p + np.sqrt(1 - np.exp(-2 * GAMMA * H)) * Z1, Z2


def test_gaul_is_b_a_o_a_b():
    state, info = take_step("gaul", (Z1, Z2), momentum=P, adjustment_momentum=Q)
    before = drift(*kick(X, P, Q))
    after = refresh(*before)
    end = kick(*drift(*after))
    chex.assert_trees_all_close(tuple(state[:3]), end)
    heat = energy(*after) - energy(*before)
    assert info.energy_error == pytest.approx(energy(*end) - energy(X, P, Q) - heat)


@pytest.mark.parametrize("accepted", [True, False])
def test_gaul_metropolis_is_o_then_a_test_of_b_a_a_b(accepted):
    jitter_noise = 0.8
    scale = 1 + 0.2 * (2 * stats.norm.cdf(jitter_noise) - 1)
    x = -X  # from here the energy rises, so that the test has something to decide
    start = refresh(x, P, Q)
    end = kick(*drift(*drift(*kick(*start, scale), scale), scale), scale)
    ratio = np.exp(energy(*start) - energy(*end))
    assert ratio < 0.99
    u = ratio * (0.999 if accepted else 1.001)

    noise = np.append(Z1, jitter_noise), np.append(Z2, 0)
    state, info = take_step("gaul_metropolis", noise, x=x, momentum=P, slice=u - GAMMA * H / 4)
    assert info.is_accepted == accepted
    assert info.acceptance_rate == pytest.approx(ratio)
    expected = (*end[:2], u / ratio) if accepted else (x, -start[1], u)
    chex.assert_trees_all_close(tuple(state[:3]), expected)
    chex.assert_trees_all_close(state.logdensity_grad, quartic_force(expected[0]))


def test_gaul_euler_is_the_step_of_the_paper():
    state, _ = take_step("gaul_euler", (Z1, Z2), momentum=P)
    x = X + H * (A * quartic_force(X) + P) + np.sqrt(2 * A * H) * Z1
    p = P + H * (quartic_force(X) - GAMMA * P) + np.sqrt(2 * GAMMA * H) * Z2
    chex.assert_trees_all_close(tuple(state[:2]), (x, p))


def test_ula_reports_the_acceptance_ratio_of_mala():
    def log_flow(x, y):
        return quartic(x) + stats.norm(x + H * quartic_force(x), np.sqrt(2 * H)).logpdf(y).sum()

    state, info = take_step("ula", (Z1,))
    x = X + H * quartic_force(X) + np.sqrt(2 * H) * Z1
    chex.assert_trees_all_close(state.position, x)
    assert info.energy_error == pytest.approx(log_flow(X, x) - log_flow(x, X))


def metric_and_factor(kind, dim):
    """An inverse mass matrix, and an R with RRᵀ equal to it."""
    rng = np.random.default_rng(1)
    sigma = rng.uniform(0.3, 1.5, dim)
    if kind == "diagonal":
        return sigma**2, np.diag(sigma)
    basis, lam = np.linalg.qr(rng.normal(size=(dim, 2)))[0], np.array([3.0, 0.2])
    correction = np.eye(dim) + basis @ np.diag(lam - 1) @ basis.T
    if kind == "low rank":
        return LowRankInverseMassMatrix(sigma, basis, lam), sigma[:, None] * linalg.sqrtm(
            correction
        )
    dense = np.outer(sigma, sigma) * correction
    return dense, np.linalg.cholesky(dense)


def assert_change_of_variables(name, kind, dim, h):
    metric, factor = metric_and_factor(kind, dim)
    with_metric = build(name, quartic, h, metric=metric)
    whitened = build(name, lambda y: quartic(factor @ y), h)
    start = np.linspace(-1, 1, dim)
    x, y = with_metric.init(factor @ start), whitened.init(start)
    for key in jax.random.split(jax.random.key(0), 3):
        (x, x_info), (y, y_info) = with_metric.step(key, x), whitened.step(key, y)
        chex.assert_trees_all_close((x.position, x_info), (factor @ y.position, y_info), atol=1e-10)
    assert not np.allclose(y.position, start)


@each_kernel
@pytest.mark.parametrize("kind", ["diagonal", "dense", "low rank"])
def test_a_metric_is_a_change_of_variables(name, kind):
    assert_change_of_variables(name, kind, 3, 0.2)


def test_a_large_dense_metric_is_a_change_of_variables():
    assert_change_of_variables("ula", "dense", 70, 0.01)


def test_a_large_basis_stretches_unless_every_lam_is_one_and_keeps_its_derivative():
    rng = np.random.default_rng(2)
    basis, vector = np.linalg.qr(rng.normal(size=(600, 8)))[0], rng.normal(size=600)

    def displacement(lam):
        return as_metric(LowRankInverseMassMatrix(np.ones(600), basis, lam)).displacement(vector)

    lam = np.array([1.0] * 7 + [4.0])
    found = jax.jit(displacement)(lam)
    chex.assert_trees_all_close(found, vector + basis[:, -1] * (basis[:, -1] @ vector))
    chex.assert_trees_all_equal(jax.jit(displacement)(np.ones(8)), vector)
    derivative = jax.jit(jax.grad(lambda lam: displacement(lam) @ vector))(np.ones(8))
    chex.assert_trees_all_close(derivative, (vector @ basis) ** 2 / 2)


def test_a_metric_follows_the_order_of_ravel_pytree():
    def logdensity(position):
        return quartic(jnp.append(position["a"], position["b"]))

    metric, _ = metric_and_factor("dense", 3)
    tree, flat = build("ula", logdensity, metric=metric), build("ula", quartic, metric=metric)
    position = tree.step.move(tree.init({"b": X[2], "a": X[:2]}), (Z1,))[0].position
    expected = flat.step.move(flat.init(X), (Z1,))[0].position
    chex.assert_trees_all_close(position, {"a": expected[:2], "b": expected[2]})


@pytest.mark.parametrize(
    ("preconditioner", "metric"),
    [
        (2.0, None),
        (np.array([0.4, 2.5]), None),
        (np.array([[1.5, 0.6], [0.6, 0.8]]), None),
        (np.array([[1.5, 0.6], [0.6, 0.8]]), np.array([4.0, 0.25])),
    ],
)
def test_the_preconditioner_gives_the_drift_and_noise_of_the_paper(preconditioner, metric):
    precision, eye = np.array([[2.0, -0.7], [-0.7, 1.0]]), np.eye(2)
    algorithm = build(
        "gaul_euler",
        lambda x: -x @ precision @ x / 2,
        *(H, A, GAMMA, metric),
        preconditioner=preconditioner,
    )
    transition, noise = jax.jit(lambda: linearise(algorithm, 2))()

    c = preconditioner if np.ndim(preconditioner) == 2 else preconditioner * eye
    factor = linalg.block_diag(eye if metric is None else np.diag(np.sqrt(metric)), eye)
    q = factor @ np.block([[A * c, -c], [eye, GAMMA * eye]]) @ factor.T
    chex.assert_trees_all_close(
        (transition, noise @ noise.T),
        (np.eye(4) - H * q @ linalg.block_diag(precision, eye), H * (q + q.T)),
        atol=1e-12,
    )


@pytest.mark.parametrize("side", [0, 1])
def test_the_preconditioner_is_allowed_up_to_its_limit_and_no_further(side):
    limit = np.sort(np.roots([1, -2 - 4 * A * GAMMA, 1]))[side]  # 4aγc = (1 − c)²
    state, _ = take_step("gaul_euler", (Z1, Z2), {"preconditioner": limit})
    chex.assert_tree_all_finite(state)

    beyond = limit * (0.99, 1.01)[side]
    rotation = np.array([[0.6, -0.8], [0.8, 0.6]])
    for c in (beyond, np.array([1, beyond]), rotation @ np.diag([1, beyond]) @ rotation.T):
        with pytest.raises(
            ValueError, match=f"preconditioner.*eigenvalue {beyond:.4g}.*{limit:.4g}"
        ):
            build("gaul_euler", quartic, H, A, GAMMA, preconditioner=c)


def test_without_the_adjustment_only_the_identity_preconditions():
    plain = build("gaul_euler", quartic, a=0.0)
    identity = build("gaul_euler", quartic, a=0.0, preconditioner=np.eye(3))
    state = plain.init(X)._replace(momentum=P)
    chex.assert_trees_all_close(*(k.step.move(state, (Z1, Z2)) for k in (plain, identity)))
    with pytest.raises(ValueError, match="preconditioner"):
        build("gaul_euler", quartic, a=0.0, preconditioner=1.1)
