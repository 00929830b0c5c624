"""Which sampler each dataset gets, tuned and ready to run."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Int

from jaxprobit._data import check_limit
from jaxprobit._engine import devices, stacks
from jaxprobit._engine.blocks import Block, plan_block
from jaxprobit._models import arrangement, coordinates
from jaxprobit._models.base import Problem
from jaxprobit._models.coordinates import Coordinates
from jaxprobit._models.target import Rows, Target
from jaxprobit._samplers import gibbs, importance, modes, pilot
from jaxprobit._samplers.base import TargetSampler
from jaxprobit._samplers.composite import Composite
from jaxprobit._samplers.frame import Frame, laplace
from jaxprobit._samplers.hamiltonian import Hamiltonian
from jaxprobit._samplers.independence import Independence
from jaxprobit._samplers.nuts import Nuts

PUBLISHED = ("albert-chib", "holmes-held", "obrien-dunson")
METHODS = ("auto", "nuts", *PUBLISHED)
# Iterations for each draw of the independence sampler, by the least efficiency that earns them.
_INDEPENDENCE_REPEATS = ((0.5, 1), (0.25, 4))
_WARMUP = {Independence: 32, Composite: 100, Nuts: 100, gibbs.Gibbs: 1000}


class Request(NamedTuple):
    method: str
    chains: int
    warmup: int | None
    dtype: DTypeLike
    single: bool


class Group(NamedTuple):
    """Datasets that share a kind of sampler and a schedule."""

    datasets: Int[np.ndarray, " some"]
    sampler: TargetSampler
    coordinates: Coordinates
    block: Block
    repeats: int
    warmup: int
    cases: bool
    tile: int | None

    def with_rows(self, rows: Any) -> "Group":
        target = dataclasses.replace(self.sampler.target, rows=rows)
        return self._replace(sampler=dataclasses.replace(self.sampler, target=target))

    def restored(self, problem: Problem) -> "Group":
        """A group stored without its rows, with them built again from its own datasets."""
        return self.with_rows(
            coordinates.arrange(problem, problem.rows(), self.coordinates, cases=self.cases, tile=self.tile)
        )


def is_simulated(problem: Problem) -> bool:
    return problem.likelihood.noise_dimensions(problem.error_link.errors()) is not None


def needs_cases(problem: Problem, method: str) -> bool:
    """Whether each counted case has random numbers of its own."""
    return method in PUBLISHED or is_simulated(problem)


def check_method(problem: Problem, method: str) -> None:
    allowed = ["auto", "nuts", *problem.sweeps()]
    if method not in allowed:
        reason = "doesn't apply to this model and link" if method in METHODS else "is unknown"
        raise ValueError(f"method={method!r} {reason}. Choose from {', '.join(map(repr, allowed))}.")
    weights = problem.data.weights
    if needs_cases(problem, method) and weights is not None:
        if (fractional := np.argwhere(weights != np.round(weights))).size:
            dataset, row = fractional[0]
            raise ValueError(
                f"This sampler draws a latent for each counted case, so weights must be whole numbers; row {row} "
                f"of dataset {dataset} has {weights[dataset, row]}. Binary and Ordinal take any weights with method='auto'."
            )
        check_limit("rows", int(problem.most_cases), "One row for each counted case")


def small_tile(problem: Problem) -> int:
    """Rows in a tile when many points share it: few, so that merged rows save time."""
    rows = problem.data.X.shape[1]
    return (128 if rows <= 4096 else 512) if devices.on_cpu() else 4096


def plan(problem: Problem, request: Request) -> Iterator[Group]:
    """Groups that cover every dataset whose mode could be found. Their posteriors must be proper."""
    cases = needs_cases(problem, request.method)
    tile = None if cases else small_tile(problem)
    rows, prior = problem.rows(), problem.linear_prior()
    space = stacks.spread(coordinates.whitening(problem, rows, prior), len(problem))
    target = coordinates.build_target(
        problem, coordinates.arrange(problem, rows, space, cases=cases, tile=tile), space, prior
    )
    frame, height = laplace(target, coordinates.first_guess(problem, target), request.single)
    remaining = np.flatnonzero(np.isfinite(height))
    target, frame = stacks.take((dataclasses.replace(target, baseline=height), frame), remaining)  # type: ignore[arg-type]

    def groups(sampler: TargetSampler, repeats: np.ndarray) -> Iterator[Group]:
        block = plan_block(sampler, request.chains, request.single)
        for count in np.unique(repeats[repeats > 0]).tolist():
            own = np.flatnonzero(repeats == count)
            chosen, warmup = stacks.take(sampler, own), _warmup(type(sampler), request) * count
            if hasattr(chosen, "warmup"):
                chosen = dataclasses.replace(chosen, warmup=np.full(len(own), warmup))  # type: ignore[call-arg]
            yield Group(
                remaining[own], chosen, stacks.take(space, remaining[own]), block, count, warmup, cases, tile
            )

    if len(remaining) and request.method == "auto" and not cases:
        frame, efficiency = importance.fit_proposal(
            Independence(target, frame), request.single, request.dtype
        )
        repeats = np.select(
            *zip(*((efficiency >= least, count) for least, count in _INDEPENDENCE_REPEATS), strict=True)
        )
        yield from groups(Independence(target, frame), repeats)
        remaining, (target, frame) = remaining[repeats == 0], stacks.take((target, frame), repeats == 0)
    if not len(remaining):
        return
    if request.method in PUBLISHED:
        constants = _sweep_constants(target, frame, request)
        steps = problem.sweeps()[request.method]
        yield from groups(
            gibbs.Gibbs(target, frame, *constants, np.zeros(len(remaining), int), steps),
            np.ones(len(remaining), int),
        )
        return
    if not cases:
        tile = devices.block_elements() // 16  # few points share a tile here, so it is long
        own = problem.select(remaining)
        target = _with_rows(
            target,
            coordinates.arrange(own, own.rows(), stacks.take(space, remaining), cases=False, tile=tile),
        )
    sampler = _hamiltonian(problem, target, frame, request)
    yield from groups(
        *pilot.adapt(sampler, plan_block(sampler, request.chains, request.single), request.dtype)
    )


def _warmup(kind: type, request: Request) -> int:
    return _WARMUP[kind] if request.warmup is None else request.warmup


def _with_rows(target: Target, rows: Rows) -> Target:
    return dataclasses.replace(target, rows=rows, tiles=arrangement.tiles_in_use(rows))  # type: ignore[arg-type]


def _sweep_constants(target: Target, frame: Frame, request: Request) -> tuple[Any, Any]:
    width = modes.block_width(request.single, target.rows.design[0].size)
    return stacks.map_blocks(gibbs.precompute, target, frame.centre[:, 0], width=width)


def _hamiltonian(problem: Problem, target: Target, frame: Frame, request: Request) -> Hamiltonian:
    count = stacks.length(target)
    shared: Any = target, frame, pilot.first_tuning(count, target.size), np.zeros(count, int)
    if request.method == "nuts":
        return Nuts(*shared)
    sweep = problem.expanded_sweep() if target.rows.weights.shape[1] == 1 else ()
    return Composite(*shared, _sweep_constants(target, frame, request)[0] if sweep else None, sweep)
