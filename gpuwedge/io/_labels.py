"""Files with one value for each observation: labels, strata or subjects."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gpuwedge._core.messages import listing, warn
from gpuwedge.io import _arrays
from gpuwedge.io._dataset import PathLike, counted, existing, find, fold, suffix
from gpuwedge.io._grid import Dialect, Grid, read_grid
from gpuwedge.io._layout import require_width, trim


def read_labels(
    path: PathLike,
    size: int,
    *,
    names: Sequence[str] | None = None,
    column: str | None = None,
    encoding: str | None = None,
) -> list[str]:
    """Read one value for each of ``size`` observations.

    Parameters
    ----------
    path : path
        A list with one value a line, a NumPy file, or a table. A header is optional.
    size : int
    names : sequence of str, optional
        The observations' names. Where the file has a column of names, rows are matched by it,
        and otherwise they are taken in order.
    column : str, optional
        The column of values, where there are several.
    encoding : str, optional
    """
    file = existing(path)
    if suffix(file) in _arrays.SUFFIXES:
        values = _arrays.read_array(file).ravel().tolist()
        cells = [value.decode() if isinstance(value, bytes) else str(value) for value in values]
        return _sized(file, ["" if cell == "nan" else cell for cell in cells], size)
    grid = read_grid(file, Dialect(encoding=encoding), spaces=False)
    if max(map(len, grid.rows)) == 1 and len(set(map(tuple, grid.rows))) == len(grid.rows):
        # Labels such as "high dose" repeat. Lines that do not are such as "s01 control".
        grid = read_grid(file, Dialect(encoding=encoding))
    if len(grid.rows) == 1:
        grid.rows, grid.lines = [[cell] for cell in grid.rows[0]], grid.lines * len(grid.rows[0])
    width = trim(grid)
    if len(grid.rows[0]) == width - 1:
        grid.rows[0].insert(0, "")
    require_width(grid, width)
    columns = [list(cells) for cells in zip(*grid.rows, strict=True)]
    key = _name_column(grid, columns, names) if names and width > 1 else None
    others = [c for c in range(width) if c != key and (c or key is not None or width == 1)]
    if column is not None:
        if (place := find(column, grid.rows[0])) is None:
            raise ValueError(
                f"{file} has no column {column!r}; it has {listing(grid.rows[0], 20)}."
            )
    elif len(others) == 1:
        place = others[0]
    else:
        raise ValueError(
            f"{file} has the columns {listing(grid.rows[0])}. Choose one with --group."
        )
    cells = columns[place]
    if names and key is not None:
        return _sized(file, _by_name(file, columns[key], cells, names), size)
    # A heading is a first value that is one too many, and that no observation has.
    heading = column is not None or (len(cells) == size + 1 and cells[0] not in cells[1:])
    return _sized(file, cells[heading:], size)


def _stem(name: str) -> str:
    """Let "scan1" stand for the file "scan1.nii.gz"."""
    folded = fold(name).removesuffix(".gz")
    stem, _, extension = folded.rpartition(".")
    return stem if extension in ("nii", "png", "jpg", "jpeg", "tif", "tiff", "npy") else folded


def _name_column(grid: Grid, columns: list[list[str]], names: Sequence[str]) -> int | None:
    wanted = set(map(_stem, names))
    shared = [len(wanted & set(map(_stem, cells))) for cells in columns]
    if any(list(names) == [str(at + start) for at in range(len(names))] for start in (0, 1)):
        # These are only row numbers, which a column may have or not.
        return shared.index(len(wanted)) if len(wanted) in shared else None
    if not max(shared):
        raise ValueError(
            f"{grid.path} has none of the observations' names ({listing(names, 3)}). Use those "
            "names, or give a single column in the observations' order."
        )
    return shared.index(max(shared))


def _by_name(file: Path, keys: list[str], cells: list[str], names: Sequence[str]) -> list[str]:
    same = str if set(names) <= set(keys) else _stem
    keys, wanted = list(map(same, keys)), list(map(same, names))
    for where, listed in ((file, keys), ("The data", wanted)):
        if repeated := [name for name, times in Counter(listed).items() if times > 1]:
            raise ValueError(f"{where} has the name {listing(repeated)} more than once.")
    value = dict(zip(keys, cells, strict=True))
    if absent := [name for name in names if same(name) not in value]:
        raise ValueError(f"{file} has no row for {listing(absent)}.")
    if spare := sorted(set(keys[1:]) - set(wanted)):
        warn(f"{file} has {counted(len(spare), 'row')} without an observation: {listing(spare)}.")
    return [value[name] for name in wanted]


def _sized(file: Path, cells: list[str], size: int) -> list[str]:
    if len(cells) != size:
        raise ValueError(f"{file} has {counted(len(cells), 'value')} for {size:,} observations.")
    if gaps := [at for at, cell in enumerate(cells, 1) if cell in ("", "NA", "NaN")]:
        raise ValueError(f"{file} has no value for observation {gaps[0]}. Fill it in.")
    return cells
