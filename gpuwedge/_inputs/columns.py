"""A table's columns that are no features: labels that are given by name, and the rows' keys."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, to_host
from gpuwedge._core.messages import InputWarning, listing, warn
from gpuwedge._inputs.annotated import is_annotated
from gpuwedge._inputs.containers import Axis, Observations, of_annotated, unpack
from gpuwedge._inputs.frames import Frame, as_frame, refuse_repeats
from gpuwedge._inputs.keys import key_columns
from gpuwedge._inputs.labels import as_factor, is_categorical, names_in
from gpuwedge._inputs.names import Names, id_likeness, is_id_title

COVARIATE = "covariate "
"""Starts the name under which each covariate is joined."""


def covariate_columns(covariates: Any) -> dict[str, Any]:
    """Return each covariate by its name, in a form that labels may have."""
    if covariates is None:
        return {}
    if isinstance(covariates, str):
        covariates = [covariates]
    frame = None if isinstance(covariates, Mapping) else as_frame(covariates)
    if frame is not None:
        keys = [title for title in frame.titles if is_id_title(str(title))]
        found = {
            title: frame.without([other for other in frame.titles if other not in [*keys, title]])
            for title in frame.titles
            if title not in keys
        }
        found = {title: own.with_last(title) for title, own in found.items()}
    elif isinstance(covariates, Mapping) and all(
        np.ndim(a) or isinstance(a, Mapping) for a in covariates.values()
    ):
        found = dict(covariates)
    elif isinstance(covariates, list | tuple) and len(covariates) == len(
        {a for a in covariates if isinstance(a, str)}
    ):
        found = {title: title for title in covariates}
    elif (
        isinstance(covariates, list | tuple)
        and all(hasattr(a, "shape") and a.shape for a in covariates)
        and len(covariates) < len(covariates[0])
    ):
        found = {getattr(own, "name", None) or at: own for at, own in enumerate(covariates, 1)}
    elif np.ndim(covariates) == 2:
        rows = (
            np.array(covariates, object)
            if isinstance(covariates, list | tuple)
            else to_host(covariates)
        )
        found = dict(enumerate(rows.T, 1))
    else:
        found = {getattr(covariates, "name", None) or 1: covariates}
    return {f"{COVARIATE}{name}": values for name, values in found.items()}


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
) -> tuple[Mapping[str, Any], Mapping[str, Any], tuple[str, ...]]:
    """Return the samples with their features alone, the values of the arguments, and notes.

    ``has_features``: the samples are neither distances nor objects. ``key`` names the matrix of an
    AnnData, or the one column of a frame that has the features.
    """
    named = {what: title for what, title in given.items() if isinstance(title, str | int)}
    listed = [names_in(values) for values in given.values()] if has_features else []
    frames = (
        {name: as_frame(sample) for name, sample in samples.items()}
        if named or has_features or key
        else {}
    )
    kept, found, notes = dict(samples), dict(given), []
    if named and all(frames.values()):
        for what, title in named.items():
            parts = [_column(what, name, frame, title) for name, frame in frames.items() if frame]
            column = parts[0] if len(parts) == 1 else [cell for part in parts for cell in part]
            coded = any(frame and title in frame.categorical for frame in frames.values())
            factor = as_factor(what, column, len(column))
            found[what] = factor._replace(matched="column", categorical=coded)
    for name, frame in frames.items():
        if frame is not None:
            frame, keys = _without_keys(frame.without(list(named.values())), listed)
            if key is not None:
                _column("key", name, frame, key)
                frame = frame.without([title for title in frame.titles if title != key])
            if named or keys or key or not isinstance(samples[name], np.ndarray):
                kept[name] = frame
            if has_features:
                _warn_of_ids(name, frame)
        elif key is not None and is_annotated(samples[name]):
            kept[name], keys = of_annotated(name, samples[name], key), []
        elif key is not None:
            raise ValueError(f"key is for an AnnData or a data frame, and {name} is neither.")
        elif hasattr(samples[name], "_observations") and (any(listed) or named):
            table = _with_annotations(unpack(name, samples[name]), list(named.values()))
            kept[name], keys = _table_without_keys(table, listed)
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
    coded = any(is_categorical(own[given]) for own in annotations)
    return as_factor(name, cells, len(cells))._replace(matched="column", categorical=coded)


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
