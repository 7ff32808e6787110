"""Labels, strata and subjects that are given as the names of the data's own columns."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import listing
from gpuwedge._inputs.frames import Frame, as_frame, refuse_repeats
from gpuwedge._inputs.labels import as_factor


def _column(what: str, name: str, frame: Frame, title: Any) -> Host:
    refuse_repeats(name, frame.titles)
    columns = dict(zip(frame.titles, frame.columns, strict=True))
    indexes = {names.title: names.values for names in frame.rows if names.title}
    column = columns.get(title, indexes.get(str(title)))
    if column is None:
        raise ValueError(f"{what}: {name} has no column {title!r}; it has {listing(columns, 20)}.")
    return column


def split_columns(
    samples: Mapping[str, Any], given: Mapping[str, Any]
) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    """Look up each argument that names a column. Return the samples without those, and values."""
    named = {what: title for what, title in given.items() if isinstance(title, str | int)}
    frames = {name: frame for name in samples if named and (frame := as_frame(samples[name]))}
    if len(frames) < len(samples):
        return samples, given
    found = {}
    for what, title in named.items():
        parts = [_column(what, name, frame, title) for name, frame in frames.items()]
        column = parts[0] if len(parts) == 1 else [cell for part in parts for cell in part]
        found[what] = as_factor(what, column, len(column))._replace(matched="column")
    titles = list(named.values())
    return {name: frame.without(titles) for name, frame in frames.items()}, {**given, **found}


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
