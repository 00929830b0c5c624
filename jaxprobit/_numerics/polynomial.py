"""Polynomial stand-ins for special functions: fitted on the host, evaluated without branches."""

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


def evaluate(coefficients: Sequence[Any] | Array, x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Horner's rule, unrolled so that it fuses with its neighbours."""
    total = coefficients[len(coefficients) - 1]
    for power in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[power]
    return total
