"""Gamma variables as cubes of shifted normals (Marsaglia and Tsang, 2000)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprobit._numerics import random
from jaxprobit._numerics.normal import LOG_ROOT_TWO_PI
from jaxprobit._numerics.precision import is_double


def gamma_from_uniforms(
    shape: Float[Array, "..."], u: Float[Array, "..."], boost: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """A nearly Gamma(shape, 1) value, and its log importance weight, which is at most 0.

    ``boost`` is a second uniform that takes a Gamma(shape + 1) value down to a shape below 1.
    """
    small = shape < 1
    centre = jnp.where(small, shape + 1, shape) - 1 / 3
    z = random.normal_from_uniform(u)
    step = z / jnp.sqrt(9 * centre)
    valid = step > -1
    step = jnp.where(valid, step, 0)
    # log(1 + s) less its cubic Taylor polynomial; the series avoids cancellation at large shapes.
    series = -(step**4) * (1 / 4 - step * (1 / 5 - step * (1 / 6 - step / 7)))
    direct = jnp.log1p(step) - step * (1 - step * (1 / 2 - step / 3))
    cut = float(jnp.finfo(z.dtype).eps) ** (1 / 7) / 2
    log_weight = 3 * centre * jnp.where(jnp.abs(step) < cut, series, direct)
    value = centre * (1 + step) ** 3 * jnp.where(small, boost ** (1 / shape), 1)
    return jnp.maximum(value, float(jnp.finfo(z.dtype).tiny)), jnp.where(valid, log_weight, -jnp.inf)


def log_mean_weight(shape: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log of the expected importance weight."""
    centre = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    direct = lax.lgamma(centre + 1 / 3) + centre - (centre - 1 / 6) * jnp.log(centre) - LOG_ROOT_TWO_PI
    # Stirling's series, where the direct form would cancel.
    series = -1 / (36 * centre) - 1 / (162 * centre**2) + 13 / (9720 * centre**3)
    return jnp.where(centre < (200 if is_double(shape) else 10), direct, series)


def gamma(key: PRNGKeyArray, shape: Float[Array, "..."]) -> Float[Array, "..."]:
    """Exact Gamma(shape, 1) draws.

    A round accepts at least 95% of the elements and redraws the whole array at once, which
    measured many times as fast as the loop for each element in ``jax.random.gamma``.
    """

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, values = state
        u, boost, test = random.uniform(random.fold_in(key, count), (3, *shape.shape), shape.dtype)
        value, log_weight = gamma_from_uniforms(shape, u, boost)
        return count + 1, jnp.where(jnp.isnan(values) & (jnp.log(test) < log_weight), value, values)

    def unfinished(state: tuple[Array, Array]) -> Array:
        # The cap ends the loop when a shape is invalid; a valid one never comes near it.
        return jnp.isnan(state[1]).any() & (state[0] < 64)

    return lax.while_loop(unfinished, attempt, (jnp.int32(0), jnp.full_like(shape, jnp.nan)))[1]
