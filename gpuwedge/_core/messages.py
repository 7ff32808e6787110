"""What users are told: warnings, names in messages, hints on extras, and progress bars."""

import importlib
import os
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
ALPHA = 0.05
"""The level at which results are put into words."""

_LONG = 30  # seconds


class InputWarning(UserWarning):
    """The data may be misread: a column taken for a feature, or labels put on the wrong rows.

    Examples
    --------
    >>> import warnings, gpuwedge as gw
    >>> with warnings.catch_warnings(action="error", category=gw.InputWarning):
    ...     result = gw.two_sample_test(range(20), range(10, 40))
    """


class DesignWarning(UserWarning):
    """The p-value may not mean what it seems to, as where too few labels can move.

    Examples
    --------
    >>> import warnings, gpuwedge as gw
    >>> with warnings.catch_warnings(action="error", category=gw.DesignWarning):
    ...     result = gw.two_sample_test(range(20), range(10, 40))
    """


class PerformanceWarning(UserWarning):
    """The run is slower than it could be. Its result is the same.

    Examples
    --------
    >>> import warnings, gpuwedge as gw
    >>> with warnings.catch_warnings(action="ignore", category=gw.PerformanceWarning):
    ...     result = gw.two_sample_test(range(20), range(10, 40))
    """


for _public in (InputWarning, DesignWarning, PerformanceWarning):
    _public.__module__ = "gpuwedge"

EXTRAS = {
    "brains": "nilearn",
    "cells": "anndata h5py",
    "cuda12": '"cupy-cuda12x[ctk]"',
    "cuda13": '"cupy-cuda13x[ctk]"',
    "dask": '"dask[array]" distributed',
    "formula": "formulaic",
    "io": "imagecodecs nibabel openpyxl pillow pyarrow tifffile",
    "mdp": "rustworkx",
    "plot": "matplotlib",
    "tfce": "tfce",
}
"""The packages of each extra in pyproject.toml, as a shell takes them."""

_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings about the data and the design, rather than issue them."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[UserWarning]) -> None:
    """Issue a warning from the first frame outside the package."""
    if (held := _held.get()) is not None and category is not PerformanceWarning:
        held.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


def warn_of_time(work: str, seconds: float, advice: str) -> None:
    """Say beforehand that a step is slow for a reason that users may not expect."""
    if seconds >= _LONG:
        time = f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
        warn(f"{work} will take roughly {time} on one CPU core. {advice}", PerformanceWarning)


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote the first few values for a message."""
    items = list(values)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + more


def counted(number: int, noun: str) -> str:
    """Write a number with its noun."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def tells_of_left_out_rows(note: str) -> bool:
    """Tell the notes that a paragraph of methods must repeat."""
    return bool(re.match(r"Left out ([\d,]+ (\w+ )?rows?\b|.*, with only one )|Kept .* rows", note))


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey and an SVG file cannot hold."""
    return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in text)


def short_names(names: Iterable[object], width: int) -> list[str]:
    """Cut long names for a table or a legend, so that different ones stay different."""
    texts = [printable(str(name)) for name in names]
    for head in (0, width // 2, width - 1):
        tail = width - 1 - head
        cut = [a if len(a) <= width else f"{a[:head]}…{a[len(a) - tail :]}" for a in texts]
        if len(set(cut)) == len(set(texts)):
            return cut
    return [
        a if a == whole else f"{a} ({at})"
        for at, (a, whole) in enumerate(zip(cut, texts, strict=True), 1)
    ]


def install_command(extra: str) -> str:
    """Return the command that installs an extra's packages.

    It does not name gpuwedge, which pip would look for on PyPI unless it is installed already.
    """
    return f"pip install {EXTRAS[extra]}"


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which did not import ({error}). "
            f"Install it with: {install_command(extra)}"
        ) from error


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
