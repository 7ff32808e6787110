"""Tables of features, with one observation in each row or in each column."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import InputWarning, counted, listing, warn
from gpuwedge._inputs.columns import refuse_long_table
from gpuwedge._inputs.frames import refuse_repeats
from gpuwedge._inputs.keys import key_columns, may_be_key
from gpuwedge._inputs.labels import ABSENT, Cells
from gpuwedge._inputs.mixed import dates_in, encode
from gpuwedge._inputs.names import Names, fold, id_likeness, is_id_title, is_index_title, stem
from gpuwedge._inputs.numbers import decimal_mark, is_number, parse, parse_all
from gpuwedge._inputs.values import (
    EXACT_INTEGERS,
    WRITTEN_VECTORS,
    is_written_vector,
    require_float64,
)
from gpuwedge.io import _layout, _parquet
from gpuwedge.io._dataset import Dataset, Options, RowNames, absent_hint, choose_part, find, suffix
from gpuwedge.io._grid import EXCEL_SUFFIXES, TEXT_SUFFIXES, read_grid
from gpuwedge.io._layout import Table, find_table, text_of

SUFFIXES = (*TEXT_SUFFIXES, *EXCEL_SUFFIXES, *_parquet.SUFFIXES)
_CODE = re.compile(r"[A-Z]{1,2}|(?=.*\d)(?=.*[A-Za-z])[\w ./-]+")  # as "X", "V57" or "PC 17599"


def _place(table: Table, name: str) -> int:
    """Return where a column that the user has named stands."""
    place = find(name, table.titles)
    if place is None and table.header is None and name.isdigit():
        place = find(f"column {name}", table.titles)
    if place is None:
        hint = "" if table.header else " It has no header, so give a column's number, from 1."
        notes = "".join(f" {note}" for note in table.notes)
        raise ValueError(
            f"{table.path} has no column {name!r}; it has {listing(table.titles, 20)}.{hint}{notes}"
        )
    return place


def _index_columns(table: Table) -> list[int]:
    return [c for c, title in enumerate(table.header or ()) if is_index_title(title, c)]


def open_table(path: Path | _parquet.Parts, options: Options) -> Table:
    """Find the header and the columns of a file."""
    if isinstance(path, _parquet.Parts) or suffix(path) in _parquet.SUFFIXES:
        return _parquet.read_parquet(path, options)
    grid = read_grid(path, options, ends_only=True)
    if grid.middle is not None:
        try:
            table = find_table(grid, options)
            surrounded = table.lines[0] < grid.middle.first_line < table.lines[-1]
        except ValueError:  # let the whole file decide
            surrounded = False
        if surrounded and not table.indented:
            named = [_place(table, name) for name in options.columns]
            named += _likely_keys(table, options)
            return _layout.complete(table, grid, {*named, *_index_columns(table)}, options.decimal)
        grid = read_grid(path, options)
    return find_table(grid, options)


def _headings(table: Table) -> Sequence[str | None]:
    return table.header or [None] * len(table.columns)


def _likely_keys(table: Table, options: Options) -> list[int]:
    """Return the columns whose text must be kept: as a number, "1.10" would turn into "1.1"."""
    return [
        c
        for c, (title, cells) in enumerate(zip(_headings(table), table.columns, strict=True))
        if 4 * len(set(cells)) > len(cells)
        and any(may_be_key(cells, title, entries) for entries in options._listed)
    ]


def _row_names(table: Table, options: Options, free: list[int]) -> tuple[list[Names], list[int]]:
    """Return each column that may name the rows, the likeliest first, and the features left."""
    titles, columns = _headings(table), table.columns
    index = [c for c in _index_columns(table) if c in free]
    row_names = [*table.index, *(Names.of_unnamed(text_of(columns[c])) for c in index)]
    if index or any(names.title is None for names in table.index):
        table.notes.append("Left out the unnamed index column.")
    free = [c for c in free if c not in index]
    if options.ids:
        row_names = [
            Names.of(columns[c], titles[c]) for c in (_place(table, a) for a in options.ids)
        ]
    for name in [*options.drop, *options.keep]:
        c = _place(table, name)
        if getattr(columns[c], "ndim", 1) > 1 or (options.ids and row_names[0].is_unique):
            continue
        if is_index_title(titles[c] or "", c) and table.header:
            row_names.append(Names.of_unnamed(text_of(columns[c])))
        else:
            names = Names.of_column(columns[c], titles[c])
            # Distinct whole numbers that were kept for a role, such as volumes, name nothing.
            could_name = name in options.drop or names.is_text
            is_id = not names.tentative or (
                could_name and names.is_unique and not names.has_fractions
            )
            if is_id or options._listed:
                row_names.append(names if names.is_unique else replace(names, tentative=True))
    if not (options.ids and row_names[0].is_unique):
        plain = {c: (titles[c], columns[c]) for c in free if getattr(columns[c], "ndim", 1) == 1}
        for c, names in key_columns(plain, row_names, options._listed).items():
            table.notes.append(f"Took {table.titles[c]!r} as the observations' names.")
            row_names.append(names)
            free.remove(c)
    row_names.sort(key=lambda names: (names.counting, names.tentative, not names.is_unique))
    return row_names, free


def _refuse_text(table: Table, texts: dict[int, int]) -> None:
    """``texts`` has the first row with text in each column that has any."""
    examples = [
        f"column {table.titles[c]!r} holds text "
        f"({table.columns[c][row]!r:.40} in line {table.lines[row]})"
        for c, row in list(texts.items())[:3]
    ]
    more = f", and {len(texts) - 3:,} more do" if len(texts) > 3 else ""
    names = " ".join(repr(table.titles[c]) for c in list(texts)[:50])
    for c, row in texts.items():
        if is_written_vector(table.columns[c][row]):
            raise ValueError(f"{table.path}: column {table.titles[c]!r} {WRITTEN_VECTORS}")
    raise ValueError(
        f"{table.path}: {', '.join(examples)}{more}. Leave out what is no feature with --drop "
        f"{names}, or name a column of IDs with --id. For categories, use --metric gower "
        "(mixed=True in gw.io.read)."
    )


def _is_text(column: Any) -> bool:
    """Judge a column by its first cell."""
    return isinstance(column, list) and column[0] not in ABSENT and not is_number(column[0])


def _numbers(table: Table, free: list[int], decimal: str | None) -> list[Host]:
    """Return the feature columns as numbers, with NaN where a cell is empty."""
    cells = {c: table.columns[c] for c in free if isinstance(table.columns[c], list)}
    proofs = [table.proofs[c] for c in free if c in table.proofs]
    decimal = decimal or decimal_mark(table.path, [*cells.values(), *proofs], table.delimiter)
    parsed = {c: parse_all(column, decimal) for c, column in cells.items()}
    if texts := {c: text[0] for c, (_, text) in parsed.items() if text}:
        _refuse_text(table, texts)
    columns = [parsed[c][0] if c in parsed else table.columns[c] for c in free]
    for c, column in zip(free, columns, strict=True):
        if c in cells and (np.abs(column) >= EXACT_INTEGERS).any():
            whole = [int(cell) for cell in cells[c] if re.fullmatch(r"[+-]?\d+", cell)]
            column = np.array(whole, object)
        require_float64(f"{table.path}: column {table.titles[c]!r}", [column])
    return columns


def _categories(
    table: Table, free: list[int], options: Options
) -> dict[int, tuple[Host, tuple[str, ...]]]:
    """Encode the columns of text, and turn dates into numbers.

    A column of measurements with some text among them is left to be refused for that text.
    """
    absent, coded = frozenset([""]) if options.keep_na else ABSENT | {"?"}, {}
    for c in free:
        if not isinstance(table.columns[c], list):
            continue
        cells = [None if cell in absent else cell for cell in table.columns[c]]
        name = f"{table.path}: column {table.titles[c]!r}"
        if c not in table.categorical and (seconds := dates_in(name, cells)) is not None:
            table.columns[c] = seconds
            continue
        distinct = Counter(filter(None, cells))
        words = [cell for cell in distinct if parse(cell, ".") is None and not is_number(cell)]
        numbers = [cell for cell in distinct if is_number(cell)]
        mostly_text = 2 * sum(map(distinct.__getitem__, numbers)) <= distinct.total()
        codes = all(map(str.isdigit, numbers)) and any(map(_CODE.fullmatch, words))
        if words and is_written_vector(words[0]):
            raise ValueError(f"{name} {WRITTEN_VECTORS}")
        if c in table.categorical or (words and (mostly_text or codes)):
            coded[c] = encode(cells)
    return coded


def _refuse_turned(table: Table, names: list[Names], options: Options) -> None:
    """Raise if a file of labels lists the table's columns, and not its rows."""
    titles = set(map(stem, table.header or ()))
    if len(titles) <= 3:
        return
    for keys in (keys for entries in options._listed for keys in entries if keys.is_unique):
        listed = set(map(stem, keys.text))
        if 2 * len(titles & listed) > len(titles) and not any(
            stem(column.text[0]) in listed for column in names
        ):
            raise ValueError(
                f"{table.path} has the labels' names, such as {listing(keys.text[1:], 2)}, above "
                "its columns and not beside its rows. If each column is an observation, use "
                "--transpose."
            )


def _vectors_alone(
    table: Table, free: list[int], names: list[Names], options: Options
) -> list[int]:
    """Return the features. Beside a column of embedding vectors, the others only describe rows."""
    vectors = {table.titles[c]: c for c in free if getattr(table.columns[c], "ndim", 1) > 1}
    if not vectors or options.mixed:
        if options.key is not None and suffix(table.path) in _parquet.SUFFIXES:
            warn(f"{table.path} has no vectors to choose from, so --key was ignored.", InputWarning)
        return free
    title = choose_part(table.path, "columns of vectors", list(vectors), options.key)
    others = [c for c in free if c != vectors[title]]
    ids = (
        Names.of(table.columns[c], table.titles[c]) for c in others if is_id_title(table.titles[c])
    )
    names += [column for column in ids if column.is_unique]
    if others:
        left_out = listing(table.titles[c] for c in others)
        table.notes.append(
            f"Took the vectors in {title!r} as the features, and left out {left_out}."
        )
    return [vectors[title]]


def _complete_rows(
    table: Table, features: dict[str, Host], kept: Mapping[str, list[str]], options: Options
) -> Host:
    """Return the rows that lack nothing. Refuse the others, unless asked to leave them out."""
    absent = frozenset([""]) if options.keep_na else ABSENT
    gaps_allowed = options.mixed and not options.drop_incomplete
    gaps = {
        name: (np.isinf(column) if gaps_allowed else ~np.isfinite(column))
        .reshape(len(column), -1)
        .any(axis=1)
        for name, column in features.items()
    }
    for name, cells in kept.items():
        gaps[name] = np.fromiter((cell in absent for cell in cells), bool, len(cells))
    gaps = {name: flags for name, flags in gaps.items() if flags.any()}
    allowed = [name for name in gaps if name in kept and options.drop_unlabelled]
    if not options.drop_incomplete and (refused := [a for a in gaps if a not in allowed]):
        unlabelled = np.logical_or.reduce(
            [np.zeros(len(table.lines), bool), *(gaps[a] for a in allowed)]
        )
        for name in sorted(refused, key=lambda name: gaps[name].argmax()):
            if (rows := np.flatnonzero(gaps[name] & ~unlabelled)).size:
                fix = f"--drop-incomplete, or the column with --drop {name!r}"
                raise ValueError(
                    f"{table.path}: column {name!r} is empty or not finite in line "
                    f"{table.lines[rows[0]]}."
                    f"{absent_hint([kept[name][rows[0]]] if name in kept else [])} Leave out such "
                    f"rows with {'--drop-unlabelled' if name in kept else fix}."
                )
    incomplete = np.logical_or.reduce([np.zeros(len(table.lines), bool), *gaps.values()])
    if incomplete.all():
        raise ValueError(f"{table.path} has no complete row.")
    if gaps:
        hint = absent_hint([cell for name in gaps if name in kept for cell in kept[name]])
        kind = "incomplete row" if options.drop_incomplete else "unlabelled row"
        lines = [table.lines[row] for row in np.flatnonzero(incomplete)]
        where = f"line{'s' * (len(lines) > 1)} {listing(lines, 20)}"
        table.notes.append(f"Left out {counted(len(lines), kind)}.{hint} See {where}.")
    return np.flatnonzero(~incomplete)


def _feature_names(columns: dict[str, Host]) -> tuple[str, ...]:
    """Name each entry of a column of vectors as well."""
    return tuple(
        name if column.ndim == 1 else f"{name}[{at}]"
        for name, column in columns.items()
        for at in range(column[0].size)
    )


def _stack(columns: Sequence[Host]) -> Host:
    """Do column_stack a stretch of rows at a time, which keeps its writes in the cache."""
    if len(columns) == 1 and columns[0].ndim == 2:
        return columns[0]  # vectors keep their dtype
    values = np.empty((len(columns[0]), sum(column[0].size for column in columns)))
    step = max(1024, 2**16 // values.shape[1])
    for start in range(0, len(values), step):
        values[start : start + step] = np.column_stack([c[start : start + step] for c in columns])
    return values


def _is_empty(column: Any) -> bool:
    return not any(column) if isinstance(column, list) else bool((column != column).all())


def read_table(path: Path, options: Options) -> Dataset:
    """Read the features of a table, and the columns in ``keep`` as text."""
    return features_of(open_table(path, options), options)


def features_of(table: Table, options: Options) -> Dataset:
    """Sort a table's columns into features, names and those to keep."""
    path = table.path
    index_titles = [names.title for names in table.index if names.title]
    kept = {
        name: Cells(table.index[at].text, name)
        for name in options.keep
        if (at := find(name, index_titles)) is not None
    }
    options = replace(
        options,
        keep=[name for name in options.keep if name not in kept],
        drop=[name for name in options.drop if find(name, index_titles) is None],
        id=[name for name in options.ids if find(name, index_titles) is None],
    )
    named = {_place(table, name) for name in options.columns}
    for name in options.keep:
        place = _place(table, name)
        kept[name] = Cells(text_of(table.columns[place]), name, place in table.categorical)
    header = table.header or [""] * len(table.columns)
    free = [c for c, cells in enumerate(table.columns) if header[c] or not _is_empty(cells)]
    names, free = _row_names(table, options, [c for c in free if c not in named])
    if options.drop:
        dropped = (table.titles[_place(table, name)] for name in options.drop)
        table.notes.append(f"Left out {listing(dropped)}.")
    _refuse_turned(table, names, options)
    free = _vectors_alone(table, free, names, options)
    if not free:
        raise ValueError(f"{path} has no feature columns left.")
    titles = [table.titles[c] for c in free]
    refuse_repeats(str(path), titles)
    coded = _categories(table, free, options) if options.mixed else {}
    numeric = [c for c in free if c not in coded]
    texts = [c for c in numeric if _is_text(table.columns[c])]
    if len(numeric) - len(texts) == 1 and len(options.keep) <= 1 and not options._has_blocks:
        aside = [*coded, *texts, *(_place(table, name) for name in [*options.drop, *options.ids])]
        refuse_long_table(str(path), {table.titles[c]: table.columns[c] for c in aside})
    columns = dict(zip(numeric, _numbers(table, numeric, options.decimal), strict=True))
    features = {table.titles[c]: coded[c][0] if c in coded else columns[c] for c in free}
    categories = {
        table.titles[c] if table.header else free.index(c): words for c, (_, words) in coded.items()
    }
    rows = _complete_rows(table, features, kept, options)
    if len(rows) < len(table.lines):
        features = {name: column[rows] for name, column in features.items()}
        kept = {name: cells.take(rows) for name, cells in kept.items()}
        names = [each.take(rows) for each in names]
    for name, column in features.items():
        measured = column.ndim == 1 and name not in [table.titles[c] for c in coded]
        if measured and (fault := id_likeness(name, column, name == table.titles[0])):
            warn(
                f"{path}: column {name!r} {fault}. As a feature it could "
                f"leak the groups and give a false result: leave it out with --drop {name!r}.",
                InputWarning,
            )
    return Dataset(
        _stack(list(features.values())),
        features=_feature_names(features) if table.header else None,
        names=RowNames.of(names),
        kept=kept,
        notes=tuple(table.notes),
        categories=categories,
        _titles=None if table.header else _feature_names(features),
    )


_FEATURE_TITLE = re.compile(
    r"#?(gene|transcript|probe|protein|feature|otu|asv|taxon|entrez|symbol).*"
)


def read_transposed(path: Path, options: Options) -> Dataset:
    """Read a table whose header names the observations, and whose first column the features."""
    if options.keep:
        raise ValueError(
            f"{path} has its observations in columns, so no column can say {listing(options.keep)} "
            "of them. Put that in a file with a row for each, and pass it as --labels."
        )
    options = replace(options, _listed=())
    table = open_table(path, options)
    cells = text_of(table.columns[0][:30])
    corner = table.header[0] if table.header else cells[0]
    titled = bool(_FEATURE_TITLE.fullmatch(fold(corner))) or is_id_title(corner)
    if table.header is None and options.header is None and not is_number(corner):
        raise ValueError(
            f"{path} is ambiguous: its first line may name the observations by numbers, or be a "
            "feature. Say which with --header or --no-header."
        )
    if not options.ids and corner and (titled or not any(map(is_number, cells))):
        options = replace(options, id=table.titles[0])
    data = features_of(table, options)
    names = RowNames.columns_of(data.names)
    features = None if not names or names[0].counting else tuple(names[0].text)
    observations = RowNames.of([Names.of(data.features)] if data.features else [])
    return Dataset(np.ascontiguousarray(data.values.T), features, observations, notes=data.notes)
