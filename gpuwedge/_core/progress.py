"""Progress bars and notices on standard error."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_PATIENCE = 1.5  # seconds before work counts as long


def is_watched() -> bool:
    """Tell whether a person is likely to see standard error: a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@cache
def _bar_class() -> Any:
    from tqdm import tqdm

    # Left alone, tqdm starts a lasting thread and fixes multiprocessing's start method.
    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar


@contextmanager
def progress_bar(show: bool | None, title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that records work done. With ``show=None`` only long work gets a bar."""
    wanted = is_watched() if show is None else show
    due = time.monotonic() + (0 if show else _PATIENCE)
    bar: Any = None
    done = 0

    def advance(amount: int) -> None:
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(amount)
        elif wanted and time.monotonic() >= due:
            bar = _bar_class()(
                desc=title, total=total, initial=done, unit="", unit_scale=True, leave=bool(show)
            )

    try:
        advance(0)
        yield advance
    finally:
        if bar is not None:
            bar.close()
