"""``mle``: maximum likelihood in float64, with separation found exactly."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprobit._data import Batch, Data, as_batch
from jaxprobit._engine import devices, stacks
from jaxprobit._engine.threads import parallel_map
from jaxprobit._models import coordinates, propriety
from jaxprobit._models.base import Model, Problem, check_model
from jaxprobit._models.binary import BinaryProblem
from jaxprobit._models.coordinates import Coordinates
from jaxprobit._models.layout import Parameters
from jaxprobit._models.multivariate import MultivariateProblem
from jaxprobit._models.priors import Flat
from jaxprobit._models.target import Component, Rows, Target, Theta
from jaxprobit._numerics import ghk, newton
from jaxprobit._results import Estimate, warn_about
from jaxprobit._results.status import warn
from jaxprobit._samplers import modes, plan


def mle(
    model: Model, data: Data | Batch, *, penalty: str | None = None, independence: bool = False
) -> Estimate:
    """Maximise the likelihood of one dataset, or of every dataset in a batch. The prior is ignored.

    Under separation the infinite coefficients are named and the others are still estimated.
    Standard errors come from the observed information.

    Args:
        penalty: ``"jeffreys"`` adds the log of Jeffreys' prior to a ``Binary`` likelihood, which
            keeps the estimates finite.
        independence: Fit a ``Multivariate`` model's margins as though they were independent, with
            cluster-robust errors.

    Raises:
        ValueError: For bad input, and for a single dataset with collinear columns.
    """
    estimate = _estimate(model, as_batch(data), penalty, independence, isinstance(data, Data))
    for caution in estimate._problem.cautions:
        warn(caution)
    warn_about(estimate)
    return estimate


def mle_batch(
    model: Model, batch: Batch, *, penalty: str | None = None, independence: bool = False
) -> Estimate:
    """``mle`` without its warnings."""
    return _estimate(model, batch, penalty, independence, False)


class _Fits(NamedTuple):
    values: Parameters
    errors: Parameters
    covariance: np.ndarray
    log_likelihood: np.ndarray
    infinite: np.ndarray
    status: np.ndarray


def _bind(model: Model, batch: Batch, penalty: str | None, independence: bool) -> Problem:
    problem = dataclasses.replace(check_model(model), prior=Flat())._bind(batch)  # type: ignore[type-var]
    if penalty not in (None, "jeffreys"):
        raise ValueError(f"penalty must be None or 'jeffreys'; got {penalty!r}.")
    if penalty and not isinstance(problem, BinaryProblem):
        raise ValueError(
            "The Jeffreys penalty is for Binary models. For others, sample under a proper prior."
        )
    if len(problem.error_link.dfs) > 1:
        raise ValueError("mle needs one df, as in StudentT(8). To compare several, fit each, or use sample.")
    if not independence:
        return problem
    if not isinstance(problem, MultivariateProblem):
        raise ValueError("independence=True is for Multivariate models; this one has a single outcome.")
    return problem.independent()


def _estimate(model: Model, batch: Batch, penalty: str | None, independence: bool, single: bool) -> Estimate:
    problem = _bind(model, batch, penalty, independence)

    def fit_part(part: np.ndarray) -> _Fits:
        return _fit(problem.select(part), penalty, independence, single)

    fits = stacks.concatenate(parallel_map(fit_part, problem.parts(batch.X.shape[1])))
    problem.model = model
    given = fits._asdict()
    return Estimate(problem, given.pop("values"), single=single, penalty=penalty, **given)


def _fit(problem: Problem, penalty: str | None, robust: bool, single: bool) -> _Fits:
    count, layout = len(problem), problem.layout
    found = propriety.examine(problem, problem.rows(), rank_only=penalty is not None)
    if single and found.dependent.any():
        raise ValueError(
            f"{propriety.dependence_message(problem, found.dependent[0])}, or sample under a proper prior."
        )
    free = len(layout.free)
    values, errors = (
        {name: np.full((count, *layout.shape(name)), np.nan) for name in layout.dims} for _ in range(2)
    )
    fits = _Fits(
        values,
        errors,
        np.full((count, free, free), np.nan),
        np.full(count, np.nan),
        np.zeros((count, free), bool),
        np.full(count, "failed", object),
    )
    usable = np.flatnonzero(~(found.dependent.any(axis=1) | found.undecided))
    if len(usable):
        stacks.put(
            fits,
            usable,
            _fit_usable(problem.select(usable), stacks.take(found, usable), penalty, robust, single),
        )
    return fits


def _fit_usable(
    problem: Problem, found: propriety.Findings, penalty: str | None, robust: bool, single: bool
) -> _Fits:
    rows, flat, simulated = problem.rows(), Flat()._normal(problem.linear_labels), problem.is_simulated
    space = stacks.spread(coordinates.whitening(problem, rows, flat), len(problem))
    # Separated rows are fitted perfectly in the limit; what is left determines the finite parameters.
    if found.lifted.any():
        rows = problem.without(rows, found.lifted)
    tiled = coordinates.arrange(
        problem, rows, space, cases=False, tile=None if simulated else plan.small_tile(problem)
    )
    target = coordinates.build_target(problem, tiled, space, flat)
    optimum = _maximise(target, coordinates.first_guess(problem, rows, target), penalty, single)
    root = newton.inverse_root(optimum.curvature)
    if robust:
        width = modes.block_width(single, tiled.lower[0, 0].size * target.size)
        meat = stacks.map_blocks(_score_products, target, optimum.position, width=width)
        spread, axes = np.linalg.eigh(root.mT @ meat @ root)
        root = root @ axes * np.sqrt(np.maximum(spread, 0))[:, None]
    separated = found.infinite.any(axis=1)
    # A maximum has downward curvature in every direction, save those that separation leaves free.
    peaked = newton.spectrum(optimum.curvature)[0][:, 0] > np.where(
        separated, -1e-4, 1e-6 if simulated else 1e-11
    )
    status = np.where(optimum.converged & peaked, np.where(separated, "separated", "ok"), "failed").astype(
        object
    )
    if simulated:
        status[_on_boundary(problem, optimum.position, root) & (status == "ok")] = "failed"
    return _report(problem, space, optimum, root, found, status)


def _on_boundary(problem: Problem, theta: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Whether the covariance has run off toward a singular matrix, where no interval holds."""
    assert problem.structure is not None
    size = len(problem.linear_labels)
    matrix = problem.structure.parameters(theta[:, size:])[problem.structure.name]
    values = np.linalg.eigvalsh(np.nan_to_num(matrix))
    return (values[:, 0] < 1e-5 * values[:, -1]) | (np.linalg.norm(root[:, size:], axis=-1) > 100).any(axis=1)


def _maximise(target: Target, start: np.ndarray, penalty: str | None, single: bool) -> newton.Optimum:
    if target.noise_dimensions is not None:
        return modes.by_lbfgs(
            modes.simulated_likelihood, target, start, _quasi_random(target), tolerance=1e-10, single=single
        )
    if penalty is None:
        return modes.by_newton(
            modes.derivatives, target, start, tolerance=1e-18, prior_weight=0.0, single=single
        )
    optimum = modes.by_newton(_penalised_derivatives, target, start, tolerance=1e-16, single=single)
    width = modes.block_width(single, target.rows.design[0, 0].size)
    value, information = stacks.map_blocks(_expected_information, target, optimum.position, width=width)
    return optimum._replace(value=value, curvature=information)


def _quasi_random(target: Target) -> np.ndarray:
    """Each row takes its own stretch of one Sobol sequence, so that the rows' errors don't line up."""
    dimensions, rows = target.noise_dimensions or 0, target.rows.weights.shape[-1]
    points = int(np.clip(devices.floor_power_of_two(2**18 / rows), 32, 4096)) if dimensions else 1
    return ghk.sobol_points(dimensions, rows * points).reshape(dimensions, rows, points).swapaxes(1, 2).copy()


def _information(target: Target, theta: Theta, rows: Rows) -> Array:
    errors, predictor = target.errors.at(jnp.int32(0)), rows.predictor(theta)
    weights = jnp.exp(2 * errors.log_pdf(predictor) - errors.log_cdf(predictor) - errors.log_cdf(-predictor))
    return (rows.design * rows.weights * weights) @ rows.design.T


def _expected_information(target: Target, theta: Theta) -> tuple[Array, ...]:
    def of_tile(rows: Rows) -> tuple[Array, Array]:
        return target.tile_log_likelihood(jnp.int32(0), theta, rows), _information(target, theta, rows)

    return target.over_tiles(of_tile)


def _penalised_derivatives(
    target: Target, component: Component, theta: Theta, weight: Array
) -> tuple[Array, ...]:
    """Of a binary log-likelihood plus half the log determinant of its expected information."""
    rows = jax.tree.map(lambda tiles: jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1), target.rows)

    def penalised(point: Theta) -> Array:
        volume = jnp.log(jnp.diag(jnp.linalg.cholesky(_information(target, point, rows)))).sum()
        return target.tile_log_likelihood(component, point, rows) + weight * volume

    if rows.design.size * len(theta) <= 2**24:
        return modes.with_curvature(penalised, theta)
    # The penalty's own curvature would take too much memory, and with so many rows it is slight.
    return *jax.value_and_grad(penalised)(theta), _information(target, theta, rows)


def _score_products(target: Target, theta: Theta) -> Array:
    def of_tile(rows: Rows) -> tuple[Array, Array]:
        scores = jax.jacfwd(lambda point: target.row_terms(jnp.int32(0), point, rows, None))(theta)
        return jnp.zeros(()), (scores.T * rows.weights) @ scores

    return target.over_tiles(of_tile)[1]


def _report(
    problem: Problem,
    space: Coordinates,
    optimum: newton.Optimum,
    root: np.ndarray,
    found: propriety.Findings,
    status: np.ndarray,
) -> _Fits:
    """Named estimates, with their covariance by the delta method."""
    theta, layout = optimum.position[:, None], problem.layout
    values = {name: value[:, 0] for name, value in coordinates.publish(problem, space, None, theta).items()}
    slopes = coordinates.slopes(problem, space, optimum.position, root.mT)
    errors = {name: np.linalg.norm(slope, axis=1) for name, slope in slopes.items()}
    covariance = layout.flatten(slopes).mT @ layout.flatten(slopes)
    limits = np.where(found.sign == 0, np.nan, np.copysign(np.inf, found.sign))
    for name, flagged in problem.name_linear(found.infinite).items():
        values[name] = np.where(flagged, problem.name_linear(limits)[name], values[name])
        errors[name] = np.where(flagged, np.nan, errors[name])
    infinite = np.pad(found.infinite, ((0, 0), (0, len(layout.free) - found.infinite.shape[1])))
    covariance[infinite[:, None] | infinite[..., None]] = np.nan
    for unreliable in (covariance, *errors.values()):
        unreliable[status == "failed"] = np.nan
    return _Fits(values, errors, covariance, optimum.value, infinite, status)
