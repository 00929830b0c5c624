"""Any function of the parameters: over a posterior's draws, or at an estimate by the delta method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxprobit._data import Batch
from jaxprobit._models.layout import Parameters
from jaxprobit._results import Estimate, Posterior
from jaxprobit._results.estimate import wald
from jaxprobit._results.evaluation import evaluate, pooled
from jaxprobit._results.result import Axes
from jaxprobit._results.status import first_few, warn
from jaxprobit._results.summaries import check_level, describe

if TYPE_CHECKING:
    import xarray as xr

Fit = Posterior | Estimate
Quantity = Callable[[Parameters], Float[np.ndarray, "sample dataset *shape"]]

_DELTA_STEP = 1e-3  # In standard errors.


def check_fit(result: Any, caller: str) -> None:
    if not isinstance(result, Posterior | Estimate):
        raise TypeError(f"{caller} takes the result of sample() or mle() first; got {type(result).__name__}.")


def check_posterior(result: Any, caller: str) -> None:
    if not isinstance(result, Posterior):
        raise TypeError(f"{caller} needs posterior draws from sample(); got {type(result).__name__}.")


def check_usable(result: Fit, usable: np.ndarray | None = None) -> None:
    """Refuse a fit with nothing to compute on, and say which datasets of a batch will be NaN."""
    missing = np.flatnonzero(~(result._usable if usable is None else usable))
    if len(missing) == len(result._status):
        status = result._status[0]
        raise ValueError(
            f"This needs finite parameters, but the status is {status!r}: {result._explain(status)}"
        )
    if len(missing):
        warn(f"The results are NaN for datasets without finite parameters ({first_few(missing.tolist())}).")


def working_size(result: Fit, rows: Batch) -> int:
    """About how many numbers one draw's probabilities take."""
    return (
        len(result._status) * rows.X.shape[1] * math.prod(map(len, result._problem.probability_axes.values()))
    )


def plain_parameters(result: Fit) -> Parameters:
    """Equally weighted parameter values of shape (sample, dataset, ...); an estimate is one sample."""
    if isinstance(result, Posterior):
        return pooled(result._unweighted(result._draws), result._usable)
    return pooled({name: values[None, None] for name, values in result._values.items()}, result._usable)


def label_samples(result: Fit, values: np.ndarray, axes: Axes, name: str) -> xr.DataArray:
    """Label a function of ``plain_parameters``."""
    values[:, ~result._usable] = np.nan
    if isinstance(result, Estimate):
        return result._array(values[0], axes, name)
    array = result._array(
        values.reshape(result._chains, result._length, *values.shape[1:]), axes, name, drawn=True
    )
    return array if result._weights is None else array.assign_attrs(resampled="by importance weight")


def column_names(result: Fit) -> tuple[str, ...]:
    return (
        ("mean", "sd", "lower", "upper")
        if isinstance(result, Posterior)
        else ("estimate", "se", "lower", "upper")
    )


def summarise(
    result: Fit, quantity: Quantity, cost: int, level: float
) -> Float[np.ndarray, "4 dataset *shape"]:
    """The centre, the spread and the two ends of an interval."""
    check_level(level)
    if isinstance(result, Posterior):
        values = evaluate(quantity, pooled(result._draws, result._usable), cost, "A value for each draw")
        draws = values.reshape(result._chains, result._length, values.shape[1], -1)
        table = describe(draws, result._weights, level).reshape(4, *values.shape[1:])
    else:
        table = np.stack(wald(*_delta_method(result, quantity, cost), level))
    table[:, ~result._usable] = np.nan
    return table


def _delta_method(estimate: Estimate, quantity: Quantity, cost: int) -> tuple[np.ndarray, np.ndarray]:
    """The value at the estimate and its standard error, from central differences."""
    centre = plain_parameters(estimate)
    covariance = np.where(estimate._usable[:, None, None], estimate._covariance, 0)
    steps = _DELTA_STEP * np.sqrt(np.einsum("dii->id", covariance))
    steps = np.where(steps > 0, steps, 1e-8)
    gradient = []
    for index, step in enumerate(steps):
        ends = evaluate(quantity, _nudged(estimate, centre, index, step), cost, "The delta method")
        gradient.append((ends[1] - ends[0]).reshape(len(step), -1) / (2 * step[:, None]))
    jacobian = np.stack(gradient, axis=-1)
    value = quantity(centre)[0]
    return value, np.sqrt(((jacobian @ covariance) * jacobian).sum(axis=-1).clip(0)).reshape(value.shape)


def _nudged(estimate: Estimate, centre: Parameters, index: int, step: np.ndarray) -> Parameters:
    """The estimate with one free parameter moved down and up, taking along the entries tied to it."""
    entry = estimate._layout.free[index]
    values = centre[entry.name][0]
    moves = np.zeros(values.shape, bool)
    if values.ndim < 3:
        moves.reshape(len(moves), -1)[:, entry.index or 0] = True
    else:  # A symmetric matrix, in which a pattern may repeat the entry.
        row, column = entry.index
        errors = np.where(estimate._usable[:, None, None], estimate._errors[entry.name], 0)
        moves = (values == values[:, row, column, None, None]) & (errors > 0)
        for other in estimate._layout.free:
            if other.name == entry.name:
                row, column = other.index
                moves[:, row, column] = moves[:, column, row] = other == entry
    shift = (moves.T * step).T
    ends = {name: np.repeat(value, 2, axis=0) for name, value in centre.items()}
    return ends | {entry.name: np.stack([values - shift, values + shift])}


def total_log_likelihood(post: Posterior, params: Parameters) -> Float[np.ndarray, " sample"]:
    """The log-likelihood of a single dataset at any parameter values."""
    problem = post._problem
    counts = np.ones(problem.y.shape[1]) if problem.data.weights is None else problem.data.weights[0]
    counted = counts > 0

    def total(block: Parameters) -> np.ndarray:
        return problem.log_likelihood(block)[:, 0, counted] @ counts[counted]

    return evaluate(total, params, working_size(post, problem.data), "The log-likelihood")
