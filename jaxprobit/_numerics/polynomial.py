"""Polynomial and rational stand-ins for special functions: fitted on the host, evaluated without branches."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev


def interpolate(function: Callable[[np.ndarray], np.ndarray], degree: int) -> tuple[float, ...]:
    """Power-series coefficients, lowest first, of the Chebyshev interpolant on [-1, 1]."""
    nodes = chebyshev.chebpts1(degree + 1)
    powers = chebyshev.cheb2poly(np.linalg.solve(chebyshev.chebvander(nodes, degree), function(nodes)))
    return tuple(np.pad(powers, (0, degree + 1 - len(powers))).tolist())


def fit_ratio(
    x: np.ndarray, y: np.ndarray, tolerance: np.ndarray, degrees: tuple[int, int]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Numerator and denominator of a rational function whose errors are even relative to ``tolerance``."""
    above, below = (np.vander(x, degree + 1, increasing=True) for degree in degrees)
    system, denominator = np.hstack([above, -y[:, None] * below[:, 1:]]), np.ones_like(x)
    # Each pass is linear least squares, reweighted by the last denominator.
    for _ in range(8):
        weighted = system / (tolerance * denominator)[:, None]
        sizes = np.linalg.norm(weighted, axis=0)
        fit = np.linalg.lstsq(weighted / sizes, y / (tolerance * denominator))[0] / sizes
        denominator = 1 + below[:, 1:] @ fit[degrees[0] + 1 :]
    return tuple(fit[: degrees[0] + 1].tolist()), (1.0, *fit[degrees[0] + 1 :].tolist())


def evaluate(coefficients: Sequence[Any] | Array, x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Horner's rule on the even and the odd powers, which a CPU can run side by side."""
    square, terms = x * x, [coefficients[power] for power in range(len(coefficients))]
    even, odd = (
        functools.reduce(lambda total, term: total * square + term, terms[start::2][::-1]) for start in (0, 1)
    )
    return even + x * odd
