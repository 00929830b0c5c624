"""``sample``: data in, engine run, posterior out."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxprobit._data import Batch, Data, as_batch
from jaxprobit._engine import devices, stacks
from jaxprobit._engine.chains import MAX_ITERATIONS, Schedule, run_chains
from jaxprobit._engine.keys import chain_keys, resolve_seed
from jaxprobit._engine.memory import require_memory
from jaxprobit._engine.progress import progress_bar
from jaxprobit._engine.threads import parallel_map
from jaxprobit._models import coordinates, stated
from jaxprobit._models.base import Model, Problem, check_model
from jaxprobit._models.layout import Parameters
from jaxprobit._models.propriety import impropriety
from jaxprobit._results import Posterior, assess, warn_about
from jaxprobit._results.status import warn
from jaxprobit._samplers import plan
from jaxprobit._samplers.frame import Position
from jaxprobit._samplers.plan import Group, Request

# Beyond this many cases a merged row's float32 rounding, times its weight, would slow the chain.
_MOST_FLOAT32_CASES = 1e7


@dataclass(frozen=True)
class Settings:
    """The options of ``sample``, checked."""

    seed: int = 0
    chains: int = 4
    draws: int = 1000
    warmup: int | None = None
    thin: int = 1
    method: str = "auto"
    dtype: Any = "float32"

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("draws", 1), ("thin", 1), ("warmup", 0)):
            value = getattr(self, name)
            if name != "warmup" or value is not None:
                object.__setattr__(self, name, whole_number(value, name, least))
        if self.method not in plan.METHODS:
            raise ValueError(
                f"method={self.method!r} is unknown. Choose from {', '.join(map(repr, plan.METHODS))}."
            )
        if self.dtype is None or not any(
            self.dtype in (name, np.dtype(name)) for name in ("float32", "float64")
        ):
            raise ValueError(f"dtype must be 'float32' or 'float64'; got {self.dtype!r}.")
        object.__setattr__(self, "dtype", np.dtype(self.dtype).name)
        if 8 * (self.draws * self.thin + (self.warmup or 0)) > MAX_ITERATIONS:
            raise ValueError(
                f"A chain may run {MAX_ITERATIONS // 8:,} iterations at most. Use more chains instead."
            )


def whole_number(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def sample(
    model: Model,
    data: Data | Batch,
    *,
    seed: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int = 1,
    method: str = "auto",
    dtype: Any = "float32",
    init: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior of one dataset, or of every dataset in a batch.

    Args:
        seed: The same seed and arguments give the same draws. ``None`` picks one, kept as ``.seed``.
        chains, draws: Each chain keeps ``draws`` draws, one in every ``thin``.
        warmup: Draws to discard first. The default suits the sampler.
        method: ``"auto"``, the fastest exact sampler; ``"nuts"``; or a published algorithm,
            ``"albert-chib"``, ``"holmes-held"`` or ``"obrien-dunson"``.
        dtype: The chains' arithmetic. Set-up and the stored draws are float64 either way.
        init: Starting values by name: one value, one for each chain, or one for each chain and
            dataset. Parameters left out start at the mode. By default chains start dispersed.
        progress: Whether to show a bar; by default only once a run proves long.

    Raises:
        ValueError: For bad input, and for a single dataset whose posterior is improper.
    """
    settings = Settings(resolve_seed(seed), chains, draws, warmup, thin, method, dtype)
    problem = check_model(model)._bind(as_batch(data))
    post = _Run(problem, settings, isinstance(data, Data), 0, progress).start(init)
    for caution in problem.cautions:
        warn(caution)
    warn_about(post)
    return post


def sample_batch(model: Model, batch: Batch, *, seed: int, first: int = 0, **options: Any) -> Posterior:
    """``sample`` without its warnings, for datasets numbered from ``first``."""
    init, _ = options.pop("init", None), options.pop("progress", None)
    return _Run(check_model(model)._bind(batch), Settings(seed, **options), False, first, False).start(init)


class _Paused(NamedTuple):
    """A group, without its rows, and where its chains stopped."""

    group: Group
    states: Any
    iteration: int


@dataclass(frozen=True)
class _Run:
    problem: Problem
    settings: Settings
    single: bool
    first: int
    progress: bool | None

    @property
    def dtype(self) -> str:
        return "float64" if self.problem.most_cases > _MOST_FLOAT32_CASES else self.settings.dtype

    def start(self, init: Mapping[str, Any] | None) -> Posterior:
        problem, settings = self.problem, self.settings
        plan.check_method(problem, settings.method)
        given = {} if init is None else stated.check_names(problem, init, "init")
        starts = {
            name: stated.spread(problem, name, value, (settings.chains, len(problem)))
            for name, value in given.items()
        }
        store, improper = _Store(self), np.zeros(len(problem), bool)
        request = Request(settings.method, settings.chains, settings.warmup, self.dtype, self.single)

        def run_part(part: np.ndarray) -> list[_Paused]:
            reasons = impropriety(problem.select(part))
            if self.single and reasons[0]:
                raise ValueError(reasons[0])
            improper[part] = [reason is not None for reason in reasons]
            proper = part[~improper[part]]
            advance((len(part) - len(proper)) * settings.chains)
            paused = []
            for group in plan.plan(problem.select(proper), request) if len(proper) else ():
                group = group._replace(datasets=proper[group.datasets])
                schedule = Schedule(0, group.warmup, settings.draws, settings.thin * group.repeats)
                positions = None if init is None else self._positions(group, starts)
                paused.append(self._advance(group, schedule, store.sink(group, 0), advance, starts=positions))
            return paused

        with progress_bar(len(problem) * settings.chains, self.progress, "sampling") as advance:
            parts = parallel_map(run_part, problem.parts(self._rows), devices.worker_count())
        return self._finish(store, [paused for part in parts for paused in part], improper)

    @property
    def _rows(self) -> float:
        rows = self.problem.data.X.shape[1]
        return (
            max(rows, self.problem.most_cases)
            if plan.needs_cases(self.problem, self.settings.method)
            else rows
        )

    def _positions(self, group: Group, starts: Parameters) -> Position:
        frame, count = group.sampler.frame, len(group.datasets)
        likeliest = np.repeat(frame.log_share.argmax(axis=1)[:, None], self.settings.chains, axis=1)
        params = coordinates.publish(
            self.problem, group.coordinates, likeliest, frame.centre[np.arange(count)[:, None], likeliest]
        )
        if "theta" not in starts and any(name in starts for name in ("cov", "corr")):
            params.pop("theta", None)
        params |= {name: values[:, group.datasets].swapaxes(0, 1) for name, values in starts.items()}
        return Position(*stated.locate(self.problem, group.coordinates, params))  # type: ignore[arg-type]

    def _advance(
        self, group: Group, schedule: Schedule, sink: Any, progress: Callable[[float], None], **where: Any
    ) -> _Paused:
        keys = chain_keys(self.settings.seed, self.first + group.datasets, self.settings.chains)
        states = run_chains(
            group.sampler,
            keys,
            schedule,
            sink,
            block=group.block,
            dtype=self.dtype,
            progress=progress,
            **where,
        )
        return _Paused(group.with_rows(None), states, schedule.end)

    def _finish(self, store: "_Store", paused: list[_Paused], improper: np.ndarray) -> Posterior:
        store.blank_all_but([each.group.datasets for each in paused])
        statistics = dict(store.statistics)
        log_weights = statistics.pop("log_weight", None)
        status = np.where(improper, "improper", assess(self.problem.layout, store.draws, log_weights)).astype(
            object
        )
        warmup = max((each.group.warmup // each.group.repeats for each in paused), default=0)
        return Posterior(
            self.problem,
            store.draws,
            status=status,
            statistics=statistics,
            log_weights=log_weights,
            single=self.single,
            settings=asdict(self.settings) | {"warmup": warmup, "dtype": self.dtype},
            resume=_Resumption(self, store, paused, improper),
        )

    def resume(self, old: "_Store", paused: list[_Paused], improper: np.ndarray, draws: int) -> Posterior:
        run = replace(self, settings=replace(self.settings, draws=self.settings.draws + draws))
        store = _Store(run, old)

        def run_group(stop: _Paused) -> _Paused:
            group = stop.group.restored(self.problem.select(stop.group.datasets))
            schedule = Schedule(stop.iteration, 0, draws, self.settings.thin * group.repeats)
            return self._advance(
                group, schedule, store.sink(group, self.settings.draws), advance, states=stop.states
            )

        with progress_bar((~improper).sum() * self.settings.chains, self.progress, "sampling") as advance:
            return run._finish(store, parallel_map(run_group, paused, devices.worker_count()), improper)


class _Resumption(NamedTuple):
    run: _Run
    store: "_Store"
    paused: list[_Paused]
    improper: np.ndarray

    def __call__(self, draws: int) -> Posterior:
        return self.run.resume(self.store, self.paused, self.improper, draws)


class _Store:
    """The arrays of a result, filled in as blocks finish."""

    def __init__(self, run: _Run, earlier: "_Store | None" = None) -> None:
        self.problem, layout = run.problem, run.problem.layout
        self.leading = run.settings.chains, run.settings.draws, len(run.problem)
        values = sum(math.prod(layout.shape(name)) for name in layout.dims) + 1
        require_memory(
            8 * values * math.prod(self.leading),
            "The draws",
            "Keep fewer draws or chains, or use study() for many datasets.",
        )
        self.draws = {name: np.empty(self.leading + layout.shape(name)) for name in layout.dims}
        self.statistics: dict[str, np.ndarray] = {}
        if earlier is not None:
            self.statistics = {
                name: np.zeros(self.leading, old.dtype) for name, old in earlier.statistics.items()
            }
            for name, old in (earlier.draws | earlier.statistics).items():
                (self.draws | self.statistics)[name][:, : old.shape[1]] = old

    def sink(self, group: Group, kept: int) -> Callable[..., None]:
        for name, kind in group.sampler.statistics().items():
            if name not in self.statistics:
                self.statistics.setdefault(name, np.zeros(self.leading, kind))

        def receive(
            datasets: slice, chains: slice, draws: slice, position: Position, statistics: Parameters
        ) -> None:
            shape = position.theta.shape
            theta = position.theta.astype(float).reshape(shape[0], -1, shape[3])
            params = coordinates.publish(
                self.problem,
                stacks.take(group.coordinates, datasets),
                position.component.reshape(shape[0], -1),
                theta,
            )
            where = (
                chains,
                slice(kept + draws.start, kept + draws.stop),
                stacks.as_slice(group.datasets[datasets]),
            )
            for name, values in params.items():
                self.draws[name][where] = np.moveaxis(values.reshape(shape[:3] + values.shape[2:]), 0, 2)
            for name, values in statistics.items():
                self.statistics[name][where] = np.moveaxis(values, 0, 2)

        return receive

    def blank_all_but(self, sampled: list[np.ndarray]) -> None:
        unsampled = np.setdiff1d(np.arange(self.leading[2]), np.concatenate([np.zeros(0, int), *sampled]))
        for values in self.draws.values():
            values[:, :, unsampled] = np.nan
