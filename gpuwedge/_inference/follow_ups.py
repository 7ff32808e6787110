"""The tests that follow a whole study's: of its pairs of groups, or within its subsets."""

from collections.abc import Callable, Iterable
from itertools import combinations
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._core.messages import (
    ALPHA,
    DesignWarning,
    counted,
    holding_warnings,
    listing,
    progress_bar,
    warn,
)
from gpuwedge._inputs.labels import Samples

Result = TypeVar("Result")
_MOST_EXPLAINED = 5  # follow-ups that could not be tested


def check_pairs(
    pairs: Any, names: tuple[Any, ...], left_out: Iterable[Any]
) -> list[tuple[Any, Any]]:
    """Return the pairs of groups that `compare` was asked for."""
    pairs = _flag_as_choice(pairs, names)
    if pairs is None:
        return []
    if not isinstance(pairs, list | tuple | set | np.ndarray):
        if pairs in names:
            return [(name, pairs) for name in names if name != pairs]
        if pairs == "all":
            return list(combinations(names, 2))
        pairs = [pairs]
    for pair in pairs:
        is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == len(set(pair)) == 2
        if not is_pair or not set(pair) <= {*names, *left_out}:
            raise ValueError(
                f"pairs must be 'all', 'rest', one of the groups {listing(names, 20)}, or a list "
                f"of pairs of them; got {pair!r:.60}."
            )
    return _each_once((pair for pair in pairs if set(pair) <= set(names)), names)


def check_controls(compare: Any, names: tuple[Any, ...]) -> list[tuple[Any, Any]]:
    """Return those that `k_sample_test` was asked for, whose list is one of controls."""
    compare = _flag_as_choice(compare, names)
    if compare is None:
        return []
    if isinstance(compare, str) and compare == "all":
        return list(combinations(names, 2))
    several = isinstance(compare, Iterable) and not isinstance(compare, str | bytes)
    controls = list(compare) if several else [compare]
    if not controls or any(name not in names for name in controls):
        raise ValueError(
            f"compare must be 'all', or list some of the groups {listing(names, 20)}; got "
            f"{listing(name for name in controls if name not in names) or 'an empty list'}."
        )
    return _each_once(((a, b) for b in controls for a in names if a != b), names)


def _flag_as_choice(given: Any, names: tuple[Any, ...]) -> Any:
    """False equals the number 0, but names no such group."""
    if isinstance(given, bool | np.bool_) and not all(isinstance(name, bool) for name in names):
        return "all" if given else None
    return given


def _each_once(pairs: Iterable[Any], names: tuple[Any, ...]) -> list[tuple[Any, Any]]:
    distinct: dict[frozenset[Any], tuple[Any, Any]] = {}
    for a, b in pairs:
        distinct.setdefault(frozenset((a, b)), (names[names.index(a)], names[names.index(b)]))
    return list(distinct.values())


def rows_of_pairs(samples: Samples, pairs: list[tuple[Any, Any]]) -> dict[Any, Host]:
    """Return for each pair the rows of its first group, and then those of its second."""
    members = {samples.names[code]: rows for code, rows in groups_of(samples.codes)}
    return {(a, b): np.append(members[a], members[b]) for a, b in pairs}


class FollowUpTests(NamedTuple, Generic[Result]):
    """By each follow-up's name: its result and its warnings, or else its error."""

    kind: str
    results: dict[Any, Result]
    warnings: dict[Any, list[str]]
    errors: dict[Any, ValueError]

    def notes(self, least_pvalue: float, exact: bool) -> list[str]:
        """Warn once for them all, and return that as notes. ``least_pvalue`` is of any one."""
        kind = self.kind
        size = len(self.results)
        messages = []
        if self.warnings:
            name, held = next(iter(self.warnings.items()))
            messages.append(
                f"{counted(len(self.warnings), kind)} had a warning: {listing(self.warnings, 4)}. "
                f"For {name!r}: {held[0]}"
            )
        if least_pvalue <= ALPHA < least_pvalue * size:
            more = "more subjects or rows" if exact else f"n_resamples={100 * size}"
            messages.append(
                f"With {counted(size, kind)}, no adjusted p-value can reach {ALPHA}. That needs "
                f"{more}."
            )
        untested = f"{counted(len(self.errors), kind)} could not be tested: {listing(self.errors)}."
        if self.errors:
            warn(untested, DesignWarning)
        for message in messages:
            warn(message, DesignWarning)

        explained = list(self.errors.items())[:_MOST_EXPLAINED]
        reasons = [f"The {kind} {name!r} was not tested. {error}" for name, error in explained]
        if len(self.errors) > len(explained):
            reasons.append(untested)
        return reasons + messages


def run_follow_ups(
    kind: str, test: Callable[[Any], Result], tasks: dict[Any, Any], progress: bool | None
) -> FollowUpTests[Result]:
    """Test each task, such as a set of rows. ``kind`` is "pair" or "subset"."""
    done = FollowUpTests[Result](kind, {}, {}, {})
    with progress_bar(progress, f"{kind}s", len(tasks)) as advance:
        for name, task in tasks.items():
            with holding_warnings() as held:
                try:
                    done.results[name] = test(task)
                except ValueError as error:
                    done.errors[name] = error.with_traceback(None)  # which would hold the data
            if held and name in done.results:
                done.warnings[name] = held
            advance(1)
    return done
