"""What a result records of the call that made it."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from gpuwedge._results.comparison import Comparison
from gpuwedge._results.screen import ScreenResult
from gpuwedge._results.terms import Terms

_LONGEST_LITERAL = 12

Arguments = ParamSpec("Arguments")
Finished = TypeVar("Finished", Comparison, Terms, ScreenResult)


def _is_literal(value: object) -> bool:
    if isinstance(value, list | tuple):
        return len(value) <= _LONGEST_LITERAL and all(map(_is_literal, value))
    return type(value) in (str, bool, int, float, type(None))


def _written(function: Callable[..., Any], given: Mapping[str, Any]) -> str:
    """Write a call without its defaults. An array or the like stands as its parameter's name."""
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        value = given.get(name, parameter.default)
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if isinstance(value, np.generic):
            value = value.item()
        text = repr(value) if _is_literal(value) and name != "data" else name
        if text != repr(parameter.default):
            words.append(f"{name}={text}" if parameter.kind is parameter.KEYWORD_ONLY else text)
    return f"gpuwedge.{function.__name__}({', '.join(words)})"


def recorded(function: Callable[Arguments, Finished]) -> Callable[Arguments, Finished]:
    """Let a function's result hold the call that gives it again."""

    @wraps(function)
    def recording(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Finished:
        result = function(*args, **kwargs)
        given = inspect.signature(function).bind(*args, **kwargs).arguments
        return replace(result, _command=_written(function, {**given, "rng": result.seed}))

    return recording


def with_reading(result: Finished, samples: Mapping[Any, Any]) -> Finished:
    """Add what was assumed in reading any files."""
    files = (sample for sample in samples.values() if hasattr(sample, "_observations"))
    return replace(result, reading=tuple(note for file in files for note in file.notes))
