"""The steps of the published Gibbs samplers: each applies one kernel to a sweep's state.

A model's sampler is a tuple of these. Every row here is a single case, of weight 1 or 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprobit import kernels
from jaxprobit._models.errors import Logistic, pick
from jaxprobit._models.links import Link
from jaxprobit._models.target import Target, error_intervals
from jaxprobit._numerics import logistic, random, student


class Sweep(NamedTuple):
    df_index: Int[Array, ""]
    prior_index: Int[Array, ""]
    coefficients: Float[Array, " q"]
    thresholds: Float[Array, " cutpoints"]
    vector: Float[Array, " parameters"]
    latents: Float[Array, "rows *p"]
    precisions: Float[Array, " #rows"]
    log_step: Float[Array, ""]  # of the covariance's random walk
    acceptance: Float[Array, ""]


class Context(NamedTuple):
    """``roots`` are the coefficients' conditional covariance roots, when those never change."""

    target: Target
    roots: Float[Array, "components q q"] | None
    proposal_root: Float[Array, "parameters parameters"] | None


Conditional = Callable[[PRNGKeyArray, Sweep, Context], Sweep]


def _covariance(target: Target, vector: Array) -> Array:
    assert target.shape is not None
    # The logistic is sampled through the t that approximates it, and reweighted.
    scale = logistic.T_SCALE if isinstance(target.errors, Logistic) else 1.0
    return scale**2 * target.likelihood.latent_covariance(target.shape.matrix(vector))


def _whitener(target: Target, sweep: Sweep) -> Array:
    root = jnp.linalg.cholesky(_covariance(target, sweep.vector))
    return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)


def mean_of(target: Target, sweep: Sweep) -> Float[Array, "rows *p"]:
    return target.only_tile.predictor(sweep.coefficients).T


def _residuals(target: Target, sweep: Sweep) -> Array:
    return sweep.latents - mean_of(target, sweep)


def _regression(target: Target, sweep: Sweep) -> tuple[Array, Array, Array]:
    """Responses, design and weights of the regression with independent errors."""
    rows = target.cases
    response, weights = sweep.latents - rows.offset, rows.weights * sweep.precisions
    if target.shape is None:
        return response, rows.design, weights
    whitener = _whitener(target, sweep)
    design = (whitener @ rows.design).reshape(-1, rows.design.shape[-1])
    return (response @ whitener.T).ravel(), design, jnp.repeat(weights, len(whitener))


def _coefficient_prior(target: Target, thresholds: Array) -> tuple[Array, Array, Array]:
    """Each component's precision, shift, and log density at 0, given the thresholds."""
    root, count = target.prior.root, target.columns
    gaps = target.cutpoints.difference.astype(root.dtype) @ thresholds
    own, aim = root[:, :, :count], target.prior.target - root[:, :, count:] @ gaps
    return (
        own.mT @ own,
        jnp.einsum("grq,gr->gq", own, aim),
        target.prior.constant - jnp.sum(aim**2, axis=1) / 2,
    )


def fixed_roots(target: Target) -> Float[Array, "components q q"]:
    rows = target.cases
    precisions = _coefficient_prior(target, jnp.zeros(target.cutpoints.count, rows.design.dtype))[0]
    return jax.vmap(lambda prior: kernels.covariance_root(rows.design, prior, weights=rows.weights))(
        precisions
    )


def covariance_proposal(target: Target, vector: Array) -> Float[Array, "parameters parameters"]:
    """A random walk's root, from the information that the latents hold about the covariance."""
    inverse = jnp.linalg.inv(_covariance(target, vector))
    slopes = inverse @ jnp.moveaxis(jax.jacfwd(lambda at: _covariance(target, at))(vector), -1, 0)
    information = target.cases.weights.sum() / 2 * jnp.einsum("aij,bji->ab", slopes, slopes)
    spread = jnp.linalg.inv(information + jnp.eye(len(vector), dtype=vector.dtype))
    return 2.38 / max(len(vector), 1) ** 0.5 * jnp.linalg.cholesky(spread)


def bounds(target: Target, sweep: Sweep) -> tuple[Array, Array]:
    rows = target.cases
    region = error_intervals(
        sweep.thresholds, jnp.zeros(rows.lower.shape, rows.offset.dtype), rows.lower, rows.upper
    )
    return jnp.where(region.has_lower, region.lower, -jnp.inf), jnp.where(
        region.has_upper, region.upper, jnp.inf
    )


def binary_latents(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    rows = context.target.cases
    mean, sd = mean_of(context.target, sweep), 1 / jnp.sqrt(sweep.precisions)
    return sweep._replace(latents=kernels.draw_binary_latents(key, mean, rows.lower + 1, sd=sd))


def ordered_latents(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    mean, sd = mean_of(context.target, sweep), 1 / jnp.sqrt(sweep.precisions)
    return sweep._replace(
        latents=kernels.truncated_normal(key, *bounds(context.target, sweep), mean=mean, sd=sd)
    )


def correlated_latents(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    target, whitener = context.target, _whitener(context.target, sweep)
    mean, sd = mean_of(target, sweep), 1 / jnp.sqrt(sweep.precisions)
    drawn = kernels.draw_correlated_latents(
        key, sweep.latents, mean, whitener.T @ whitener, *bounds(target, sweep), sd=sd
    )
    return sweep._replace(latents=drawn)


def utilities(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    rows, whitener = context.target.cases, _whitener(context.target, sweep)
    mean, chosen = mean_of(context.target, sweep), jnp.argmax(rows.lower, axis=1)
    drawn = kernels.draw_utilities(
        key, sweep.latents, mean, whitener.T @ whitener, chosen, available=rows.upper >= 0
    )
    return sweep._replace(latents=drawn)


def _collapsed_arguments(sweep: Sweep, context: Context) -> tuple[Any, ...]:
    assert context.roots is not None
    precision, shift, _ = _coefficient_prior(context.target, sweep.thresholds)
    return tuple(pick(options, sweep.prior_index) for options in (context.roots, precision, shift))


def collapsed_latents(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    rows, (root, _, shift) = context.target.cases, _collapsed_arguments(sweep, context)
    design = rows.design * rows.weights[:, None]
    drawn = kernels.draw_collapsed_latents(
        key, sweep.latents, rows.lower + 1, design, root, prior_shift=shift, offset=rows.offset
    )
    return sweep._replace(latents=drawn)


def expansion(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    rows, (root, precision, shift) = context.target.cases, _collapsed_arguments(sweep, context)
    given = {
        "prior_precision": precision,
        "prior_shift": shift,
        "offset": rows.offset,
        "weights": rows.weights,
    }
    return sweep._replace(latents=kernels.draw_expansion(key, sweep.latents, rows.design, root, **given))


def coefficients(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    """The coefficients, after the prior's component with them integrated out."""
    response, design, weights = _regression(context.target, sweep)
    precisions, shifts, constants = _coefficient_prior(context.target, sweep.thresholds)
    roots = context.roots
    if roots is None:
        roots = jax.vmap(lambda prior: kernels.covariance_root(design, prior, weights=weights))(precisions)
    if len(roots) > 1:
        key, own_key = random.split(key)
        index = kernels.draw_prior_component(
            own_key, response, design, roots, constants, prior_shifts=shifts, weights=weights
        )
        sweep = sweep._replace(prior_index=index)
    root, shift = pick(roots, sweep.prior_index), pick(shifts, sweep.prior_index)
    drawn = kernels.draw_coefficients(key, response, design, root, prior_shift=shift, weights=weights)
    return sweep._replace(coefficients=drawn)


def precisions(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    target = context.target
    residuals = _residuals(target, sweep)
    residuals = residuals[:, None] if target.shape is None else residuals @ _whitener(target, sweep).T
    df = target.errors.at(sweep.df_index).df
    drawn = kernels.draw_precisions(key, jnp.sum(residuals**2, axis=1), df, dimension=residuals.shape[1])
    return sweep._replace(precisions=drawn)


def degrees_of_freedom(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    target = context.target
    given = {"log_prior": target.df_log_prior, "counts": target.cases.weights}
    return sweep._replace(df_index=kernels.draw_df(key, sweep.precisions, target.errors.df, **given))


def cutpoints(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    target, rows, count = context.target, context.target.cases, len(sweep.coefficients)
    root, aim = pick(target.prior.root, sweep.prior_index), pick(target.prior.target, sweep.prior_index)
    own = root[:, count:] @ target.cutpoints.difference.astype(root.dtype)
    prior = {
        "prior_precision": own.T @ own,
        "prior_shift": (aim - root[:, :count] @ sweep.coefficients) @ own,
    }
    free = jnp.asarray(~target.cutpoints.first)
    drawn = kernels.draw_cutpoints(
        key, sweep.thresholds, sweep.latents, rows.lower, rows.upper, free=free, **prior
    )
    return sweep._replace(thresholds=drawn)


def covariance(key: PRNGKeyArray, sweep: Sweep, context: Context, steps: int = 1) -> Sweep:
    target, weights = context.target, context.target.cases.weights
    assert target.shape is not None and context.proposal_root is not None
    residuals = _residuals(target, sweep)
    vector, acceptance = kernels.draw_covariance_parameters(
        key,
        sweep.vector,
        (residuals.T * weights * sweep.precisions) @ residuals,
        weights.sum(),
        lambda vector: _covariance(target, vector),
        target.shape.log_prior,
        jnp.exp(sweep.log_step) * context.proposal_root,
        steps=steps,
    )
    return sweep._replace(vector=vector, acceptance=acceptance)


def settled_covariance(key: PRNGKeyArray, sweep: Sweep, context: Context) -> Sweep:
    """Enough random-walk steps to stand for a draw from the conditional itself."""
    return covariance(key, sweep, context, steps=min(3 * len(sweep.vector), 24))


def logistic_log_weight(sweep: Sweep, context: Context) -> Array:
    """O'Brien and Dunson's (13): the latents' logistic density over their approximating t density."""
    target = context.target
    residuals, root = _residuals(target, sweep), jnp.linalg.cholesky(_covariance(target, sweep.vector))
    exact = logistic.multivariate_log_pdf(residuals, root / logistic.T_SCALE)
    return (exact - student.multivariate_log_pdf(logistic.COPULA_DF, residuals, root)) @ target.cases.weights


def scale_mixture(link: Link) -> tuple[Conditional, ...]:
    """The further steps that errors other than normal ones need."""
    return (precisions,) * (link.name != "probit") + (degrees_of_freedom,) * (len(link.dfs) > 1)
