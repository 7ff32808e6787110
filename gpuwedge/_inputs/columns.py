"""A table's columns that are no features: labels that are given by name, and the rows' keys."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import InputWarning, listing, warn
from gpuwedge._inputs.containers import Axis, Observations, unpack
from gpuwedge._inputs.frames import Frame, as_frame, refuse_repeats
from gpuwedge._inputs.join import key_columns
from gpuwedge._inputs.labels import as_factor, names_in
from gpuwedge._inputs.names import Names, id_likeness


def _column(what: str, name: str, frame: Frame, title: Any) -> Host:
    refuse_repeats(name, frame.titles)
    columns = dict(zip(frame.titles, frame.columns, strict=True))
    indexes = {names.title: names.values for names in frame.rows if names.title}
    column = columns.get(title, indexes.get(str(title)))
    if column is None:
        raise ValueError(f"{what}: {name} has no column {title!r}; it has {listing(columns, 20)}.")
    return column


def split_columns(
    samples: Mapping[str, Any], given: Mapping[str, Any], has_features: bool = True
) -> tuple[Mapping[str, Any], Mapping[str, Any], tuple[str, ...]]:
    """Return the samples with their features alone, the values of the arguments, and notes.

    ``has_features``: the samples are neither distances nor objects.
    """
    named = {what: title for what, title in given.items() if isinstance(title, str | int)}
    listed = [names_in(values) for values in given.values()] if has_features else []
    frames = (
        {name: as_frame(sample) for name, sample in samples.items()}
        if named or has_features
        else {}
    )
    kept, found, notes = dict(samples), dict(given), []
    if named and all(frames.values()):
        for what, title in named.items():
            parts = [_column(what, name, frame, title) for name, frame in frames.items() if frame]
            column = parts[0] if len(parts) == 1 else [cell for part in parts for cell in part]
            found[what] = as_factor(what, column, len(column))._replace(matched="column")
    for name, frame in frames.items():
        if frame is not None:
            frame, keys = _without_keys(frame.without(list(named.values())), listed)
            if named or keys or not isinstance(samples[name], np.ndarray):
                kept[name] = frame
            if has_features:
                _warn_of_ids(name, frame)
        elif any(listed) and hasattr(samples[name], "_observations"):
            kept[name], keys = _table_without_keys(unpack(name, samples[name]), listed)
        else:
            continue
        notes += [f"Took the column {title!r} as the observations' names." for title in keys]
    return kept, found, tuple(dict.fromkeys(notes))


def _without_keys(frame: Frame, listed: list[list[Names]]) -> tuple[Frame, list[Any]]:
    """Turn the columns by which some labels know the rows into the rows' names."""
    columns = {
        c: (str(title), column)
        for c, (title, column) in enumerate(zip(frame.titles, frame.columns, strict=True))
        if column.ndim == 1
    }
    keys = key_columns(columns, frame.rows, listed)
    titles = [frame.titles[c] for c in keys]
    return frame.without(titles)._replace(rows=[*keys.values(), *frame.rows]), titles


def _table_without_keys(
    table: Observations, listed: list[list[Names]]
) -> tuple[Observations, list[Any]]:
    """Do the same for a table that was read before its labels were known."""
    titles = table.features
    if titles is None or not isinstance(table.values, np.ndarray) or table.categories:
        return table, []
    frame, keys = _without_keys(Frame(list(titles), list(table.values.T), table.rows), listed)
    if not keys:
        return table, []
    values = table.values[:, [c for c, title in enumerate(titles) if title not in keys]]
    return replace(
        table, values=values, rows=frame.rows, axes=(Axis(), Axis(None, frame.titles))
    ), keys


def _warn_of_ids(name: str, frame: Frame) -> None:
    for at, (title, column) in enumerate(zip(frame.titles, frame.columns, strict=True)):
        if title not in frame.categorical and (fault := id_likeness(title, column, at == 0)):
            warn(
                f"Column {title!r} of {name} {fault}. As a feature it would leak the groups and "
                "give a false result: drop it, or make it the index.",
                InputWarning,
            )


def from_annotations(name: str, given: Any, annotations: Sequence[Mapping[Any, Any]]) -> Any:
    """Return the column that an argument names, through all the samples; or else the argument."""
    if not (isinstance(given, str) and any(annotations)):
        return given
    for own in annotations:
        if given not in own:
            raise ValueError(
                f"{name}: the data has no column {given!r}; it has {listing(own, 20)}."
            )
    cells = [cell for own in annotations for cell in list(own[given])]
    return as_factor(name, cells, len(cells))._replace(matched="column")


def refuse_turned(labels: Any, features: Sequence[Any] | None, size: int) -> None:
    """Raise if the labels belong to the data's columns, and cannot belong to its rows."""
    names = labels if isinstance(labels, Mapping) else getattr(labels, "index", None)
    if features is None or names is None or callable(names) or len(names) == size:
        return
    if all(isinstance(name, str) for name in features) and set(features) <= set(names):
        raise ValueError(
            "labels has the names of the data's columns, not of its rows. Each observation must be "
            "a row: pass data.T, or read the file with transpose=True (--transpose)."
        )
