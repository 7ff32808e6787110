"""Labels, strata and subjects that are given as the names of the data's own columns."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpuwedge._core.messages import listing
from gpuwedge._inputs.frames import as_frame, refuse_repeats
from gpuwedge._inputs.labels import as_factor


def split_columns(data: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Look up each argument that names a column. Return the data without those, and the values."""
    named = {name: title for name, title in given.items() if isinstance(title, str | int)}
    if not named or (frame := as_frame(data)) is None:
        return data, given
    refuse_repeats("data", frame.titles)
    columns = dict(zip(frame.titles, frame.columns, strict=True))
    indexes = {names.title: names.values for names in frame.rows if names.title}
    found = {}
    for name, title in named.items():
        column = columns.get(title, indexes.get(str(title)))
        if column is None:
            raise ValueError(
                f"{name}: data has no column {title!r}; it has {listing(columns, 20)}."
            )
        found[name] = as_factor(name, column, len(column))._replace(matched="column")
    return frame.without(list(named.values())), given | found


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
