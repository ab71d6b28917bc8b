"""An index out of range is refused where NumPy would refuse it, unless it is meant or masked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gaul_jax as gj
from gaul_jax.engine import indices, model
from gaul_jax.engine.template import Template

EFFECTS = Template.of(np.zeros(8))
GOOD, CODES = np.arange(8), np.arange(1, 9)
COMPLAINT = "index 8 is out of range for an axis of size 8"
slow = pytest.mark.slow


def density(read):
    return lambda x, g: -(x @ x + jnp.sum((read(x, g) - 1) ** 2)) / 2


def plain(x, g):
    return x[g]


def in_while(x, g):
    def turn(carry):
        return carry[0] + 1, carry[1] + x[g[carry[0]]]

    return lax.while_loop(lambda carry: carry[0] < len(g), turn, (0, 0.0))[1]


def through_a_callback(x, g):
    @jax.custom_jvp
    def double(y):
        return jax.pure_callback(lambda y: 2 * np.asarray(y), y, y)

    double.defjvps(lambda dy, *_: 2 * dy)
    return double(x[g])


def cases(usual, rare):
    marked = [(usual, ()), (rare, slow)]
    return [pytest.param(f, id=name, marks=m) for each, m in marked for name, f in each.items()]


STRAY = cases(
    {
        "plain": plain,
        "scalar": lambda x, g: x[g[-1]],
        "vmap": lambda x, g: jax.vmap(lambda i: x[i])(g),
        "take_along_axis": lambda x, g: jnp.take_along_axis(x, g, 0),
        "fori_loop": lambda x, g: lax.fori_loop(0, 8, lambda i, total: total + x[g[i]], 0.0),
        "integers": lambda x, g: x[jnp.arange(8)[g] // 2 * 2 - jnp.arange(8)[g] % 2],
    },
    {
        "scan": lambda x, g: lax.scan(lambda c, i: (c / 2 + x[i], c), 0.0, g)[0],
        "while": in_while,
        "jit": jax.jit(plain),
        "vmap of jit": jax.vmap(jax.jit(plain), (None, 0)),
        "checkpoint": jax.checkpoint(plain),
        "cond": lambda x, g: lax.cond(g[0] < 5, plain, lambda x, g: x, x, g),
        "cond on x": lambda x, g: lax.cond(x[0] < 0, plain, lambda x, g: x, x, g),
        "column": lambda x, g: jnp.outer(x[:3], x)[:, g],
        "pairs": lambda x, g: jnp.outer(x[:3], x)[g % 3, g],
        "bytes": lambda x, g: x[g.astype(np.uint8)],
        "beside padding": lambda x, g: x[g] + jnp.where(g < 3, x[:3][g], 0),
        "callback": through_a_callback,
    },
)
SOUND = cases(
    {
        "clip": lambda x, g: x.at[g].get(mode="clip") + x.at[g[-1]].get(mode="clip"),
        "vmap of clip": lambda x, g: jax.vmap(lambda i: x.at[i].get(mode="clip"))(g),
        "fill": lambda x, g: jnp.take(x, g, mode="fill", fill_value=0),
        "masked": lambda x, g: jnp.where(g < 8, x[g], 0) + (g < 8) * jnp.exp(x[g]),
        "interp": lambda x, g: jnp.interp(g, GOOD, x) + jnp.interp(x, g, x),
    },
    {
        "NaN replaced": lambda x, g: jnp.nan_to_num(x.at[g].get(mode="fill")),
        "weighted": lambda x, g: (g < 8).astype(float) @ x[g],
        "masked integers": lambda x, g: (g < 8) * x[jnp.arange(8)[g]],
        "dropped": lambda x, g: jax.ops.segment_sum(x[g], g, 8),
        "guarded": lambda x, g: lax.map(lambda i: lax.cond(i < 8, lambda: x[i], lambda: 0.0), g),
        "searchsorted": lambda x, g: x * jnp.searchsorted(GOOD, g),
        "by position": lambda x, g: x[(100 * x).astype(int)],
        "linear algebra": lambda x, g: jnp.linalg.solve(jnp.diag(1 + x**2), jnp.roll(x, g[-1])),
    },
)


@pytest.mark.parametrize("read", STRAY)
def test_codes_from_one_are_refused(read):
    model.trace(density(read), EFFECTS, (GOOD,))
    with pytest.raises(IndexError, match=COMPLAINT):
        model.trace(density(read), EFFECTS, (CODES,))


@pytest.mark.parametrize("read", SOUND)
def test_a_correct_program_is_left_alone(read):
    model.trace(density(read), EFFECTS, (CODES,))


def test_clipping_in_one_program_does_not_excuse_its_twin():
    model.trace(density(lambda x, g: x.at[g[-1]].get(mode="clip")), EFFECTS, (CODES,))
    with pytest.raises(IndexError, match=COMPLAINT):
        model.trace(density(lambda x, g: x[g[-1]]), EFFECTS, (CODES,))


@pytest.mark.parametrize("stray", [11, -9])
def test_two_stray_rows_that_rounding_hides(stray):
    g = np.arange(100_000) % 16 - 8
    g[[5, 77]] = stray
    with pytest.raises(IndexError, match=f"index {stray} .* size 8"):
        gj.sample(jax.random.key(0), lambda x: -jnp.sum((1e5 - x[g]) ** 2), np.zeros(8))


def test_sound_data_are_checked_with_no_density_and_no_second_compilation(caplog):
    calls = []

    def logdensity(x, g):
        jax.debug.callback(calls.append, g)
        return density(plain)(x, g)

    model.trace(logdensity, EFFECTS, (GOOD,))
    with jax.log_compiles():
        model.trace(logdensity, EFFECTS, (GOOD // 2,))
        model.trace(lambda x, g: x[3] * g.sum(), EFFECTS, (GOOD,))
    jax.effects_barrier()
    assert not calls
    assert not any("Compiling" in record.message for record in caplog.records)


def test_warmup_refuses_too_even_under_jit():
    warmup = gj.warmup(lambda x: density(plain)(x, CODES))
    with pytest.raises(IndexError, match=COMPLAINT):
        jax.jit(warmup.run)(jax.random.key(0), np.zeros(8))


def test_traced_data_give_a_traced_verdict():
    def is_stray(g):
        padded = density(lambda x, g: jnp.where(g < 99, x[g], 0))
        traced = model.trace(padded, EFFECTS, (g,), may_be_traced=True)
        return indices.any_stray(traced.density, traced.data)

    data = np.stack([GOOD, CODES, np.where(GOOD < 5, GOOD, 99)])
    assert jax.jit(jax.vmap(is_stray))(data).tolist() == [False, True, False]


@slow
def test_numpyro_models():
    numpyro = pytest.importorskip("numpyro")
    from numpyro.contrib.control_flow import scan
    from numpyro.distributions import Categorical, Normal

    from gaul_jax.interop.numpyro import GAUL, adapter, sample

    def groups(g):
        effect = numpyro.sample("effect", Normal(jnp.zeros(8)).to_event(1))

        def step(last, i):
            return numpyro.sample("level", Normal(last + effect[i])), None

        scan(step, 0.0, g)

    def mixture(g):
        summed = {"enumerate": "parallel"}
        effect = numpyro.sample("effect", Normal(jnp.zeros(8)).to_event(1))
        with numpyro.plate("rows", 8):
            kind = numpyro.sample("kind", Categorical(logits=effect[:3]), infer=summed)
            numpyro.sample("y", Normal(effect[kind] + effect[g]), obs=np.ones(8))

    for each in groups, mixture:
        adapted = adapter.adapt(adapter.bind(each, (GOOD,), None))
        model.trace(adapted.logdensity_fn, Template.of(adapted.like), ())
        with pytest.raises(IndexError, match=COMPLAINT):
            sample(jax.random.key(0), each, (CODES,))
    mcmc = numpyro.infer.MCMC(GAUL(groups), num_warmup=1, num_samples=1, progress_bar=False)
    with pytest.raises(IndexError, match=COMPLAINT):
        mcmc.run(jax.random.key(0), CODES)
