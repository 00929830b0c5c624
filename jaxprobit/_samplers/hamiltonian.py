"""What the two gradient samplers share: their state, the moves around the gradient move, and its tuning.

A simulated likelihood's uniforms are part of the state and have their own Metropolis update. The
chain then leaves the true posterior exactly invariant, however rough each estimate is (Andrieu and
Roberts, 2009). Given those uniforms the parameters are far freer than given the latents.
"""

import dataclasses
from abc import abstractmethod
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprobit._engine.sampler import Statistics
from jaxprobit._models.target import Noise
from jaxprobit._numerics import random
from jaxprobit._numerics.pytree import pytree
from jaxprobit._samplers.base import TargetSampler, adaptation_gain, select
from jaxprobit._samplers.frame import Position

LONGEST = 2.2  # a trajectory's duration; a quarter period of a whitened normal is 1.57
_TARGET_ACCEPTANCE = 0.8
_TARGET_EXITS = 0.25


class Tuning(NamedTuple):
    step_size: Float[Array, ""]
    duration: Float[Array, ""]  # 0 turns the gradient move off


class State(NamedTuple):
    position: Position
    uniforms: Float[Array, "dimensions rows"] | None
    tuning: Tuning
    iteration: Int[Array, ""]


class Outcome(NamedTuple):
    position: Position
    acceptance: Float[Array, ""]  # of the trajectory, as far as it stayed in the support
    exited: Array
    statistics: Statistics


def mirrored(uniforms: Float[Array, "dimensions rows"] | None) -> Noise:
    """Antithetic pairs, which cancel most of an estimate's noise."""
    if uniforms is None:
        return None
    return jnp.stack(
        [uniforms, jnp.minimum(1 - uniforms, 1 - float(jnp.finfo(uniforms.dtype).epsneg))], axis=1
    )


@pytree
class Hamiltonian(TargetSampler):
    """Each chain tunes itself during warm-up, to recover from its start; all then use ``tuning``."""

    tuning: Tuning
    warmup: Int[Array, ""]

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @abstractmethod
    def move(self, key: PRNGKeyArray, position: Position, noise: Noise, tuning: Tuning) -> Outcome: ...

    def _draw_uniforms(self, key: PRNGKeyArray, spare: int = 0) -> Array | None:
        if self.target.noise_dimensions is None:
            return None
        shape = self.target.noise_dimensions + spare, self.target.rows.weights.shape[-1]
        return random.uniform(key, shape, self.frame.centre.dtype)

    def init(self, key: PRNGKeyArray, start: Position | None = None) -> State:
        start_key, noise_key = random.split(key)
        uniforms = self._draw_uniforms(noise_key)
        if start is None:
            # The rows' noise would swamp a comparison with the mode, so then only the support is checked.
            check = self.target.log_density if uniforms is None else self.target.log_prior
            start = self.frame.disperse_within(
                start_key, check, -50.0 - 4 * self.target.size if uniforms is None else -jnp.inf
            )
        return State(start, uniforms, self.tuning, jnp.int32(0))

    def _refresh(self, key: PRNGKeyArray, position: Position, uniforms: Array) -> Array:
        """Propose new uniforms for every row, and accept or refuse each row's on its own."""
        drawn = self._draw_uniforms(key, 1)
        assert drawn is not None
        rows, noises = self.target.only_tile, jnp.stack([mirrored(uniforms), mirrored(drawn[1:])])  # type: ignore[list-item]
        old, new = jax.vmap(lambda noise: self.target.row_terms(*position, rows, noise))(noises)
        return jnp.where(jnp.log(drawn[0]) < new - old, drawn[1:], uniforms)

    def _jump(self, key: PRNGKeyArray, position: Position, noise: Noise) -> Position:
        """Propose another component at the same whitened place."""
        u = random.uniform(key, (2,), position.theta.dtype)
        other = self.frame.place(self.frame.choose(u[0]), self.frame.whiten(position))
        both = jax.tree.map(lambda *pair: jnp.stack(pair), position, other)
        old, new = jax.vmap(
            lambda at: self.target.log_density(*at, noise) - self.frame.log_scale(at.component)
        )(both)
        return select(jnp.log(u[1]) < new - old, other, position)

    def step(self, prepared: PRNGKeyArray, state: State) -> tuple[State, Statistics]:
        refresh_key, jump_key, move_key = random.split(prepared, 3)
        position, uniforms = state.position, state.uniforms
        if uniforms is not None:
            uniforms = self._refresh(refresh_key, position, uniforms)
        if self.target.components > 1:
            position = self._jump(jump_key, position, mirrored(uniforms))
        tuning = select(state.iteration < self.warmup, state.tuning, self.tuning)
        outcome = self.move(move_key, position, mirrored(uniforms), tuning)
        gain = adaptation_gain(state.iteration, self.warmup, position.theta.dtype) * (tuning.duration > 0)
        tuning = Tuning(
            jnp.minimum(tuning.step_size * jnp.exp(gain * (outcome.acceptance - _TARGET_ACCEPTANCE)), 1.5),
            jnp.minimum(tuning.duration * jnp.exp(gain * (_TARGET_EXITS - outcome.exited)), LONGEST),
        )
        return State(outcome.position, uniforms, tuning, state.iteration + 1), outcome.statistics

    def elements(self) -> int:
        return super().elements() * (1 if self.target.noise_dimensions is None else 2)
