"""The distributions of the latent errors, for compiled code."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprobit._numerics import logistic, normal, student, truncated
from jaxprobit._numerics.ghk import Intervals
from jaxprobit._numerics.normal import Values
from jaxprobit._numerics.precision import is_double
from jaxprobit._numerics.pytree import pytree


def pick(options: Array, index: Array) -> Array:
    """``options[index]``; free when there is only one."""
    return options[0] if len(options) == 1 else jnp.asarray(options)[index]


class Errors(ABC):
    """A symmetric distribution. Its vectors are normal or t ones, seen through ``to_copula``."""

    @abstractmethod
    def log_cdf(self, x: Values) -> Values: ...

    @abstractmethod
    def log_pdf(self, x: Values) -> Values: ...

    @property
    def df(self) -> Any:
        """The df of the scale mixture; None for normal errors."""
        return None

    def at(self, index: Array) -> "Errors":
        """The distribution at one point of the df grid."""
        return self

    def to_copula(self, x: Values) -> Values:
        return x

    def log_interval(self, region: Intervals) -> Values:
        (lower, upper), has_lower, has_upper = region, region.has_lower, region.has_upper
        mirrored = lower + upper > 0
        both = has_lower & has_upper
        high = self.log_cdf(jnp.where(mirrored, -lower, upper))
        gap = self.log_cdf(jnp.where(mirrored, -upper, lower)) - high
        # Where the difference would cancel, the density at the middle is the more accurate.
        narrow = both & (gap > (-1e-5 if is_double(gap) else -3e-3))
        share = jnp.where(narrow, upper - lower, jnp.where(both, 1 - jnp.exp(jnp.minimum(gap, 0)), 1))
        value = jnp.log(share) + jnp.where(narrow, self.log_pdf((lower + upper) / 2), high)
        return jnp.where(has_lower | has_upper, value, 0)


@pytree
class Gaussian(Errors):
    def log_cdf(self, x: Values) -> Values:
        return normal.normal_log_cdf(x)

    def log_pdf(self, x: Values) -> Values:
        return normal.log_pdf(x)

    def log_interval(self, region: Intervals) -> Values:
        return truncated.log_mass(*region)


@pytree
class Logistic(Errors):
    def log_cdf(self, x: Values) -> Values:
        return logistic.log_cdf(x)

    def log_pdf(self, x: Values) -> Values:
        return logistic.log_pdf(x)

    @property
    def df(self) -> float:
        return logistic.COPULA_DF

    def to_copula(self, x: Values) -> Values:
        return logistic.to_student(x)

    def log_interval(self, region: Intervals) -> Values:
        lower, upper = region
        return (
            self.log_cdf(-lower) + self.log_cdf(upper) + jnp.log(-jnp.expm1(jnp.maximum(lower - upper, -80)))
        )


@pytree
class Student(Errors):
    """Holds a table for each df of the grid, until ``at`` picks one."""

    table: student.Table

    def log_cdf(self, x: Values) -> Values:
        return student.log_cdf(self.table, x)

    def log_pdf(self, x: Values) -> Values:
        return student.log_pdf(self.table, x)

    @property
    def df(self) -> Array:
        return self.table.df

    def at(self, index: Array) -> "Student":
        return jax.tree.map(lambda options: pick(options, index), self)
