"""Rectangle probabilities of a correlated normal by sequential truncation (the GHK simulator).

Each row of uniforms walks through the dimensions and yields a positive weight whose expectation is
the probability. Arrays keep the units last, where the work vectorises.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float
from scipy import special

from jaxprobit._numerics import truncated
from jaxprobit._numerics.normal import Values, normal_log_cdf
from jaxprobit._numerics.truncated import FAR


class HalfLines(NamedTuple):
    """The region ``sign * e < bound``, in the dimensions where it is ``active``."""

    sign: Float[Array, "p units"]
    bound: Float[Array, "p units"]
    active: Bool[Array, "p units"]

    def standardise(self, scale: ArrayLike, shift: ArrayLike, sd: ArrayLike) -> tuple[Values, ...]:
        return (jnp.where(self.active, (self.bound * scale - self.sign * shift) / sd, FAR),)

    def log_mass(self, bounds: tuple[Values, ...]) -> Values:
        return normal_log_cdf(*bounds)

    def quantile(self, bounds: tuple[Values, ...], u: Values) -> Values:
        return self.sign * truncated.quantile_below(bounds[0], u)


class Intervals(NamedTuple):
    """The region ``lower < e < upper``; a bound counts only where its mask is set."""

    lower: Float[Array, "p units"]
    upper: Float[Array, "p units"]
    has_lower: Bool[Array, "p units"]
    has_upper: Bool[Array, "p units"]

    def standardise(self, scale: ArrayLike, shift: ArrayLike, sd: ArrayLike) -> tuple[Values, ...]:
        return (
            jnp.where(self.has_lower, (self.lower * scale - shift) / sd, -FAR),
            jnp.where(self.has_upper, (self.upper * scale - shift) / sd, FAR),
        )

    def log_mass(self, bounds: tuple[Values, ...]) -> Values:
        return truncated.log_mass(*bounds)

    def quantile(self, bounds: tuple[Values, ...], u: Values) -> Values:
        return truncated.quantile_between(bounds[0], bounds[1], u)


Region = HalfLines | Intervals


def log_weights(
    region: Region,
    root: Float[Array, "p p #units"],
    uniforms: Float[Array, "p-1 points #units"],
    scale: Float[Array, "#points #units"] | float,
) -> Float[Array, "points units"]:
    """Log weights for ``root @ normals / scale`` lying in the region."""
    size, units = region[0].shape
    shape = (uniforms.shape[1], units)

    def dimension(j: Array | int) -> Region:
        return jax.tree.map(lambda bounds: bounds[j], region)

    def advance(carry: tuple[Values, Values], j: Array | int) -> tuple[tuple[Values, Values], None]:
        total, shifts = carry
        side = dimension(j)
        bounds = side.standardise(scale, shifts[j], root[j, j])
        draw = side.quantile(bounds, jnp.broadcast_to(uniforms[j], shape))
        return (total + side.log_mass(bounds), shifts + root[:, j, None] * draw), None

    carry = jnp.zeros(shape, root.dtype), jnp.zeros((size, *shape), root.dtype)
    if size > 1:
        carry, _ = lax.scan(advance, carry, jnp.arange(size - 1))
    last = dimension(size - 1)
    return carry[0] + last.log_mass(last.standardise(scale, carry[1][-1], root[-1, -1]))


def sobol_points(dimensions: int, count: int) -> Float[np.ndarray, "dimensions count"]:
    """The start of one fixed scrambled Sobol sequence."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(max(dimensions, 1), bits=30, seed=0).random_base2((count - 1).bit_length())
    return sequence[:count, :dimensions].T + 2.0**-31


@functools.cache
def integration_rule(dimensions: int) -> tuple[Float[np.ndarray, "dimensions points"], np.ndarray]:
    """Points of the unit cube and their log weights: Gauss-Legendre while it is the better rule."""
    if dimensions == 0:
        return np.zeros((0, 1)), np.zeros(1)
    if dimensions > 2:
        return sobol_points(dimensions, 512), np.full(512, -np.log(512))
    nodes, weights = special.roots_sh_legendre(24 if dimensions == 1 else 12)
    # Smoothstep flattens the quantile's singularities at both ends.
    nodes, weights = nodes**2 * (3 - 2 * nodes), weights * 6 * nodes * (1 - nodes)
    grid = np.indices((len(nodes),) * dimensions).reshape(dimensions, -1)
    return nodes[grid], np.log(weights)[grid].sum(axis=0)
