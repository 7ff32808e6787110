"""Choosing the reader for a path."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import is_sparse
from gpuwedge._core.messages import listing
from gpuwedge._inputs.containers import take_along
from gpuwedge._inputs.names import reordering
from gpuwedge.io import _arrays, _tables
from gpuwedge.io._cohort import Cohort
from gpuwedge.io._dataset import Dataset, PathLike, existing, suffix
from gpuwedge.io._options import Options
from gpuwedge.io._picture import Picture
from gpuwedge.io._pictures import IMAGES, SCANS, TIFFS, read_stack


def read(
    path: PathLike,
    *,
    mask: PathLike | None = None,
    drop: Sequence[str] = (),
    keep: Sequence[str] = (),
    id: str | None = None,
    drop_incomplete: bool = False,
    keep_na: bool = False,
    key: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    max_unpacked: int | str | None = None,
) -> Dataset:
    """Read observations from a file or a folder.

    Parameters
    ----------
    path : path
        A .npy (memory-mapped) or .npz file; a CSV, TSV, Parquet or Excel table; a 4-D NIfTI file
        or a multi-page TIFF; or a folder of NIfTI, PNG, JPEG, TIFF or .npy files.
    mask : path, optional
        A scan, image or .npy file. Only the places where it is not zero are kept.
    drop : sequence of str
        Columns to leave out.
    keep : sequence of str
        Columns that are no features, to be returned in ``kept``: groups, strata or subjects.
    id : str, optional
        The column that names the observations. It is no feature.
    drop_incomplete : bool
        Leave out rows with an empty cell, rather than refuse them.
    keep_na : bool
        Take "NA" and the like as names in the columns of ``keep``, rather than as missing.
    key : str, optional
        The sheet or array, where a file has several.
    encoding, delimiter, decimal, header : optional
        What a text table is found to have, unless given here.
    max_unpacked : int or str, optional
        The most that a compressed file may unpack to, in bytes or as text such as "20GB". By
        default 2 GB, or 20 times the file's own size where that is more.

    Returns
    -------
    Dataset
    """
    options = Options(
        drop=drop,
        keep=keep,
        id=id,
        drop_incomplete=drop_incomplete,
        keep_na=keep_na,
        key=key,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        max_unpacked=max_unpacked,  # type: ignore[arg-type]
    )
    return read_all([path], mask, options)[0]


def read_pair(
    first: PathLike, second: PathLike, *, mask: PathLike | None = None, **options: Any
) -> tuple[Dataset, Dataset]:
    """Read two samples with the options of `read`, and make sure that their features line up.

    Scans and images must agree in shape and affine. Tables' columns are matched by name.
    """
    x, y = read_all([first, second], mask, Options(**options))
    return x, y


def read_all(paths: Sequence[PathLike], mask: PathLike | None, options: Options) -> list[Dataset]:
    """Read samples, with the features of each in the order of the first."""
    files, cohort = list(map(existing, paths)), Cohort(None if mask is None else existing(mask))
    first, *others = (_read(file, cohort, options) for file in files)
    for at, (path, other) in enumerate(zip(files[1:], others, strict=True)):
        if first.features and other.features:
            what = f"{files[0]} and {path} must have the same columns"
            if places := reordering(what, other.features, first.features):
                values = take_along(other.values, places, 1)
                others[at] = replace(other, values=values, features=first.features)
        elif options.header is None and all(map(is_table, (files[0], path))):
            _refuse_shared_header(files[0], path, first, other)
    return [first, *others]


def is_table(path: Path) -> bool:
    """Tell whether a path is read as a table, with named columns."""
    return not path.is_dir() and suffix(path) in _tables.SUFFIXES


def _refuse_shared_header(first: Path, second: Path, x: Dataset, y: Dataset) -> None:
    """Two tables hardly start with the same observation. They do start with the same gene IDs."""
    if x.values.shape[1] != y.values.shape[1] or np.array_equal(x.values, y.values):
        return
    top = np.sort(x.values[0])
    if len(top) < 2 or (np.diff(top) == 0).any() or not np.array_equal(top, np.sort(y.values[0])):
        return
    if not any((np.sort(each.values[1:1000], axis=1) == top).all(axis=1).any() for each in (x, y)):
        raise ValueError(
            f"{first} and {second} are ambiguous: both start with the same line of numbers, which "
            "may be column names or an observation. Say which with --header or --no-header."
        )


def _read(path: Path, cohort: Cohort, options: Options) -> Dataset:
    kind = suffix(path)
    if is_table(path):
        if cohort.mask is not None:
            raise ValueError(f"{path} is a table, which takes no mask. Use --drop.")
        return _tables.read_table(path, options)
    if columns := [*options.keep, *options.drop]:
        raise ValueError(f"{path} is no table, so it has no column {listing(columns)}.")
    if path.is_dir():
        return cohort.folder(path)
    if kind in _arrays.SUFFIXES:
        values = _arrays.read_array(path, options)
        if cohort.mask is None:
            return Dataset(values)
        if is_sparse(values):
            raise ValueError(f"{path} is a sparse matrix, which takes no mask.")
        rows = ((len(values), Picture(f"{path} (row {at})", row)) for at, row in enumerate(values))
        return Dataset(cohort.stack(rows))
    if kind in (*SCANS, *TIFFS) and len(values := cohort.stack(read_stack(path))) > 1:
        return Dataset(values)
    if kind in (*SCANS, *IMAGES):
        raise ValueError(f"{path} is a single picture. Give a folder of them, or a stack.")
    raise ValueError(
        f"{path} is of no kind that can be read: .npy, .npz, .csv, .tsv, .txt, .parquet, .xlsx, "
        ".nii, .nii.gz, .tif, or a folder. Save it as one of those."
    )
