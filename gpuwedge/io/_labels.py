"""Files with one value for each observation: labels, strata or subjects."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpuwedge._core.messages import InputWarning, counted, holding_warnings, listing, warn
from gpuwedge._inputs.join import match_rows
from gpuwedge._inputs.labels import ABSENT, Cells, Factor, entry_names, factor_of, is_categorical
from gpuwedge._inputs.names import Names, fold, is_id_title, is_index_title, stem
from gpuwedge._inputs.numbers import is_number
from gpuwedge.io import _arrays, _parquet
from gpuwedge.io._cohort import PARTICIPANT
from gpuwedge.io._dataset import Options, PathLike, RowNames, absent_hint, existing, find, suffix
from gpuwedge.io._grid import BLANKS, read_grid, read_utf8
from gpuwedge.io._layout import require_width, skip_comments, trim
from gpuwedge.io._unpacking import refuse_unread

_HEADER = re.compile(r"(#(Sample|OTU) ?ID|sample_name|(?i:((sample|feature)[ -]?)?id))\t")


def read_qiime(path: Path, options: Options) -> list[list[str]] | None:
    """Return the header and the rows, or None if the file is no such table."""
    if suffix(path) not in (".tsv", ".txt") or options.delimiter not in (None, "\t"):
        return None
    lines = list(io.StringIO(read_utf8(path, options)[0].decode(), newline=None))
    filled = (at for at, line in enumerate(lines) if line.strip())
    top = next((at for at in filled if lines[at][0] != "#" or _HEADER.match(lines[at])), None)
    if top is None or not _HEADER.match(lines[top]):
        return None
    try:
        table = csv.reader(lines[top:], delimiter="\t", strict=True)
        header, *body = ([cell.strip(BLANKS) for cell in row] for row in table)
    except csv.Error:  # the reader of all tables names the line
        return None
    while not header[-1]:
        header.pop()
    width = len(header)

    def is_comment(row: list[str]) -> bool:  # an ID may be "#12"
        return row[0].startswith("#q2:") or (row[0].startswith("#") and not any(row[1:]))

    rows = [row for row in body if any(row) and not is_comment(row) and row[:width] != header]
    if not rows or any(any(row[width:]) for row in rows):
        return None
    return [header, *((row + [""] * width)[:width] for row in rows)]


def _declared_types(path: Path, options: Options) -> dict[int, str]:
    """Return what QIIME 2's row of types says of each column."""
    found = re.search(r"^\"?#q2:types.*", read_utf8(path, options)[0].decode(), re.M | re.I)
    cells = found[0].split("\t") if found else []
    return {c: cell.strip(BLANKS + '"\r').lower() for c, cell in enumerate(cells)}


NO_LABEL = frozenset(["", "NA", "NaN"])


class LabelFile:
    """The columns of such a file, as text. The first cell of each may be its heading."""

    def __init__(self, path: Path, options: Options) -> None:
        refuse_unread(path)
        self.path, self._ids = path, options.ids
        self._reported: list[str] = []
        self._headed: bool | None = None
        self._values: set[int] = set()
        """The columns that are known to name no rows."""
        self._used: set[int] = set()
        self._shown: list[str] = []
        self.matched_by: dict[str | None, str | None] = {}
        """For each heading of observations' names that a join went by, that of its own column."""
        if suffix(path) in _arrays.SUFFIXES:
            values = np.asarray(_arrays.read_array(path, options)).ravel().tolist()
            cells = [value.decode() if isinstance(value, bytes) else str(value) for value in values]
            self._columns: Sequence[list[str]] = [["" if cell == "nan" else cell for cell in cells]]
            self._headed = False
        elif suffix(path) in _parquet.SUFFIXES:
            self._columns, self._headed = _parquet.read_columns(path, options), True
        else:
            self._columns = _read_columns(path, options)

    @property
    def titles(self) -> list[str]:
        """The first cell of each column."""
        return [cells[0] for cells in self._columns]

    @property
    def unused(self) -> list[str]:
        """The columns that no join has used, by their headings or else their numbers."""
        unused = [(c, title) for c, title in enumerate(self._shown) if c not in self._used]
        return [title for c, title in unused if any(self._columns[c]) and title]

    @property
    def _starts_with_values(self) -> bool:
        """Whether the first line is no heading: it has numbers, or cells that come again."""
        if self._headed is not None:
            return not self._headed
        repeats = any(cells[0] in cells[1:] for cells in self._columns if cells[0])
        return repeats or all(map(is_number, self.titles))

    def has_heading(self, column: str) -> bool:
        """Tell whether the first line surely names a column so."""
        is_a_value = is_number(column) and self._starts_with_values
        return not is_a_value and find(column, self.titles) is not None

    def names_its_rows(self, column: str) -> bool:
        """Tell whether there is such a column, with another value in each row."""
        place = find(column, self.titles) if self.has_heading(column) else None
        return place is not None and Names.of(self._columns[place][1:]).is_unique

    def _by_number(self, column: str | None, size: int | None) -> int | None:
        """Return the place of a column that is given by its number, in a file without a heading."""
        if column is None or not column.isdigit() or not 1 <= int(column) <= len(self._columns):
            return None
        has_spare_line = size is not None and self.n_lines == size + 1
        is_headless = self._starts_with_values or self.n_lines == size
        return int(column) - 1 if is_headless and not (has_spare_line or self._headed) else None

    def absent(self, n_values: int) -> frozenset[str]:
        """Return what stands for no value. Of just two, "N/A" may be a group; but not in BIDS."""
        if n_values > 2:
            return ABSENT
        return NO_LABEL | {"n/a"} if PARTICIPANT in self.titles else NO_LABEL

    @property
    def n_lines(self) -> int:
        return len(self._columns[0])

    def listed(self, column: str | None) -> list[Names]:
        """Return the columns that may name observations, before those have been read."""
        place = self._by_number(column, None)
        headed = place is None and self._has_heading(0, [], column)
        if headed and column is not None:
            place = find(column, self.titles)
        keys = self._keys(headed, place)
        return [names for names in keys.values() if not names.counting]

    def _has_heading(self, size: int, rows: Sequence[Names], column: str | None) -> bool:
        """A heading is a first line that is one too many, or that no observation can have."""
        if self._headed is not None or column is not None:
            return self._headed is not False
        if any(cells[0] in cells[1:] for cells in self._columns):
            return len(self._columns) > 1 and self.titles[0] == ""
        if len(self._columns) == 1:
            return len(self._columns[0]) == size + 1
        known = {fold(names.title) for names in rows if names.title}
        if self.titles[0] == "" or any(is_id_title(t) or fold(t) in known for t in self.titles):
            return True
        first = set(map(stem, self.titles))
        named = (name.rpartition("/")[2] for names in rows for name in names.text)
        return len(self._columns[0]) > size and first.isdisjoint(map(stem, named))

    def _keys(self, headed: bool, values: int | None) -> dict[int, Names]:
        """Return the columns that may name the observations. ``values`` has what is asked for."""
        if len(self._columns) == 1:
            return {}
        chosen = [find(name, self.titles) for name in self._ids] if headed else []
        keys = {}
        for c, cells in enumerate(self._columns):
            title, body = cells[0] if headed else None, cells[headed:]
            if c in chosen:
                keys[c] = Names.of(body, title)
            elif headed and is_index_title(cells[0], c):
                keys[c] = Names.of_unnamed(body)
            elif c != values or (title and title in self.matched_by.values()):
                keys[c] = entry_names(body, title)
            elif (column := Names.of(body, title, tentative=True)).is_text or is_id_title(title):
                keys[c] = column  # such as "pre" and "post", which also tell the sessions apart
        sure = {c: keys[c] for c in keys if c in chosen and keys[c].is_unique}
        keys = {c: names for c, names in keys.items() if c not in self._values}
        return sure or keys

    def _only_values(self, headed: bool, keys: list[int], usual: str) -> int:
        """Return the column of values where the user has not named it."""
        others = [c for c in range(len(self._columns)) if c not in keys] or keys[-1:]
        if len(others) > 1:
            others = [c for c in others if not (headed and is_index_title(self.titles[c], c))]
        if len(others) == 2 and not keys:  # names that the observations lack, and values
            first, second = (len(set(self._columns[c])) for c in others)
            names_last = usual == "labels" and first < second == self.n_lines
            others = others[:1] if names_last else others[1:]
        if len(others) == 1:
            return others[0]
        fix = "--group COLUMN" if usual == "labels" else f"--{usual} {self.path}:COLUMN"
        raise ValueError(
            f"{self.path} has the columns {listing(self.titles, 20)}. Choose one with {fix} "
            "(column= in Python)."
        )

    def columns_of_values(self, size: int, rows: Sequence[Names], by_order: bool) -> list[str]:
        """Return the columns that name no rows, by their headings or else their numbers."""
        headed = self._has_heading(size, [] if by_order else rows, None)
        keys = self._keys(headed, None)
        with holding_warnings():  # each column's own join gives them
            match = match_rows(str(self.path), list(keys.values()), rows, size, from_file=True)
        linked = [theirs for _, theirs in match.links]

        def holds_names(c: int) -> bool:
            names = keys.get(c)
            if names is None or any(names is theirs for theirs in linked):
                return names is not None
            is_titled = headed and (
                is_id_title(self.titles[c]) or is_index_title(self.titles[c], c)
            )
            numbers_rows = names.text in ([str(at + a) for at in range(size)] for a in (0, 1))
            return names.is_unique and (is_titled or names.is_text or numbers_rows)

        chosen = [c for c in range(len(self._columns)) if not holds_names(c)]
        self._values = set(chosen) if len(chosen) > 1 else set()
        return [self.titles[c] if headed else str(c + 1) for c in chosen]

    def join(
        self,
        size: int,
        rows: Sequence[Names],
        column: str | None,
        what: str = "labels",
        by_order: bool = False,
        partly: bool = False,
    ) -> Factor:
        """Return the value of each observation. ``partly``: one without an entry gets ""."""
        number = self._by_number(column, size)
        place = number if column is None or number is not None else find(column, self.titles)
        if column is not None and place is None:
            raise ValueError(
                f"{self.path} has no column {column!r}; it has {listing(self.titles, 20)}."
            )
        headed = number is None and self._has_heading(size, [] if by_order else rows, column)
        keys = {} if by_order else self._keys(headed, place)
        match = match_rows(str(self.path), list(keys.values()), rows, size, from_file=True)
        self.matched_by |= {row_names.title: theirs.title for row_names, theirs in match.links}
        used = [c for _, theirs in match.links for c, names in keys.items() if names is theirs]
        if place is None:
            place = self._only_values(headed, used, what)
        self._used |= {place, *used}
        self._shown = self.titles if headed else [str(c + 1) for c in range(len(self._columns))]
        values = np.array(self._columns[place][headed:], object)
        cells = match.arrange(values, "" if partly else None)
        if len(cells) != size:
            raise ValueError(
                f"{self.path} has {counted(len(cells), 'value')} for {size:,} observations."
            )
        maybe_heading = None if headed else ", ".join(self.titles[c] for c in used)
        spare = [name for name in match.spare() if name != maybe_heading]
        if spare and spare != self._reported:
            self._reported = spare
            warn(
                f"{self.path} has {counted(len(spare), 'row')} without an observation, which "
                f"{'was' if len(spare) == 1 else 'were'} left out: {listing(spare)}.",
                InputWarning,
            )
        name = self.titles[place] if headed else column
        factor = factor_of(cells, match.how)._replace(notes=match.notes, written=True, name=name)
        return factor._replace(categorical=is_categorical(self._columns[place]))


def _read_columns(path: Path, options: Options) -> list[list[str]]:
    if (rows := read_qiime(path, options)) is not None:
        types = _declared_types(path, options)
        columns = enumerate(zip(*rows, strict=True))
        return [Cells(cells, categorical=types.get(c) == "categorical") for c, cells in columns]
    grid = read_grid(path, options, spaces=False)
    if max(map(len, grid.rows)) == 1 and len(set(map(tuple, grid.rows))) == len(grid.rows):
        # Labels such as "high dose" repeat. Lines that do not are such as "s01 control".
        grid = read_grid(path, options)
    if len(grid.rows) == 1:
        grid.rows, grid.lines = [[cell] for cell in grid.rows[0]], grid.lines * len(grid.rows[0])
    width = trim(grid)
    if len(grid.rows) > 2 and grid.rows[0].count("") > 1 and all(grid.rows[1][1:]):
        grid.skip([0], "above the table")  # headings that span several columns
    if len(grid.rows[0]) == width - 1:
        grid.rows[0].insert(0, "")
    skip_comments(grid, width)
    require_width(grid, width)
    return [list(cells) for cells in zip(*grid.rows, strict=True)]


def read_labels(
    path: PathLike,
    size: int,
    *,
    names: Sequence[str] | None = None,
    column: str | None = None,
    id: str | Sequence[str] | None = None,
    by_order: bool = False,
    key: str | None = None,
    keep_na: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    max_unpacked: int | str | None = None,
) -> list[str]:
    """Read one value for each of ``size`` observations.

    Parameters
    ----------
    path : path
        A list with one value a line, a NumPy file, or a table. A header is optional.
    size : int
        The number of observations.
    names : sequence of str, optional
        The observations' names, such as a `Dataset`'s. Where the file has a column of names, rows
        are matched by it. Without ``names`` they are taken in order, with a warning if it has one.
    column : str, optional
        The column of values, where there are several.
    by_order : bool
        The values are in the observations' order, whatever names the file gives them.
    id, key, keep_na, encoding, delimiter, max_unpacked
        As in `read`.

    Returns
    -------
    list of str
        In the order of the observations.

    See Also
    --------
    read : Gives the observations and their names.

    Notes
    -----
    An observation that the file lacks is an error. A row without an observation gets a warning.

    Examples
    --------
    >>> import gpuwedge as gw, pathlib
    >>> _ = pathlib.Path("labels.csv").write_text("id,group\\ns2,control\\ns1,patient\\n")
    >>> gw.io.read_labels("labels.csv", 2, names=["s1", "s2"])
    ['patient', 'control']
    """
    text = {"encoding": encoding, "delimiter": delimiter, "max_unpacked": max_unpacked}
    file = LabelFile(existing(path), Options(id=id, key=key, **text))  # type: ignore[arg-type]
    joined = file.join(size, RowNames.columns_of(names), column, by_order=by_order)
    values = (joined.values[code] for code in joined.codes.tolist())
    cells = Cells(values, joined.name, joined.categorical)
    absent = {""} if keep_na else file.absent(len(joined.values))
    if gaps := [at for at, cell in enumerate(cells) if cell in absent]:
        raise ValueError(
            f"{file.path} has no value for observation {gaps[0] + 1}."
            f"{absent_hint([cells[gaps[0]]]) or ' Fill it in.'}"
        )
    return cells
