"""L-BFGS ascent, with the function left to the caller so that it is compiled only once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = Float[Array, " d"]


class State(NamedTuple):
    position: Vector
    value: Float[Array, ""]
    gradient: Vector
    step: Vector
    memory: Any


def _preconditioner() -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=20)


def init(position: Vector) -> State:
    zero = jnp.zeros_like(position)
    return State(
        position, jnp.asarray(-jnp.inf, position.dtype), zero, zero, _preconditioner().init(position)
    )


def update(state: State, value: Float[Array, ""], gradient: Vector) -> State:
    """Given the function at ``position + step``: take that step and plan the next, or shorten it."""
    trial = state.position + state.step
    descent, memory = _preconditioner().update(-gradient, state.memory, trial)
    # Without a Wolfe search the memory can lose definiteness; it then starts afresh.
    climbs = -descent @ gradient > 0
    fresh = _preconditioner().update(-gradient, init(trial).memory, trial)
    descent, memory = jax.tree.map(lambda a, b: jnp.where(climbs, a, b), (descent, memory), fresh)
    planned = -descent / jnp.maximum(1, jnp.abs(descent).max() / 2)
    enough = state.value + 1e-4 * state.gradient @ state.step - 1e-13 * jnp.abs(state.value)
    better = (value >= enough) & jnp.isfinite(value + planned.sum())
    taken, refused = State(trial, value, gradient, planned, memory), state._replace(step=state.step / 3)
    return jax.tree.map(lambda a, b: jnp.where(better, a, b), taken, refused)
