"""A spherical distribution with a t's polynomial tails that needs no gamma draw.

A standard normal vector z is stretched along its own direction until its squared length is
proportional to expm1(|z|^2 / df). In two dimensions that is exactly a t with ``df`` degrees of
freedom. The scale leaves a typical z, with |z|^2 equal to the dimension, where it is.

The functions take NumPy or JAX arrays, with the vector on the last axis.
"""

from typing import Any

import numpy as np


def _namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else array.__array_namespace__()


def _gain(xp: Any, length: Any, df: Any) -> Any:
    ratio = xp.maximum(length / df, 1e-12)
    return xp.expm1(ratio) / ratio


def _log_density(xp: Any, length: Any, df: Any, size: int) -> Any:
    volume = (size / 2 - 1) * xp.log(_gain(xp, length, df)) - size / 2 * xp.log(_gain(xp, size, df))
    return -length / 2 - length / df - volume


def stretch(z: Any, df: Any) -> tuple[Any, Any]:
    """The stretched vector and its log density, less the normal's constant."""
    xp, size = _namespace(z), z.shape[-1]
    length = (z * z).sum(axis=-1)
    factor = xp.sqrt(_gain(xp, length, df) / _gain(xp, size, df))
    return z * factor[..., None], _log_density(xp, length, df, size)


def log_density(squared_length: Any, df: Any, size: int) -> Any:
    """The log density at any point, from its squared length."""
    xp = _namespace(squared_length)
    return _log_density(xp, df * xp.log1p(squared_length * _gain(xp, size, df) / df), df, size)
