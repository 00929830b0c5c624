"""The conditional of an ordered model's cutpoints."""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxprobit._numerics import random
from jaxprobit._numerics.precision import full_precision
from jaxprobit._numerics.truncated import truncated_normal
from jaxprobit.kernels._coefficients import as_precision


@full_precision
def draw_cutpoints(
    key: PRNGKeyArray,
    cutpoints: Float[Array, " cutpoints"],
    latents: Float[Array, "*rows"],
    below: Int[Array, "*rows"],
    above: Int[Array, "*rows"],
    *,
    free: Bool[Array, " cutpoints"] | None = None,
    prior_precision: ArrayLike = 0.0,
    prior_shift: ArrayLike = 0.0,
) -> Float[Array, " cutpoints"]:
    """Each cutpoint in turn, uniform between the latents and cutpoints on its two sides.

    This is Albert and Chib's (18); a normal prior makes each draw a truncated normal. ``below`` and
    ``above`` index the cutpoints around each latent, so for levels 0, 1, ... they are ``y - 1`` and
    ``y``; an index out of range means none. A cutpoint that isn't ``free`` stays put and starts a
    new increasing run, which lets several outcomes' cutpoints share one vector.
    """
    cutpoints = jnp.asarray(cutpoints)
    count = len(cutpoints)
    moves = jnp.ones(count, bool) if free is None else jnp.asarray(free)
    precision = as_precision(prior_precision, count, cutpoints.dtype)
    shift = jnp.broadcast_to(jnp.asarray(prior_shift, cutpoints.dtype), (count,))

    def update(j: Array, current: Array) -> Array:
        previous = jnp.where(j > 0, current[j - 1], -jnp.inf)
        following = jnp.where((j + 1 < count) & moves[(j + 1) % count], current[(j + 1) % count], jnp.inf)
        low = jnp.maximum(previous, jnp.where(above == j, latents, -jnp.inf).max())
        high = jnp.minimum(following, jnp.where(below == j, latents, jnp.inf).min())
        own_key = random.fold_in(key, j)
        flat = low + (high - low) * random.uniform(own_key, (), current.dtype)
        mean = current[j] + (shift[j] - precision[j] @ current) / precision[j, j]
        curved = truncated_normal(own_key, low, high, mean=mean, sd=1 / jnp.sqrt(precision[j, j]))
        return current.at[j].set(
            jnp.where(moves[j], jnp.where(precision[j, j] > 0, curved, flat), current[j])
        )

    return lax.fori_loop(0, count, update, cutpoints)
