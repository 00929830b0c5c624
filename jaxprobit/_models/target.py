"""The log posterior of one dataset, in the unconstrained coordinates that every sampler moves in.

A position ``theta`` holds whitened coefficients, the logs of the gaps between cutpoints, and the
vector behind a covariance matrix. Discrete parameters are folded into one ``component`` index.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxprobit._models.cutpoints import Cutpoints
from jaxprobit._models.errors import Errors, pick
from jaxprobit._models.shapes import Shape
from jaxprobit._numerics.ghk import Intervals
from jaxprobit._numerics.pytree import pytree, static
from jaxprobit._numerics.truncated import FAR

Theta = Float[Array, " d"]
Component = Int[Array, ""]
# The uniforms behind a simulated likelihood; None when it has a closed form.
Noise = Float[Array, "dimensions points rows"] | None


class Rows(NamedTuple):
    """The data. ``lower`` and ``upper`` index the thresholds around each latent, or are -1.

    On the host, and for the Gibbs kernels, rows come first. A tile has its axes reversed, so that
    the rows lie last, where they vectorise.
    """

    design: Any
    offset: Any
    lower: Any
    upper: Any
    weights: Any

    def transposed(self) -> "Rows":
        return Rows(*(leaf.T for leaf in self))

    def predictor(self, coefficients: Array) -> Float[Array, "*p rows"]:
        """Of a tile."""
        if self.design.ndim == 3 and len(coefficients) <= 32:
            # Reached one point at a time, where this measured faster than a library's product.
            return jnp.sum(coefficients[:, None, None] * self.design, axis=0) + self.offset
        return jnp.tensordot(coefficients, self.design, 1) + self.offset


class Point(NamedTuple):
    """The parameters as a likelihood reads them."""

    errors: Errors
    coefficients: Float[Array, " q"]
    thresholds: Float[Array, " cutpoints"]
    matrix: Float[Array, "p p"] | None


def error_intervals(thresholds: Array, predictor: Array, lower: Array, upper: Array) -> Intervals:
    """Where each latent error must lie."""

    def look_up(index: Array, absent: float) -> Array:
        # A product with indicators vectorises; a gather measured several times slower.
        values = jnp.pad(thresholds, (0, max(1 - len(thresholds), 0)))
        values = jnp.pad(values, (1, 0), constant_values=absent)
        options = jnp.arange(-1, len(values) - 1).reshape(-1, *(1,) * index.ndim)
        return jnp.tensordot(values, (index == options).astype(values.dtype), 1) - predictor

    return Intervals(look_up(lower, -FAR), look_up(upper, FAR))


class Likelihood(ABC):
    """What distinguishes one model from another. A pytree with no arrays."""

    @abstractmethod
    def log_terms(self, point: Point, rows: Rows, noise: Noise) -> Float[Array, "*points rows"]:
        """Each row's log probability, or with noise the logs of unbiased estimates of it."""

    def noise_dimensions(self, errors: Errors) -> int | None:
        """How many uniforms one estimate needs; None for a closed form."""
        return None

    def latent_covariance(self, matrix: Any) -> Any:
        """From the model's matrix, in NumPy or JAX and with any leading axes."""
        return matrix


class GaussianPrior(NamedTuple):
    """Log density ``constant - |root x - target|^2 / 2`` of x, the coefficients and gaps."""

    root: Float[Array, "components size size"]
    target: Float[Array, "components size"]
    constant: Float[Array, " components"]


@pytree
class Target:
    """``rows`` is cut into tiles, of which the first ``tiles`` hold data.

    Merging repeated rows lowers that count and leaves the shapes alone, so it compiles nothing.
    ``baseline``, about the largest log-likelihood, is subtracted so that float32 keeps its digits.
    The inner ``jit``s let several programs share one trace.
    """

    likelihood: Likelihood
    errors: Errors
    shape: Shape | None
    prior: GaussianPrior
    df_log_prior: Float[Array, " dfs"]
    rows: Rows
    tiles: Int[Array, ""]
    baseline: Float[Array, ""]
    cutpoints: Cutpoints = static()
    columns: int = static()
    size: int = static()

    @property
    def components(self) -> int:
        return self.df_log_prior.shape[-1] * self.prior.constant.shape[-1]

    @property
    def noise_dimensions(self) -> int | None:
        return self.likelihood.noise_dimensions(self.errors)

    @property
    def only_tile(self) -> Rows:
        return jax.tree.map(lambda tiles: tiles[0], self.rows)

    @property
    def cases(self) -> Rows:
        """The only tile, with its rows first."""
        return self.only_tile.transposed()

    def indices(self, component: Component) -> tuple[Component, Component]:
        """The places on the df grid and among the prior's components."""
        return jnp.divmod(component, self.prior.constant.shape[-1])

    def split(self, theta: Theta) -> list[Array]:
        """Coefficients, log gaps, and the covariance's vector."""
        count = self.columns
        return [
            theta[:count],
            theta[count : count + self.cutpoints.gaps],
            theta[count + self.cutpoints.gaps :],
        ]

    def point(self, component: Component, theta: Theta) -> Point:
        coefficients, log_gaps, vector = self.split(theta)
        thresholds = self.cutpoints.accumulate.astype(theta.dtype) @ jnp.exp(log_gaps)
        matrix = None if self.shape is None else self.shape.matrix(vector)
        return Point(self.errors.at(self.indices(component)[0]), coefficients, thresholds, matrix)

    def log_prior(self, component: Component, theta: Theta) -> Array:
        coefficients, log_gaps, vector = self.split(theta)
        df_index, prior_index = self.indices(component)
        root, target, constant = (pick(options, prior_index) for options in self.prior)
        residual = root @ jnp.concatenate([coefficients, jnp.exp(log_gaps)]) - target
        value = constant + pick(self.df_log_prior, df_index) - residual @ residual / 2 + log_gaps.sum()
        return value if self.shape is None else value + self.shape.log_prior(vector)

    def well_inside(self, component: Component, theta: Theta) -> Array:
        """Whether a chain may start here: in the prior's support, and far from a singular matrix."""
        inside, matrix = jnp.isfinite(self.log_prior(component, theta)), self.point(component, theta).matrix
        if matrix is None:
            return inside
        return inside & jnp.all(jnp.diag(jnp.linalg.cholesky(matrix)) ** 2 > 1e-3 * jnp.diag(matrix))

    def row_terms(
        self, component: Component, theta: Theta, rows: Rows, noise: Noise
    ) -> Float[Array, " rows"]:
        terms = self.likelihood.log_terms(self.point(component, theta), rows, noise)
        if noise is None:
            return terms
        return jax.nn.logsumexp(terms, axis=0) - jnp.log(jnp.asarray(len(terms), terms.dtype))

    def total(self, terms: Float[Array, " rows"]) -> Array:
        """The log-likelihood less the baseline, from the terms of the only tile."""
        weights = self.rows.weights[0]
        return (terms - self.baseline / jnp.maximum(weights.sum(), 1e-30)) @ weights

    def over_tiles(self, function: Callable[[Rows], tuple[Array, ...]]) -> tuple[Array, ...]:
        """The sums of ``function`` over the tiles in use, with the baseline taken from the first."""
        if len(self.rows.weights) == 1:
            first, *rest = function(self.only_tile)
            return first - self.baseline, *rest

        def add(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            # Kahan's compensated sum: a million rows lose no more than one tile does.
            total, lost, *sums = carry
            term, *rest = function(jax.tree.map(lambda tiles: tiles[index], self.rows))
            grown = total + (term - lost)
            return grown, (grown - total) - (term - lost), *map(jnp.add, sums, rest)

        zero, *zeros = (
            jnp.zeros(part.shape, part.dtype) for part in jax.eval_shape(function, self.only_tile)
        )
        total, lost, *sums = lax.fori_loop(0, self.tiles, add, (zero - self.baseline, zero, *zeros))
        return total - lost, *sums

    @jax.jit
    def tile_log_likelihood(self, component: Component, theta: Theta, rows: Rows) -> Array:
        return self.row_terms(component, theta, rows, None) @ rows.weights

    def log_likelihood(self, component: Component, theta: Theta, noise: Noise = None) -> Array:
        if noise is not None:
            return self.total(self.row_terms(component, theta, self.only_tile, noise))
        return self.over_tiles(lambda rows: (self.tile_log_likelihood(component, theta, rows),))[0]

    @jax.jit
    def log_density(self, component: Component, theta: Theta, noise: Noise = None) -> Array:
        value = self.log_prior(component, theta) + self.log_likelihood(component, theta, noise)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def value_and_grad(self, component: Component, theta: Theta, noise: Noise = None) -> tuple[Array, Theta]:
        if noise is not None or len(self.rows.weights) == 1:
            return jax.value_and_grad(self.log_density, argnums=1)(component, theta, noise)
        # Reverse mode can't cross a loop of unknown length, so each tile is differentiated inside it.
        of_tile = jax.value_and_grad(self.tile_log_likelihood, argnums=1)
        value, gradient = self.over_tiles(lambda rows: of_tile(component, theta, rows))
        prior, prior_gradient = jax.value_and_grad(self.log_prior, argnums=1)(component, theta)
        return jnp.where(jnp.isnan(value), -jnp.inf, value + prior), gradient + prior_gradient
