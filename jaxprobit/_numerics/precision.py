"""Choices of floating-point type and matrix precision."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_double(x: Array) -> bool:
    return x.dtype == jnp.float64


def as_floats(*values: ArrayLike) -> list[Array]:
    """The values broadcast together in one floating type, float32 at the least."""
    dtype = jnp.promote_types(jnp.result_type(*values, float), jnp.float32)
    return jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values))


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Ask for exact float32 matrix products, which GPUs don't give by default."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
