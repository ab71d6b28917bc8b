"""`HistogramKL`, against NumPy's histogram and SciPy's normal law."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gaul_jax as gj
from gaul_jax.measures import HistogramKL

# Nothing is symmetric, so that swapped axes would show.
LOW, HIGH, BINS = np.array([-3.0, -4.0]), np.array([2.5, 7.0]), 10
MEAN, SD = np.array([0.0, 1.0]), np.array([1.0, 2.0])
EDGES = np.linspace(LOW, HIGH, BINS + 1)
POINTS = np.random.default_rng(0).normal(0.3, 2, (300, 2)).astype(np.float32)


def logdensity(x):
    return 7 - jnp.sum(((x - MEAN) / SD) ** 2) / 2


@functools.cache
def build(integrate):
    measure = HistogramKL(logdensity, LOW, HIGH, BINS, integrate=integrate)
    return measure, jax.jit(measure)


@pytest.mark.parametrize("integrate", [False, True])
def test_empty_bins_add_nothing_and_the_outside_is_one_more_bin(integrate):
    if integrate:
        sides = np.diff(stats.norm.cdf(EDGES, MEAN, SD), axis=0)
    else:
        sides = stats.norm.pdf((EDGES[1:] + EDGES[:-1]) / 2, MEAN, SD) * (HIGH - LOW) / BINS
    masses, counts = np.outer(*sides.T), np.histogram2d(*POINTS.T, EDGES.T)[0]
    outside = len(POINTS) - counts.sum()
    assert outside > 0 and (counts == 0).any()
    shares = np.append(counts, outside) / len(POINTS)
    truth = special.rel_entr(shares, np.append(masses, 1 - masses.sum())).sum()
    assert build(integrate)[1](POINTS) == pytest.approx((truth, 0, outside), rel=1e-4)


@pytest.mark.parametrize(("integrate", "particles"), [(True, 100), (False, 5000)])
def test_the_floor_is_the_mean_reading_of_exact_draws(integrate, particles):
    measure, _ = build(integrate)
    draws = np.random.default_rng(1).normal(MEAN, SD, (300, particles, 2))
    readings = np.asarray(jax.jit(jax.vmap(measure))(draws).kl, float)
    error = readings.std() / np.sqrt(len(readings))
    assert measure.floor(particles) == pytest.approx(readings.mean(), abs=4 * error)


def test_diverged_particles_are_counted_apart_from_those_outside():
    points = np.zeros_like(POINTS)
    points[:5] = [[np.nan, 0], [0, np.inf], [1e30, 0], LOW, HIGH]
    assert build(True)[1](points) == (np.inf, 2, 1)


def test_a_particle_where_the_target_has_no_mass_reads_infinite():
    measure = jax.jit(HistogramKL(lambda x: jnp.log(x[0]) - x[0], [-2], [8], 10))
    assert np.isfinite(measure(np.array([[0.5], [3.0]])).kl)
    assert measure(np.array([[-0.5], [3.0]])).kl == np.inf


def test_it_can_be_built_and_read_inside_a_compiled_run():
    @jax.jit
    def history(step_size):
        measure = HistogramKL(logdensity, LOW, HIGH, BINS, integrate=True)
        return gj.run(
            jax.random.key(0),
            gj.ula(logdensity, step_size),
            jnp.zeros((2000, 2)),
            200,
            observe=lambda states: measure(states.position),
            every=10,
        )[1]

    stable, unstable = jax.device_get((history(0.1), history(5.0)))
    assert stable.kl[-1] < 2 * build(True)[0].floor(2000) < stable.kl[0]
    assert (unstable.kl[-1], unstable.diverged[-1]) == (np.inf, 2000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((logdensity, HIGH, LOW), "low must be below high"),
        ((logdensity, LOW, HIGH, 0), "bins must be"),
        ((logdensity, [0] * 5, [1] * 5), "use fewer bins"),
        ((lambda x: jnp.nan, LOW, HIGH), "must be finite somewhere"),
        ((lambda x: x, LOW, HIGH), "must return one scalar"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        HistogramKL(*arguments)
