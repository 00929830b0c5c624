"""What the two gradient samplers share: their state, the moves around the gradient move, and its tuning."""

from abc import abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprobit._engine.sampler import Statistics
from jaxprobit._models.target import Noise
from jaxprobit._numerics import random
from jaxprobit._numerics.pytree import pytree
from jaxprobit._samplers import moves
from jaxprobit._samplers.base import TargetSampler, adaptation_gain, select
from jaxprobit._samplers.frame import Position
from jaxprobit._samplers.moves import Move, Walker

LONGEST = 3.0  # trajectories last from half of this to all of it; a whitened normal turns in 3.14
_TARGET_ACCEPTANCE = 0.87
_TARGET_EXITS = 0.25


class Tuning(NamedTuple):
    step_size: Float[Array, ""]
    duration: Float[Array, ""]


class State(NamedTuple):
    walker: Walker
    tuning: Tuning
    iteration: Int[Array, ""]


class Outcome(NamedTuple):
    position: Position
    acceptance: Float[Array, ""]  # of the trajectory, as far as it stayed in the support
    exited: Array
    statistics: Statistics


@pytree
class Hamiltonian(TargetSampler):
    """Each chain tunes itself during warm-up, to recover from its start; all then use ``tuning``."""

    tuning: Tuning
    warmup: Int[Array, ""]

    @property
    def proposals(self) -> int:
        """How many independence proposals come before the gradient move."""
        return 0

    @abstractmethod
    def move(self, key: PRNGKeyArray, position: Position, noise: Noise, tuning: Tuning) -> Outcome: ...

    def init(self, key: PRNGKeyArray, start: Position | None = None) -> State:
        return State(moves.begin(key, self.target, self.frame, start), self.tuning, jnp.int32(0))

    def step(self, prepared: PRNGKeyArray, state: State) -> tuple[State, Statistics]:
        first_key, second_key = random.split(prepared)
        walker = state.walker
        refresh, jump = (
            (Move.REFRESH,) * (walker.uniforms is not None),
            (Move.JUMP,) * (self.target.components > 1),
        )
        if sequence := (*refresh, *jump, *(Move.PROPOSE,) * self.proposals):
            walker, _ = moves.apply_moves(
                first_key, self.target, self.frame, walker, (Move.EVALUATE, *sequence)
            )
        tuning = select(state.iteration < self.warmup, state.tuning, self.tuning)
        outcome = self.move(second_key, walker.position, walker.noise, tuning)
        gain = adaptation_gain(state.iteration, self.warmup, outcome.acceptance.dtype)
        tuning = Tuning(
            jnp.minimum(tuning.step_size * jnp.exp(gain * (outcome.acceptance - _TARGET_ACCEPTANCE)), 1.5),
            jnp.minimum(
                tuning.duration * jnp.exp(gain * (_TARGET_EXITS - outcome.exited.astype(gain.dtype))), LONGEST
            ),
        )
        return State(
            walker._replace(position=outcome.position), tuning, state.iteration + 1
        ), outcome.statistics

    def position(self, state: State) -> Position:
        return state.walker.position
