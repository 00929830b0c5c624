"""A progress bar that any thread may advance."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_PATIENCE_SECONDS = 3.0


@contextlib.contextmanager
def progress_bar(total: float, enabled: bool | None, description: str) -> Iterator[Callable[[float], None]]:
    """Yield ``advance(count)``. With ``enabled=None`` the bar appears only once a run proves long."""
    lock, started = threading.Lock(), None
    done = 0.0
    bar: Any = None

    def advance(count: float) -> None:
        nonlocal bar, done, started
        with lock:
            if started is None and count:
                started = time.monotonic()  # only now, so that compiling doesn't count as a long run
            done += count
            if bar is None and (enabled or (started and time.monotonic() - started > _PATIENCE_SECONDS)):
                bar = _open(total, min(done, total), description, forced=bool(enabled))
            elif bar is not None:
                bar.update(min(done, total) - bar.n)

    try:
        yield advance if enabled is None or enabled else lambda count: None
    finally:
        if bar is not None:
            bar.close()


def _open(total: float, done: float, description: str, forced: bool) -> Any:
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(total=total, initial=done, desc=description, bar_format=layout, leave=forced, mininterval=0.5)
