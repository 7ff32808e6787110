"""Which columns of a table name its rows."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuwedge._inputs.names import Names, is_id_title, same_title, stem

_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|\.\.\.1|__index_level_\d+__")  # as pandas and R name it
_FRACTION = re.compile(r"[+-]?\d*[.,]\d*[1-9]\d*")
_CONVINCING = 6  # distinct numbers that two columns do not share by chance


def is_index(title: str, place: int) -> bool:
    """Tell whether this is the heading of an index that a library wrote."""
    return bool(_INDEX.fullmatch(title)) and (bool(title) or place == 0)


def index_names(cells: Sequence[str]) -> Names:
    """Return an unnamed index. It is only row numbers if it counts from 0 or from 1."""
    counting = cells[0] in ("0", "1") and list(cells) == [
        str(int(cells[0]) + row) for row in range(len(cells))
    ]
    return Names.of(cells, counting=counting)


def column_names(cells: Any, title: str | None) -> Names | None:
    """Return a column as names, unless it holds measurements.

    They are tentative, unless the heading says that they are IDs.
    """
    if isinstance(cells, list):
        if any(map(_FRACTION.fullmatch, cells[:100])) and not is_id_title(title):
            return None
    elif cells.ndim > 1 or any(
        (part != np.round(part)).any() for part in (cells[:100] + 0, cells + 0)
    ):
        return None
    return Names.of(cells, title, tentative=not is_id_title(title))


def is_unique(names: Names) -> bool:
    """Tell whether no name repeats."""
    return len(set(names.values.tolist())) == len(names)


def is_listed(names: Names, is_text: bool, listed: Sequence[Names]) -> bool:
    """Tell whether a label file knows its rows by this column, which is then no feature.

    Text could be no feature anyway. Numbers need more evidence, such as their heading.
    """
    own: set[str] = set()
    for keys in listed:
        if same_title(names, keys) and not names.tentative:
            return True
        if not is_unique(keys) or (keys.tentative and names.tentative and not is_text):
            continue
        own = own or set(map(stem, set(names.text)))
        known = own.issubset(map(stem, keys.text))
        if is_text or not names.tentative:
            if known or same_title(names, keys):
                return True
        elif len(own) == len(names) and (
            same_title(names, keys) or (known and len(own) >= _CONVINCING)
        ):
            return True
    return False
