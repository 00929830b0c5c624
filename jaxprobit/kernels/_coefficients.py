"""Conditionals of the normal regression of the latents on X.

A normal prior enters as its precision P and its ``prior_shift``, P times its mean; both are 0 for a
flat prior. ``weights`` are the precisions of the latents.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprobit._numerics import random
from jaxprobit._numerics.gamma import gamma
from jaxprobit._numerics.precision import full_precision

Design = Float[Array, "rows k"]
Root = Float[Array, "k k"]
Column = Float[Array, " rows"]


def as_precision(value: ArrayLike, size: int, dtype: DTypeLike) -> Root:
    """A matrix from a number, a diagonal or a matrix."""
    array = jnp.asarray(value, dtype)
    return array if array.ndim == 2 else array * jnp.eye(size, dtype=dtype)


@full_precision
def covariance_root(X: Design, prior_precision: ArrayLike = 0.0, *, weights: ArrayLike = 1.0) -> Root:
    """A triangular R with R R' = inv(X' W X + P). Compute it once when the weights are fixed.

    ``prior_precision`` is a matrix, or the diagonal of one.
    """
    identity = jnp.eye(X.shape[1], dtype=X.dtype)
    precision = (X.T * weights) @ X + as_precision(prior_precision, X.shape[1], X.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(precision), identity, lower=True).T


@full_precision
def draw_coefficients(
    key: PRNGKeyArray,
    latents: Column,
    X: Design,
    root: Root,
    *,
    prior_shift: ArrayLike = 0.0,
    weights: ArrayLike = 1.0,
) -> Float[Array, " k"]:
    """beta ~ N(V (X' W z + prior_shift), V) with V = root root' (Albert and Chib's (5) and (8))."""
    fit = ((weights * latents) @ X + prior_shift) @ root
    return root @ (fit + random.normal(key, fit.shape, fit.dtype))


@full_precision
def draw_prior_component(
    key: PRNGKeyArray,
    latents: Column,
    X: Design,
    roots: Float[Array, "components k k"],
    log_constants: Float[Array, " components"],
    *,
    prior_shifts: ArrayLike = 0.0,
    weights: ArrayLike = 1.0,
) -> Int[Array, ""]:
    """Which component of a mixture of normal priors holds, with the coefficients integrated out.

    ``log_constants`` are each component's log probability plus its log density at beta = 0. With a
    grid of prior variances this is Albert and Chib's (14), without its n-by-n matrices.
    """
    shifts = jnp.broadcast_to((weights * latents) @ X + prior_shifts, roots.shape[:2])
    fits = jnp.einsum("gk,gkj->gj", shifts, roots)
    volume = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    evidence = log_constants + volume + jnp.sum((fits - fits[0]) * (fits + fits[0]), axis=1) / 2
    return random.choose(random.uniform(key, (), evidence.dtype), evidence)


@full_precision
def draw_expansion(
    key: PRNGKeyArray,
    latents: Column,
    X: Design,
    root: Root,
    *,
    prior_precision: ArrayLike = 0.0,
    prior_shift: ArrayLike = 0.0,
    offset: ArrayLike = 0.0,
    weights: ArrayLike = 1.0,
) -> Column:
    """Binary latents rescaled by one random factor, with the coefficients integrated out.

    This is parameter expansion (Liu and Wu, 1999), to go between the latent and coefficient draws.
    The factor's gamma draw is exact with no offset and a prior mean of 0; otherwise it is a
    Metropolis proposal. Rows of weight 0 don't count.
    """
    gamma_key, accept_key = random.split(key)
    weights = jnp.broadcast_to(jnp.asarray(weights, X.dtype), latents.shape)
    fit = root @ (((weights * latents) @ X) @ root)
    residuals = latents - X @ fit
    squares = weights @ residuals**2 + fit @ as_precision(prior_precision, X.shape[1], X.dtype) @ fit
    pull = jnp.sum(weights * residuals * offset) + jnp.sum(fit * prior_shift)
    factor = jnp.sqrt(2 * gamma(gamma_key, jnp.sum(weights > 0).astype(X.dtype) / 2) / squares)
    accepted = jnp.log(random.uniform(accept_key, (), X.dtype)) < (factor - 1) * pull
    return jnp.where(accepted, factor, 1) * latents
