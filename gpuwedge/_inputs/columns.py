"""Labels, strata and subjects that are given as the names of the data's own columns."""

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
