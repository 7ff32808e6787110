"""Progress bars and notices on standard error."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

_PATIENCE = 1.5  # seconds before work counts as long
_VERY_LONG = 120  # seconds from which the user is told what to expect
_advice: ContextVar[str | None] = ContextVar("advice on long work", default=None)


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
def advising(text: str) -> Iterator[None]:
    """Have the first step that will take minutes say how many, and then give this advice."""
    token = _advice.set(text)
    try:
        yield
    finally:
        _advice.reset(token)


def _forecast(title: str, seconds: float) -> None:
    span = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
    notice = f"gpuwedge: the {title} will take about {span}. {_advice.get()}"
    _bar_class().write(notice, file=sys.stderr)
    _advice.set(None)


@contextmanager
def progress_bar(show: bool | None, title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that records work done. With ``show=None`` only long work gets a bar."""
    wanted = is_watched() if show is None else show
    due = time.monotonic() + (0 if show else _PATIENCE)
    bar: Any = None
    done = 0
    first: tuple[float, int] | None = None  # the rate is measured from here, after any compiling

    def advance(amount: int) -> None:
        nonlocal bar, done, first
        done += amount
        if wanted and amount and _advice.get():
            first = first or (time.monotonic(), done)
            spent, since = time.monotonic() - first[0], done - first[1]
            if since and spent >= _PATIENCE and spent * total / since >= _VERY_LONG:
                _forecast(title, spent * total / since)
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
