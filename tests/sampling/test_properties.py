"""Seeded property-based tests over pytrees, dtypes and settings."""

import collections
import json

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gaul_jax.engine.template import Template
from gaul_jax.results import structure
from tests.sampling.common import assert_moments, quiet, sample_normal

Pair = collections.namedtuple("Pair", "left right")
dtypes = st.sampled_from([np.float16, jnp.bfloat16, np.float32, np.float64, np.int32])
shapes = st.lists(st.integers(0, 3), max_size=3).map(tuple)
arrays = st.builds(
    lambda s, t: np.arange(np.prod(s, dtype=int)).reshape(s).astype(t), shapes, dtypes
)
trees = st.recursive(
    arrays | st.none(),
    lambda child: st.one_of(
        st.lists(child, max_size=3),
        st.tuples(child, child),
        st.builds(Pair, child, child),
        st.dictionaries(st.text(max_size=3), child, max_size=3),
        st.dictionaries(st.integers(0, 3), child, max_size=2),
    ),
    max_leaves=6,
).filter(lambda tree: sum(x.size for x in jax.tree.leaves(tree)) > 0)


@given(trees)
def test_a_position_survives_flattening_and_the_saved_format(tree):
    with jax.enable_x64():
        template = Template.of(tree)
    saved = structure.decode(json.loads(json.dumps(structure.encode(template))))
    back = saved.unflatten(template.flatten(tree))
    assert jax.tree.structure(back) == jax.tree.structure(tree)
    for new, old in zip(jax.tree.leaves(back), jax.tree.leaves(tree), strict=True):
        assert new.dtype == (np.float64 if old.dtype == np.int32 else old.dtype)
        np.testing.assert_array_equal(new.astype(float), old.astype(float))
    names = saved.names()
    assert len(set(names)) == template.dim
    assert names == [template.name_of(i) for i in range(template.dim)]


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**31 - 1),
    log_sd=st.lists(st.floats(-6, 6), min_size=3, max_size=3),
    distance=st.lists(st.floats(-300, 300), min_size=3, max_size=3),
    metropolis=st.booleans(),
)
def test_any_scale_and_start_gives_the_posterior(seed, log_sd, distance, metropolis):
    sd = 10 ** np.array(log_sd)
    mean = sd * distance
    result = sample_normal(seed, mean, sd, metropolis=metropolis)
    assert result.warnings == []
    assert_moments(result.draws, mean, sd**2, sigmas=5)


@quiet
@settings(max_examples=25)
@given(st.sampled_from([1, 4]), st.integers(1, 300), st.none() | st.integers(0, 300))
def test_any_lengths_give_consistent_results(chains, draws, warmup):
    result = sample_normal(num_chains=chains, num_draws=draws, num_warmup=warmup)
    assert result.draws.shape == (chains, draws, 3)
    assert np.isfinite(result.draws).all()
    assert warmup in (None, result.warmup_steps)
    assert result.sampling_gradients == result.stats["gradients"].sum()
    assert result.sampling_gradients >= chains * draws * result.steps_per_draw
    least = np.min([[row["ess_bulk"], row["ess_tail"]] for row in result.summary().values()])
    is_said = "effective sample size (ESS) of x" in " ".join(result.warnings)
    assert is_said == (not least >= 100 * chains)
    assert "x[2]" in repr(result)
