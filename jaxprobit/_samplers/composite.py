"""``"auto"`` where independence proposals alone won't do: skewed, large or simulated posteriors.

An iteration is a Hamiltonian trajectory, after two independence proposals and a parameter-expanded
Gibbs sweep where those apply.
"""

from typing import NamedTuple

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

    @property
    def proposals(self) -> int:
        # Given a simulated likelihood's uniforms, too few are accepted to repay their cost.
        return 2 if self.target.noise_dimensions is None else 0

    def move(self, key: PRNGKeyArray, position: Position, noise: Noise, tuning: Tuning) -> Outcome:
        if self.expanded_sweep:
            key, sweep_key = random.split(key)
            unmerged = jnp.all((self.target.rows.weights == 0) | (self.target.rows.weights == 1))
            position = lax.cond(unmerged, self._expand, lambda _, same: same, sweep_key, position)
        return self._travel(key, position, noise, tuning)

    def _expand(self, key: PRNGKeyArray, position: Position) -> Position:
        context = Context(self.target, self.roots, None)
        sweep = gibbs.run_sweep(key, gibbs.sweep_from(self.target, position), context, self.expanded_sweep)
        return gibbs.position_of(self.target, sweep)

    def _travel(self, key: PRNGKeyArray, position: Position, noise: Noise, tuning: Tuning) -> Outcome:
        """Leapfrog steps in the frame's metric.

        Written out, rather than taken from BlackJAX, so that the gradient is compiled once and so
        that leaving the support shortens the trajectory instead of the step.
        """
        component, root = position.component, pick(self.frame.root, position.component)
        u = random.uniform(key, (self.target.size + 2,), root.dtype)
        leaps = jnp.minimum(jnp.ceil(0.75 * tuning.duration / tuning.step_size), _MOST_LEAPS)
        size = jnp.minimum(tuning.duration / leaps, tuning.step_size / 0.75) * (1 + u[0]) / 2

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
        path = lax.while_loop(lambda path: (path.leaps <= leaps) & ~path.exited, leap, start)
        acceptance = jnp.nan_to_num(jnp.exp(jnp.minimum(path.first_energy - path.energy, 0)))
        moved = (u[1] < acceptance) & ~path.exited
        position = select(moved, Position(component, path.theta), position)
        return Outcome(position, acceptance, path.exited, {"accepted": moved})

    def cost(self) -> float:
        leaps = min(float(np.max(self.tuning.duration / self.tuning.step_size)), _MOST_LEAPS)
        return (6 + 3 * leaps) * (self.evaluation_cost() + 500)
