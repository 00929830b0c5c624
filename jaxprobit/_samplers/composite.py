"""``"auto"`` where independence proposals alone won't do: skewed, large or simulated posteriors.

An iteration is a parameter-expanded Gibbs sweep where the model has one, two independence
proposals, and a Hamiltonian trajectory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprobit._models.conditionals import Conditional, Context
from jaxprobit._models.errors import pick
from jaxprobit._models.target import Noise, Theta
from jaxprobit._numerics import random
from jaxprobit._numerics.pytree import pytree, static
from jaxprobit._samplers import gibbs
from jaxprobit._samplers.base import select
from jaxprobit._samplers.frame import Position
from jaxprobit._samplers.hamiltonian import Hamiltonian, Outcome, Tuning

_PROPOSALS = 2
_MOST_LEAPS = 256


class _Path(NamedTuple):
    leaps: Array
    theta: Theta
    momentum: Theta
    force: Theta
    first_energy: Array
    energy: Array  # at the last point inside the support
    exited: Array


@pytree
class Composite(Hamiltonian):
    roots: Float[Array, "components q q"] | None
    expanded_sweep: tuple[Conditional, ...] = static()

    def move(self, key: PRNGKeyArray, position: Position, noise: Noise, tuning: Tuning) -> Outcome:
        sweep_key, own_key = random.split(key)
        u = random.uniform(own_key, (_PROPOSALS + 1, self.target.size + 2), position.theta.dtype)
        if self.expanded_sweep:
            unmerged = jnp.all((self.target.rows.weights == 0) | (self.target.rows.weights == 1))
            position = lax.cond(unmerged, self._expand, lambda _, same: same, sweep_key, position)
        position, accepted = self._propose(u[1:], position, noise)
        position, acceptance, exited, moved = self._travel(u[0], position, noise, tuning)
        return Outcome(position, acceptance, exited, {"accepted": accepted | moved})

    def _expand(self, key: PRNGKeyArray, position: Position) -> Position:
        context = Context(self.target, self.roots, None)
        sweep = gibbs.run_sweep(key, gibbs.sweep_from(self.target, position), context, self.expanded_sweep)
        return gibbs.position_of(self.target, sweep)

    def _propose(
        self, u: Float[Array, "proposals d+2"], position: Position, noise: Noise
    ) -> tuple[Position, Array]:
        proposals, log_proposals = jax.vmap(self.frame.propose)(u[:, 1:])
        options = jax.tree.map(lambda now, new: jnp.concatenate([now[None], new]), position, proposals)
        log_weights = jax.vmap(lambda at: self.target.log_density(*at, noise))(options)
        log_weights -= jnp.concatenate([self.frame.log_density(position)[None], log_proposals])
        current = jnp.int32(0)
        for index in range(1, _PROPOSALS + 1):
            current = jnp.where(
                jnp.log(u[index - 1, 0]) < log_weights[index] - log_weights[current], index, current
            )
        return jax.tree.map(lambda option: option[current], options), current > 0

    def _travel(
        self, u: Array, position: Position, noise: Noise, tuning: Tuning
    ) -> tuple[Position, Array, Array, Array]:
        """Leapfrog steps in the frame's metric.

        Written out, rather than taken from BlackJAX, so that the gradient is compiled once and so
        that leaving the support shortens the trajectory instead of the step.
        """
        component, root = position.component, pick(self.frame.root, position.component)
        leaps = jnp.minimum(jnp.ceil(0.75 * tuning.duration / tuning.step_size), _MOST_LEAPS)
        size = jnp.minimum(tuning.duration / jnp.maximum(leaps, 1), tuning.step_size / 0.75) * (1 + u[0]) / 2

        def leap(path: _Path) -> _Path:
            # The first pass has length 0 and only finds the force and energy at the start.
            length = jnp.where(path.leaps == 0, 0, size)
            momentum = path.momentum + length / 2 * path.force
            theta = path.theta + length * (root @ momentum)
            value, gradient = self.target.value_and_grad(component, theta, noise)
            force = gradient @ root
            momentum += length / 2 * force
            energy = momentum @ momentum / 2 - value
            exited = ~jnp.isfinite(energy)
            first = jnp.where(path.leaps == 0, energy, path.first_energy)
            return _Path(
                path.leaps + 1, theta, momentum, force, first, jnp.where(exited, path.energy, energy), exited
            )

        zero, momentum = jnp.zeros_like(size), random.normal_from_uniform(u[2:])
        start = _Path(
            jnp.int32(0), position.theta, momentum, jnp.zeros_like(momentum), zero, zero, jnp.bool_(False)
        )
        path = lax.while_loop(lambda path: (path.leaps <= leaps) & (leaps > 0) & ~path.exited, leap, start)
        acceptance = jnp.nan_to_num(jnp.exp(jnp.minimum(path.first_energy - path.energy, 0)))
        moved = (u[1] < acceptance) & ~path.exited & (leaps > 0)
        return select(moved, Position(component, path.theta), position), acceptance, path.exited, moved

    def cost(self) -> float:
        leaps = min(float(np.max(self.tuning.duration / self.tuning.step_size)), _MOST_LEAPS)
        return (6 + 3 * leaps) * (self.evaluation_cost() + 500)
