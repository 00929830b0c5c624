"""Each kernel against its exact conditional, and sweeps of them against the prior (Geweke's test)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxprobit import kernels

SIGNIFICANCE = 1e-4
X = jnp.column_stack([jnp.ones(8), jnp.linspace(-1, 1.5, 8)])
OFFSET = jnp.linspace(0.5, -0.3, 8)
MEAN, PRECISION = jnp.array([0.5, -0.8]), jnp.array([[2.0, 0.6], [0.6, 1.0]])


def many(function, count=20_000):
    return np.asarray(jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(0), count)))


def test_binary_latents_follow_their_truncated_normals():
    mean, y = jnp.array([-3.0, 0.5, 2.0, -40.0]), jnp.array([1, 1, 0, 1])
    draws = many(lambda key: kernels.draw_binary_latents(key, mean, y, sd=jnp.array([1, 2, 0.5, 1])))
    assert ((draws > 0) == (y == 1)).all()
    exact = (
        stats.truncnorm(3, np.inf, -3),
        stats.truncnorm(-0.25, np.inf, 0.5, 2),
        stats.truncnorm(-np.inf, -4, 2, 0.5),
        stats.truncnorm(40, np.inf, -40),
    )
    assert (
        min(stats.kstest(column, law.cdf).pvalue for column, law in zip(draws.T, exact, strict=True))
        > SIGNIFICANCE
    )


def test_coefficients_follow_the_weighted_normal_regression():
    z, weights = jnp.cos(jnp.arange(8.0)), jnp.linspace(0.2, 3, 8)
    root = kernels.covariance_root(X, PRECISION, weights=weights)
    draws = many(
        lambda key: kernels.draw_coefficients(key, z, X, root, prior_shift=PRECISION @ MEAN, weights=weights)
    )
    precision = np.asarray(X.T @ np.diag(weights) @ X + PRECISION, float)
    centred = draws - np.linalg.solve(precision, X.T @ (weights * z) + PRECISION @ MEAN)
    assert (
        stats.kstest(np.sum(centred @ precision * centred, axis=1), stats.chi2(2).cdf).pvalue > SIGNIFICANCE
    )


def test_precisions_follow_their_gamma():
    draws = many(lambda key: kernels.draw_precisions(key, jnp.array([2.0]), 7.3, dimension=3))
    assert stats.kstest(draws[:, 0], stats.gamma(10.3 / 2, scale=2 / 9.3).cdf).pvalue > SIGNIFICANCE


def assert_frequencies(indices, log_weights):
    expected = np.exp(log_weights - np.logaddexp.reduce(log_weights)) * len(indices)
    assert stats.chisquare(np.bincount(indices, minlength=len(expected)), expected).pvalue > SIGNIFICANCE


def test_df_follows_its_discrete_conditional():
    precisions, grid, prior = np.array([0.3, 1.1, 2.2, 0.8]), np.array([2.0, 4, 16]), np.log([0.2, 0.3, 0.5])
    exact = prior + stats.gamma(grid[:, None] / 2, scale=2 / grid[:, None]).logpdf(precisions).sum(axis=1)
    assert_frequencies(
        many(lambda key: kernels.draw_df(key, jnp.array(precisions), grid, log_prior=prior)), exact
    )


def test_prior_component_follows_the_marginal_likelihood_of_the_latents():
    z, variances = np.linspace(1, -1, 8), np.array([0.1, 1.0, 5.0])
    priors = [stats.multivariate_normal(MEAN, v) for v in variances]
    exact = [stats.multivariate_normal(X @ MEAN, np.eye(8) + v * X @ X.T).logpdf(z) for v in variances]
    roots = jnp.stack([kernels.covariance_root(X, 1 / v) for v in variances])
    constants, shifts = jnp.array([prior.logpdf([0, 0]) for prior in priors]), MEAN / variances[:, None]
    indices = many(
        lambda key: kernels.draw_prior_component(key, jnp.array(z), X, roots, constants, prior_shifts=shifts)
    )
    assert_frequencies(indices, np.array(exact))


def test_cutpoints_are_uniform_between_their_latents():
    z, y = jnp.array([-1.0, -0.4, 0.2, 0.7, 1.5]), jnp.array([0, 0, 1, 1, 2])
    draws = many(lambda key: kernels.draw_cutpoints(key, jnp.array([0.0, 1.0]), z, y - 1, y))
    assert stats.kstest(draws[:, 0], stats.uniform(-0.4, 0.6).cdf).pvalue > SIGNIFICANCE
    assert stats.kstest(draws[:, 1], stats.uniform(0.7, 0.8).cdf).pvalue > SIGNIFICANCE


def geweke_p_value(update_latents):
    """Alternate new data with a sweep. If the sweep is right, the coefficients keep their prior."""
    root, shift = kernels.covariance_root(X, PRECISION), PRECISION @ MEAN
    prior_root = jnp.linalg.cholesky(jnp.linalg.inv(PRECISION))

    def sweep(beta, key):
        data_key, latent_key, beta_key = jax.random.split(key, 3)
        z = X @ beta + OFFSET + jax.random.normal(data_key, (8,))
        z = update_latents(latent_key, z, (z > 0).astype(int), beta, root, shift)
        return kernels.draw_coefficients(beta_key, z - OFFSET, X, root, prior_shift=shift), None

    def chain(key):
        keys = jax.random.split(key, 21)
        return jax.lax.scan(sweep, MEAN + prior_root @ jax.random.normal(keys[0], (2,)), keys[1:])[0]

    whitened = np.linalg.solve(prior_root, (many(chain, 10_000) - MEAN).T)
    return min(stats.kstest(row, "norm").pvalue for row in whitened)


def plain(key, z, y, beta, root, shift):
    return kernels.draw_binary_latents(key, X @ beta + OFFSET, y)


def collapsed(key, z, y, beta, root, shift):
    return kernels.draw_collapsed_latents(key, z, y, X, root, prior_shift=shift, offset=OFFSET)


def expanded(key, z, y, beta, root, shift):
    return kernels.draw_expansion(
        key, z, X, root, prior_precision=PRECISION, prior_shift=shift, offset=OFFSET
    )


@pytest.mark.parametrize("update_latents", [plain, collapsed, expanded])
def test_sweeps_keep_the_prior(update_latents):
    assert geweke_p_value(update_latents) > SIGNIFICANCE


def test_geweke_catches_a_planted_error():
    def expanded_as_if_centred(key, z, y, beta, root, shift):
        return kernels.draw_expansion(key, z, X, root, prior_precision=PRECISION)

    assert geweke_p_value(expanded_as_if_centred) < SIGNIFICANCE


def test_passes_over_correlated_latents_keep_their_law_and_their_outcomes():
    cov, mean = np.array([[1.0, 0.7], [0.7, 2.0]]), jnp.tile(jnp.array([0.3, -0.2]), (20_000, 1))
    z = jnp.array(np.random.default_rng(0).multivariate_normal([0.3, -0.2], cov, 20_000))
    precision, key = jnp.linalg.inv(cov), jax.random.key(0)

    def choice(utilities):
        return jnp.argmax(jnp.pad(utilities, ((0, 0), (1, 0))), axis=1)

    bounds = jnp.where(z > 0, 0, -jnp.inf), jnp.where(z > 0, jnp.inf, 0)
    signs = kernels.draw_correlated_latents(key, z, mean, precision, *bounds)
    utilities = kernels.draw_utilities(key, z, mean, precision, choice(z))
    assert ((signs > 0) == (z > 0)).all() and (choice(utilities) == choice(z)).all()
    for moved in (signs, utilities):
        assert np.mean(moved != z) > 0.99
        distance = np.sum((moved - mean) @ precision * (moved - mean), axis=1)
        assert stats.kstest(distance, stats.chi2(2).cdf).pvalue > SIGNIFICANCE
