"""The one warning that a call gives when a status is not "ok"."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

import numpy as np

from jaxprobit._results.result import Result

_PACKAGE = Path(__file__).parents[1]
_silent = ContextVar("silent", default=False)


class FitWarning(UserWarning):
    """A fit finished, but some or all of it should not be trusted."""


@contextmanager
def silenced() -> Iterator[None]:
    """Drop this thread's fit warnings; ``warnings.catch_warnings`` would affect every thread."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(message: str) -> None:
    """Warn from the first line outside this package."""
    if _silent.get():
        return
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, FitWarning, stacklevel=depth)


def first_few(items: Sequence[object], limit: int = 8) -> str:
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def complaints(result: Result) -> list[str]:
    """What went wrong and what to do, for each status but "ok"."""
    found = []
    for status in sorted(set(result._status) - {"ok"}):
        datasets = np.flatnonzero(result._status == status)
        where = f" in {len(datasets):,} of {len(result._status):,} datasets ({first_few(datasets.tolist())})"
        found.append(f"Status {status!r}{'' if result._single else where}: {result._explain(status)}")
    return found


def warn_about(result: Result) -> None:
    if found := complaints(result):
        warn(" ".join(found))
