"""Every transformation behaves as Optax expects of one."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from gaul_jax import optim
from tests.minibatch.forms import assert_standard_normal

SETTINGS = {
    "pdd": {"learning_rate": 0.2, "dual_step": 0.3, "extrapolation": 1.0, "friction": 1.5},
    "hessian_damping": {"learning_rate": 0.2, "gradient_weight": 0.3, "friction": 1.5},
    "gaul": {"learning_rate": 0.2, "gradient_weight": 0.3, "friction": 1.5, "temperature": 0.5},
}
MAY_BE_ZERO = {"extrapolation", "gradient_weight", "temperature"}
PARAMS = {"b": np.float32(0.5), "w": np.array([1.0, -2.0], np.float32)}
each_transformation = pytest.mark.parametrize("name", optim.__all__)


def build(name, wrap=lambda factory: factory, **changes):
    factory = getattr(optim, name)
    takes_key = "rng_key" in inspect.signature(factory).parameters
    key = {"rng_key": jax.random.key(0)} if takes_key else {}
    return wrap(factory)(**SETTINGS[name] | key | changes)


def train(transformation, params=PARAMS, steps=4):
    """Descend |x|²/2, whose gradient is x, passing an argument meant for something else."""

    def step(_, carry):
        params, state = carry
        updates, state = transformation.update(params, state, params, unknown=1.0)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, transformation.init(params)))[0]


def assert_close(got, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), got, expected)


@each_transformation
def test_schedules_and_injected_settings_give_each_step_its_own_values(name):
    schedules = {
        setting: optax.linear_schedule(value, value / 2, 3)
        for setting, value in SETTINGS[name].items()
    }

    @jax.jit
    def step(count, x, state):
        now = build(name, **{setting: value(count) for setting, value in schedules.items()})
        updates, state = now.update(x, state)
        return x + updates, state

    x, state = PARAMS["w"], build(name).init(PARAMS["w"])
    for count in range(4):
        x, state = step(count, x, state)
    assert_close(train(build(name, **schedules), PARAMS["w"]), x)
    assert_close(train(build(name, optax.inject_hyperparams, **schedules), PARAMS["w"]), x)


@each_transformation
def test_a_chain_with_a_mask_moves_only_the_chosen_leaves(name):
    # The gradient is halved, and weight decay puts the other half back.
    masked = optax.chain(
        optax.scale(0.5),
        optax.add_decayed_weights(0.5),
        optax.masked(build(name), {"b": False, "w": True}),
        optax.masked(optax.set_to_zero(), {"b": True, "w": False}),
    )
    alone = train(build(name), {"w": PARAMS["w"]})
    assert_close(train(masked), {"b": PARAMS["b"], **alone})


def test_a_masked_pdd_takes_a_preconditioner_for_the_whole_model():
    inner = build("pdd", preconditioner={"b": 5.0, "w": np.array([2.0, 0.5])})
    masked = optax.partition({"on": inner, "off": optax.set_to_zero()}, {"b": "off", "w": "on"})
    alone = train(build("pdd", preconditioner=np.array([2.0, 0.5])), PARAMS["w"])
    assert_close(train(masked), {"b": PARAMS["b"], "w": alone})


def test_parts_sampled_with_one_key_have_independent_noise():
    parts = {part: build("gaul", learning_rate=1.0, temperature=1.0) for part in "ab"}
    start = {part: np.zeros(4000, np.float32) for part in "ab"}
    x = train(optax.partition(parts, {"a": "a", "b": "b"}), start, steps=30)
    assert_standard_normal(np.c_[x["a"], x["b"]])


def test_a_mean_loss_gives_the_same_chain_with_the_documented_settings():
    n, (h, a, gamma, heat) = 25, SETTINGS["gaul"].values()
    rescaled = {"learning_rate": 5 * h, "gradient_weight": 5 * a, "friction": gamma / 5}
    on_the_mean = optax.chain(optax.scale(1 / n), build("gaul", temperature=heat / n, **rescaled))
    assert_close(train(on_the_mean, PARAMS["w"]), train(build("gaul"), PARAMS["w"]))


@each_transformation
def test_a_schedule_may_start_at_zero(name):
    warm_up = build(name, learning_rate=optax.linear_schedule(0.0, 0.1, 10))
    assert_close(train(warm_up, PARAMS["w"], steps=1), PARAMS["w"])


@each_transformation
def test_dtypes_are_kept_and_the_state_is_at_most_two_copies(name, x64, strict):
    params = [jax.ShapeDtypeStruct((1000,), dtype) for dtype in ("bfloat16", "float32", "float64")]
    transformation = build(name)
    state = jax.eval_shape(transformation.init, params)
    assert jax.eval_shape(transformation.update, params, state) == (params, state)

    def size(tree):
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

    assert size(state) <= 2 * size(params) + 12  # a count and a seed


@each_transformation
def test_a_bad_setting_is_named(name):
    for setting in SETTINGS[name]:
        relation, *values = (">=",) if setting in MAY_BE_ZERO else (">", 0.0)
        message = f"{setting} must be a finite number {relation} 0"
        for value in (*values, -1.0, np.nan, np.inf, np.ones(2)):
            with pytest.raises(ValueError, match=message):
                build(name, **{setting: value})


@each_transformation
def test_bad_parameters_and_gradients_are_named(name):
    transformation = build(name)
    with pytest.raises(TypeError, match=r"params\['n'\] must hold real floating-point numbers"):
        transformation.init({"n": jnp.arange(2)})
    with pytest.raises(ValueError, match="updates must have the parameters' shapes"):
        transformation.update({"b": 1.0, "w": 1.0}, transformation.init(PARAMS))


def test_a_bad_key_or_scheme_is_named():
    with pytest.raises(TypeError, match="rng_key must be one key"):
        build("gaul", rng_key=0)
    with pytest.raises(ValueError, match="scheme must be 'splitting' or 'euler'"):
        build("gaul", scheme="baoab")


@pytest.mark.parametrize(
    ("preconditioner", "message"),
    [
        (-1.0, "positive definite"),
        (np.ones((3, 3)), "positive definite"),
        ({"b": 1.0, "w": np.array([1.0, np.nan])}, "positive definite"),
        (np.ones(2), "has size 2"),
        ({"w": 1.0}, "a pytree like the parameters"),
        ({"b": 1.0, "w": np.ones(3)}, "a pytree like the parameters"),
    ],
)
def test_a_bad_preconditioner_is_named(preconditioner, message):
    with pytest.raises(ValueError, match=f"preconditioner.*{message}"):
        train(build("pdd", preconditioner=preconditioner))
