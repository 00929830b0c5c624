"""Covariance and correlation matrices as functions of unconstrained vectors, for compiled code.

``log_prior`` is the density of that vector, Jacobian included, up to a constant.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprobit._numerics.pytree import pytree, static
from jaxprobit._numerics.small import product
from jaxprobit._numerics.squeeze import squeeze

Vector = Float[Array, " parameters"]
Matrix = Float[Array, "p p"]


class Shape(ABC):
    @abstractmethod
    def matrix(self, vector: Vector) -> Matrix: ...

    @abstractmethod
    def log_prior(self, vector: Vector) -> Array: ...

    def barrier(self, vector: Vector) -> Array | float:
        """Added while seeking a mode, where the prior alone would let it sit on a boundary."""
        return 0.0


def _log_sech(x: Array) -> Array:
    return -jnp.logaddexp(x, -x)


def _scatter(vector: Vector, rows: np.ndarray, columns: np.ndarray, size: int) -> Matrix:
    return jnp.zeros((size, size), vector.dtype).at[rows, columns].set(vector)


@pytree
class PartialCorrelations(Shape):
    """Any correlation matrix, from the inverse tanh of its canonical partial correlations."""

    eta: Float[Array, ""]
    size: int = static()

    def matrix(self, vector: Vector) -> Matrix:
        angles = _scatter(vector, *np.tril_indices(self.size, -1), self.size)
        identity = jnp.eye(self.size, dtype=vector.dtype)
        shrink = _log_sech(angles) - _log_sech(jnp.zeros((), vector.dtype))
        root = (jnp.tanh(angles) + identity) * jnp.exp(product(shrink, jnp.triu(jnp.ones_like(identity), 1)))
        return jnp.where(identity > 0, 1, product(root, root.T))

    def log_prior(self, vector: Vector) -> Array:
        column = np.tril_indices(self.size, -1)[1].astype(vector.dtype)
        return jnp.sum((2 * self.eta + self.size - 2 - column) * _log_sech(vector))


@pytree
class NormalisedCovariance(Shape):
    """An inverse Wishart matrix over ``weights @ diagonal``, from a log-Cholesky factor led by 1."""

    df: Float[Array, ""]
    scale_root: Matrix
    weights: Float[Array, " p"]

    def _root(self, vector: Vector) -> Matrix:
        size = len(self.weights)
        rows, columns = np.tril_indices(size)
        raw = _scatter(vector, rows[1:], columns[1:], size)
        return jnp.tril(raw, -1) + jnp.diag(jnp.exp(jnp.diag(raw)))

    def matrix(self, vector: Vector) -> Matrix:
        root = self._root(vector)
        return product(root, root.T) / (self.weights @ jnp.sum(root**2, axis=1))

    def log_prior(self, vector: Vector) -> Array:
        # The inverse Wishart with the overall scale integrated out; any normalisation has this density.
        root, size = self._root(vector), len(self.weights)
        spread = jnp.sum(jax.scipy.linalg.solve_triangular(root, self.scale_root, lower=True) ** 2)
        powers = self.df + jnp.arange(size, dtype=vector.dtype)
        return -powers @ jnp.log(jnp.diag(root)) - self.df * size / 2 * jnp.log(spread)


@pytree
class LinearPattern(Shape):
    """``centre`` plus a combination of ``directions``, uniform where it is positive definite.

    That region is convex, so each ray from the centre is squeezed into it, and no move ever meets
    the boundary. ``whitened`` holds the directions in the centre's own metric.
    """

    centre: Matrix
    directions: Float[Array, "parameters p p"]
    whitened: Float[Array, "parameters p p"]

    def _squeeze(self, vector: Vector) -> tuple[Array, Array]:
        return squeeze(jnp.linalg.eigvalsh(jnp.sum(vector[:, None, None] * self.whitened, axis=0)))

    def matrix(self, vector: Vector) -> Matrix:
        return self.centre + self._squeeze(vector)[0] * jnp.sum(
            vector[:, None, None] * self.directions, axis=0
        )

    def log_prior(self, vector: Vector) -> Array:
        factor, log_slope = self._squeeze(vector)
        return (len(vector) - 1) * jnp.log(factor) + log_slope


@pytree
class Autoregressive(Shape):
    """Correlations rho^|i - j|, with rho uniform on (-1, 1)."""

    size: int = static()

    def matrix(self, vector: Vector) -> Matrix:
        lags = np.abs(np.subtract.outer(np.arange(self.size), np.arange(self.size)))
        return jnp.stack([jnp.tanh(vector[0]) ** lag for lag in range(self.size)])[lags]

    def log_prior(self, vector: Vector) -> Array:
        return 2 * _log_sech(vector[0])


@pytree
class UserFunction(Shape):
    """A user's function of ``origin + vector``. Its support is wherever it is positive definite."""

    origin: Vector
    function: Callable[[Vector], Matrix] = static()
    density: Callable[[Vector], Array] | None = static()

    def matrix(self, vector: Vector) -> Matrix:
        return jnp.asarray(self.function(self.origin + vector), vector.dtype)

    def barrier(self, vector: Vector) -> Array:
        return jnp.log(jnp.diag(jnp.linalg.cholesky(self.matrix(vector)))).sum()

    def log_prior(self, vector: Vector) -> Array:
        value = 0.0 if self.density is None else self.density(self.origin + vector)
        inside = jnp.isfinite(jax.lax.stop_gradient(self.barrier(vector)))
        return jnp.where(inside, jnp.sum(jnp.asarray(value, vector.dtype)), -jnp.inf)
