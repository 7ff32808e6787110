"""A table's columns that are no features: labels that are given by name, and the rows' keys."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import InputWarning, listing, warn
from gpuwedge._inputs.containers import Axis, Observations, is_annotated, of_annotated, unpack
from gpuwedge._inputs.frames import Frame, as_frame, refuse_repeats
from gpuwedge._inputs.keys import key_columns
from gpuwedge._inputs.labels import column_name, names_in, pooled_column
from gpuwedge._inputs.names import Names, fold, id_likeness, is_id_title

COVARIATE = "covariate "
"""Starts the role of each covariate, which its name follows."""

_HTSEQ_SUMS = (
    "__no_feature",
    "__ambiguous",
    "__too_low_aQual",
    "__not_aligned",
    "__alignment_not_unique",
)


def role_word(role: str, column: object, labels_are: str) -> str:
    """Name a role in a message, as the caller knows it."""
    if role == "outcome" and column is not None:
        return f"outcome {column!r}"
    return labels_are if role == "labels" else role


def _column(what: str, name: str, frame: Frame, title: Any) -> Host:
    refuse_repeats(name, frame.titles)
    columns = dict(zip(frame.titles, frame.columns, strict=True))
    indexes = {names.title: names.values for names in frame.rows if names.title}
    column = columns.get(title, indexes.get(str(title)))
    if column is None:
        raise ValueError(f"{what}: {name} has no column {title!r}; it has {listing(columns, 20)}.")
    return column


def split_columns(
    samples: Mapping[str, Any],
    given: Mapping[str, Any],
    has_features: bool = True,
    key: str | None = None,
    labels_are: str = "labels",
) -> tuple[Mapping[str, Any], Mapping[str, Any], tuple[str, ...]]:
    """Return the samples with their features alone, each role's values, and notes.

    ``has_features``: the samples are neither distances nor objects. ``key`` names the matrix of an
    AnnData, or the one column of a frame that has the features.
    """
    named = {role: title for role, title in given.items() if isinstance(title, str | int)}
    frames = {name: as_frame(a) for name, a in samples.items() if named or has_features or key}
    features, values, notes = dict(samples), dict(given), []
    for role, title in named.items() if all(frames.values()) else ():
        what = role_word(role, title, labels_are)
        parts = [_column(what, name, frame, title) for name, frame in frames.items() if frame]
        is_declared = any(frame and title in frame.categorical for frame in frames.values())
        order = next(frame.orders.get(title) for frame in frames.values() if frame)
        column = pooled_column(what, parts, is_declared)
        values[role] = column._replace(name=str(title), order=order)

    titles = list(named.values())
    listed = [names_in(column) for column in given.values()] if has_features else []
    elsewhere = _names_of_roles(given) | set(map(fold, _HTSEQ_SUMS)) if has_features else set()
    for name, frame in frames.items():
        sample, copies = samples[name], []
        keys: list[Any] = []
        if frame is not None:
            frame, keys = _without_keys(frame.without(titles), listed)
            copies = _among(frame.titles, elsewhere)
            frame = frame.without(copies)
            if key is not None:
                _column("key", name, frame, key)
                frame = frame.at([frame.titles.index(key)])
            if named or keys or key or copies or not isinstance(sample, np.ndarray):
                features[name] = frame
            if has_features:
                _check_frame(name, frame, {"strata", "subjects"} & _given_roles(given))
        elif key is not None and is_annotated(sample):
            features[name] = of_annotated(name, sample, key)
        elif key is not None:
            raise ValueError(f"key is for an AnnData or a data frame, and {name} is neither.")
        elif hasattr(sample, "_observations") or isinstance(sample, Observations):
            table = _with_annotations(unpack(name, sample), titles)
            copies = _among(table.features or (), elsewhere) if table.is_table else []
            table = _with_annotations(table, copies)
            features[name], keys = (
                _table_without_keys(table, listed) if any(listed) else (table, [])
            )
        notes += [f"Took the column {title!r} as the observations' names." for title in keys]
        notes += map(_no_feature, copies)
    return features, values, tuple(dict.fromkeys(notes))


def _no_feature(title: str) -> str:
    why = (
        "counts reads that HTSeq gave to no gene"
        if title in _HTSEQ_SUMS
        else "has a role in the design"
    )
    return f"The column {title!r} {why}, so it is no feature."


def _given_roles(given: Mapping[str, Any]) -> set[str]:
    return {role for role, values in given.items() if values is not None}


def _names_of_roles(given: Mapping[str, Any]) -> set[str]:
    """Return the names of the columns that were given as values. The data may hold them too."""
    columns = {role: a for role, a in given.items() if not isinstance(a, str | int | None)}
    names = [*map(column_name, columns.values())]
    names += [role.removeprefix(COVARIATE) for role in columns if role.startswith(COVARIATE)]
    return {fold(name) for name in names if name and not name.isdigit()}


def _among(titles: Iterable[Any], names: set[str]) -> list[Any]:
    return [a for a in titles if isinstance(a, str) and fold(a) in names] if names else []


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


def _with_annotations(table: Observations, titles: list[Any]) -> Observations:
    """Move the named columns of a table from its features to its annotations."""
    features = list(table.features or ())
    places = [
        features.index(title)
        for title in titles
        if title in features and title not in table.annotations
    ]
    if not places or not isinstance(table.values, np.ndarray):
        return table
    annotations, categories = dict(table.annotations), dict(table.categories)
    for at in places:
        cells, words = table.values[:, at].tolist(), categories.pop(features[at], None)
        annotations[features[at]] = [a if words is None or a != a else words[int(a)] for a in cells]
    axes = Axis(), Axis(None, [title for at, title in enumerate(features) if at not in places])
    values = np.delete(table.values, places, axis=1)
    return replace(table, values=values, axes=axes, annotations=annotations, categories=categories)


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


def refuse_long_table(name: str, columns: Mapping[Any, Any]) -> None:
    """Raise if two columns that are no measurements name each row by a sample and a feature."""
    names = [Names.of(cells, str(title)) for title, cells in columns.items()]
    repeating = [column for column in names if 2 < column.n_distinct <= len(column) / 3]
    for samples, features in combinations(repeating, 2):
        if len(set(zip(samples.text, features.text, strict=True))) == len(samples):
            raise ValueError(
                f"{name} is a long table, with one row for each {samples.title!r} and "
                f"{features.title!r}. Make it wide, with one row for each observation, as "
                "pandas' pivot does. If the rows are repeated measurements, name their subjects "
                "or strata."
            )


def _check_frame(name: str, frame: Frame, blocks: Collection[str]) -> None:
    columns = dict(zip(frame.titles, frame.columns, strict=True))
    if len(columns) == 3 and not blocks and all(a.ndim == 1 for a in frame.columns):
        refuse_long_table(
            name,
            {
                a: b
                for a, b in columns.items()
                if b.dtype.kind != "f" and (b.dtype.kind not in "iub" or is_id_title(str(a)))
            },
        )
    for at, (title, column) in enumerate(zip(frame.titles, frame.columns, strict=True)):
        if title not in frame.categorical and (fault := id_likeness(title, column, at == 0)):
            warn(
                f"Column {title!r} of {name} {fault}. As a feature it could leak the groups and "
                "give a false result: drop it, or make it the index.",
                InputWarning,
            )


def from_annotations(name: str, given: Any, annotations: Sequence[Mapping[Any, Any]]) -> Any:
    """Return the column that an argument names, through all the samples; or else the argument."""
    if not (isinstance(given, str) and any(annotations)):
        return given
    for columns in annotations:
        if given not in columns:
            raise ValueError(
                f"{name}: the data has no column {given!r}; it has {listing(columns, 20)}."
            )
    return pooled_column(name, [columns[given] for columns in annotations])._replace(name=given)


def refuse_turned(labels: Any, features: Sequence[Any] | None, size: int, what: str) -> None:
    """Raise if the labels belong to the data's columns, and cannot belong to its rows."""
    names = labels if isinstance(labels, Mapping) else getattr(labels, "index", None)
    if features is None or names is None or callable(names) or len(names) == size:
        return
    if all(isinstance(name, str) for name in features) and set(features) <= set(names):
        raise ValueError(
            f"{what} has the names of the data's columns, not of its rows. Each observation must "
            "be a row: pass data.T, or read the file with transpose=True (--transpose)."
        )
