import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxprobit._numerics import random, truncated
from jaxprobit._numerics.gamma import gamma

COUNT = 100_000
SIGNIFICANCE = 1e-4
draw_truncated = jax.jit(
    lambda key, lower, upper, mean: truncated.truncated_normal(key, lower, upper, mean=mean)
)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


def sample_truncated(dtype, lower, upper, mean=0.0):
    arguments = [np.full(COUNT, value, dtype) for value in (lower, upper, mean)]
    draws = draw_truncated(jax.random.key(1), *arguments)
    assert draws.dtype == dtype
    return np.asarray(draws, float), *(float(value[0]) for value in arguments[:2])


def test_bits_are_those_of_jax():
    key = jax.random.key(7)
    expected = np.asarray(jax.random.bits(key, (3, 50), jnp.uint32)) / 2**32
    np.testing.assert_allclose(random.uniform(key, (3, 50), jnp.float32), expected, atol=1e-7)


def test_derived_keys_are_distinct_and_their_streams_unrelated():
    keys = jax.random.key(0)[None]
    words = [jax.random.key_data(keys)]
    for _ in range(3):
        keys = jax.vmap(lambda key: random.fold_in(key, jnp.arange(16)))(keys).ravel()
        words.append(jax.random.key_data(keys))
    consecutive = np.column_stack([np.zeros(4096), np.arange(1, 4097)]).astype(np.uint32)
    every = np.concatenate([*words, consecutive])
    assert len(np.unique(every, axis=0)) == len(every)
    cells = (np.asarray(random.uniform(random.key_from(every), (50,), jnp.float32)) * 16).astype(int)
    neighbours = 16 * cells[:, 0:-1:2] + cells[:, 1::2]
    assert stats.chisquare(np.bincount(neighbours.ravel())).pvalue > SIGNIFICANCE


def test_uniform_and_normal_draws(dtype):
    u = np.asarray(random.uniform(jax.random.key(0), (COUNT,), dtype))
    assert u.min() > 0 and u.max() < 1
    assert stats.kstest(u, "uniform").pvalue > SIGNIFICANCE
    assert stats.kstest(random.normal(jax.random.key(1), (COUNT,), dtype), "norm").pvalue > SIGNIFICANCE


@pytest.mark.parametrize(
    "bounds",
    [
        (-np.inf, np.inf),
        (0, np.inf),
        (-np.inf, 1),
        (-1, 2),
        (5, 6),
        (9, 9.001),
        (1e-6, 3e-6),
        (-np.inf, -40),
        (39, 40),
    ],
)
def test_truncated_normal_follows_its_cdf(dtype, bounds):
    draws, lower, upper = sample_truncated(dtype, *bounds)
    assert (draws > lower).all() and (draws < upper).all()
    assert stats.kstest(draws, stats.truncnorm(lower, upper).cdf).pvalue > SIGNIFICANCE


@pytest.mark.parametrize(("mean", "expected"), [(-10, 0.09809), (-40, 0.02497)])
def test_positive_latents_far_from_their_mean(dtype, mean, expected):
    draws, _, _ = sample_truncated(dtype, 0, np.inf, mean)
    assert draws.min() > 0
    assert abs(draws.mean() - expected) < 4 * draws.std() / np.sqrt(COUNT)


def test_the_cdf_check_catches_a_planted_error(dtype):
    draws, _, _ = sample_truncated(dtype, 0, np.inf, mean=0.05)
    assert stats.kstest(draws, stats.truncnorm(0, np.inf).cdf).pvalue < SIGNIFICANCE


def test_one_sided_quantile_is_the_two_sided_one_and_both_differentiate():
    with jax.enable_x64(True):
        rng = np.random.default_rng(0)
        upper, u = jnp.array(rng.normal(0, 8, 500)), jnp.array(rng.uniform(size=500))
        two_sided = truncated.quantile_between(jnp.full(500, -truncated.FAR), upper, u)
        np.testing.assert_allclose(truncated.quantile_below(upper, u), two_sided, atol=1e-12)
        for function in (
            lambda b: truncated.quantile_below(b, u),
            lambda b: truncated.quantile_between(b - 1, b, u),
        ):
            numerical = (function(upper + 1e-5) - function(upper - 1e-5)) / 2e-5
            np.testing.assert_allclose(jax.jvp(function, (upper,), (jnp.ones(500),))[1], numerical, atol=1e-6)


@pytest.mark.parametrize("shape", [0.3, 1.0, 4.5, 5000.0])
def test_gamma_follows_its_cdf(dtype, shape):
    draws = jax.jit(gamma)(jax.random.key(2), np.full(COUNT, shape, dtype))
    assert stats.kstest(np.asarray(draws, float), stats.gamma(shape).cdf).pvalue > SIGNIFICANCE
