"""The conditional of whatever parameters make up the latents' covariance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprobit._numerics import random
from jaxprobit._numerics.precision import full_precision

Vector = Float[Array, " parameters"]


@full_precision
def draw_covariance_parameters(
    key: PRNGKeyArray,
    parameters: Vector,
    scatter: Float[Array, "p p"],
    count: ArrayLike,
    covariance: Callable[[Vector], Float[Array, "p p"]],
    log_prior: Callable[[Vector], Float[Array, ""]],
    proposal_root: Float[Array, "parameters parameters"],
    *,
    steps: int = 1,
) -> tuple[Vector, Float[Array, ""]]:
    """Random-walk Metropolis steps, and the share of them accepted.

    ``scatter`` is the sum of r r' over ``count`` normal residual vectors. A proposal adds
    ``proposal_root`` times standard normals, and is refused unless it is positive definite.
    """

    def log_density(point: Vector) -> Array:
        root = jnp.linalg.cholesky(covariance(point))
        fit = jnp.trace(jax.scipy.linalg.cho_solve((root, True), scatter))
        return log_prior(point) - count * jnp.log(jnp.diag(root)).sum() - fit / 2

    def step(carry: tuple[Vector, Array], u: Array) -> tuple[tuple[Vector, Array], Array]:
        proposal = carry[0] + proposal_root @ random.normal_from_uniform(u[1:])
        value = log_density(proposal)
        accepted = jnp.log(u[0]) < value - carry[1]  # a NaN, from a failed factorisation, refuses
        return (jnp.where(accepted, proposal, carry[0]), jnp.where(accepted, value, carry[1])), accepted

    uniforms = random.uniform(key, (steps, len(parameters) + 1), parameters.dtype)
    (parameters, _), accepted = lax.scan(step, (parameters, log_density(parameters)), uniforms)
    return parameters, accepted.mean(dtype=parameters.dtype)
