"""The Metropolis moves that need no gradient, in one loop so that the likelihood compiles once.

A simulated likelihood's uniforms are part of the state and have their own update. The chain then
leaves the true posterior exactly invariant, however rough each estimate is (a pseudo-marginal
sampler). Given those uniforms the parameters are far freer than given the latents.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprobit._models.target import Noise, Target
from jaxprobit._numerics import ghk, random
from jaxprobit._samplers.base import select
from jaxprobit._samplers.frame import Frame, Position

_UNKNOWN = -1e20  # a log-likelihood that any real one beats


class Move(IntEnum):
    EVALUATE = 0  # stay put, after something else has moved the chain
    REFRESH = 1  # new uniforms, accepted or refused row by row
    JUMP = 2  # another component, at the same whitened place
    PROPOSE = 3  # an independent draw from the frame


class Walker(NamedTuple):
    """``fit`` is the log-likelihood there: row by row if it is simulated."""

    position: Position
    uniforms: Float[Array, "dimensions rows"] | None
    fit: Float[Array, "*rows"]

    @property
    def noise(self) -> Noise:
        return None if self.uniforms is None else ghk.lattice(self.uniforms)


def begin(key: PRNGKeyArray, target: Target, frame: Frame, start: Position | None) -> Walker:
    """A walker whose first move must be EVALUATE or REFRESH."""
    dtype, rows = frame.centre.dtype, target.rows.weights.shape[-1]
    if target.noise_dimensions is None:
        if start is None:
            start = frame.disperse_within(key, lambda *at: target.log_density(*at) > -50 - 4 * target.size)
        return Walker(start, None, jnp.full((), _UNKNOWN, dtype))
    start_key, noise_key = random.split(key)
    if start is None:
        start = frame.disperse_within(start_key, target.well_inside)
    return Walker(
        start,
        random.uniform(noise_key, (target.noise_dimensions, rows), dtype),
        jnp.full(rows, _UNKNOWN, dtype),
    )


def _fit(target: Target, walker: Walker) -> Array:
    if walker.uniforms is None:
        fit = target.log_likelihood(*walker.position)
    else:
        fit = target.row_terms(*walker.position, target.only_tile, walker.noise)
    return jnp.where(fit > _UNKNOWN, fit, _UNKNOWN)


def apply_moves(
    key: PRNGKeyArray, target: Target, frame: Frame, walker: Walker, moves: tuple[Move, ...]
) -> tuple[Walker, Bool[Array, ""]]:
    """The walker after each move in turn, and whether any PROPOSE was accepted. One REFRESH at most."""
    size, rows = target.size + 2, target.rows.weights.shape[-1]
    spare = 0 if walker.uniforms is None else walker.uniforms.size + rows
    u = random.uniform(key, (len(moves) * size + spare,), frame.centre.dtype)
    own, fresh = u[: len(moves) * size].reshape(-1, size), u[len(moves) * size :].reshape(-1, rows)
    proposals, log_proposals = jax.vmap(frame.propose)(own[:, 1:])

    def one(carry: tuple[Walker, Array], inputs: tuple[Any, ...]) -> tuple[tuple[Walker, Array], Array]:
        (now, log_prior), (move, log_u, proposal, log_proposal) = carry, inputs
        position = select(move == Move.PROPOSE, proposal, now.position)
        correction = frame.log_density(now.position) - log_proposal
        if Move.JUMP in moves:
            position = select(
                move == Move.JUMP, frame.place(proposal.component, frame.whiten(now.position)), position
            )
            jump = frame.log_scale(now.position.component) - frame.log_scale(proposal.component)
            correction = jnp.where(move == Move.JUMP, jump, correction)
        new = now._replace(position=position)
        if now.uniforms is not None:
            new = new._replace(uniforms=jnp.where(move == Move.REFRESH, fresh[1:], now.uniforms))
        new, new_prior = new._replace(fit=_fit(target, new)), target.log_prior(*position)
        gain = new.fit - now.fit
        total = gain if now.uniforms is None else gain @ target.rows.weights[0]
        accepted = (move < Move.JUMP) | (log_u < total + new_prior - log_prior + correction)
        by_row = (
            accepted
            if now.uniforms is None
            else jnp.where(move == Move.REFRESH, jnp.log(fresh[0]) < gain, accepted)
        )
        position, log_prior = select(accepted, (position, new_prior), (now.position, log_prior))
        return (Walker(position, *select(by_row, new[1:], now[1:])), log_prior), accepted & (
            move == Move.PROPOSE
        )

    inputs = np.array(moves, np.int32), jnp.log(own[:, 0]), proposals, log_proposals
    (walker, _), accepted = lax.scan(one, (walker, jnp.zeros((), u.dtype)), inputs)
    return walker, accepted.any()
