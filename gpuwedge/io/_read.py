"""Choosing the reader for a path."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuwedge._core.messages import listing
from gpuwedge.io import _arrays, _tables
from gpuwedge.io._cohort import Cohort
from gpuwedge.io._dataset import Dataset, PathLike, existing, fold, suffix
from gpuwedge.io._grid import Dialect
from gpuwedge.io._pictures import IMAGES, SCANS, TIFFS, Picture, read_stack


def read(
    path: PathLike,
    *,
    mask: PathLike | None = None,
    drop: Sequence[str] = (),
    keep: Sequence[str] = (),
    drop_incomplete: bool = False,
    key: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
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
    drop_incomplete : bool
        Leave out rows with an empty cell, rather than refuse them.
    key : str, optional
        The sheet or array, where a file has several.
    encoding, delimiter, decimal, header : optional
        What a text table is found to have, unless given here.

    Returns
    -------
    Dataset
    """
    dialect = {"key": key, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    return _read(
        existing(path), _cohort(mask), drop, keep, drop_incomplete, header=header, **dialect
    )


def read_pair(
    first: PathLike, second: PathLike, *, mask: PathLike | None = None, **options: Any
) -> tuple[Dataset, Dataset]:
    """Read two samples with the options of `read`, and make sure that their features line up.

    Scans and images must agree in shape and affine. Tables' columns are matched by name.
    """
    paths, cohort = (existing(first), existing(second)), _cohort(mask)
    x, y = (_read(path, cohort, **options) for path in paths)
    if x.features and y.features and x.features != y.features:
        same = str if set(x.features) == set(y.features) else fold
        own, other = ([same(name) for name in sample] for sample in (x.features, y.features))
        if sorted(own) != sorted(other) or len(set(own)) < len(own):
            raise ValueError(
                f"{first} and {second} must have the same columns, but differ in "
                f"{listing(sorted(set(own) ^ set(other)) or own)}."
            )
        place = {name: at for at, name in enumerate(other)}
        y = replace(y, values=y.values[:, [place[name] for name in own]], features=x.features)
    return x, y


def _cohort(mask: PathLike | None) -> Cohort:
    return Cohort(None if mask is None else existing(mask))


def _read(
    path: Path,
    cohort: Cohort,
    drop: Sequence[str] = (),
    keep: Sequence[str] = (),
    drop_incomplete: bool = False,
    **dialect: Any,
) -> Dataset:
    kind, settings = suffix(path), Dialect(**dialect)
    drop, keep = ([names] if isinstance(names, str) else names for names in (drop, keep))
    if not path.is_dir() and kind in _tables.SUFFIXES:
        if cohort.mask is not None:
            raise ValueError(f"{path} is a table, which takes no mask. Use --drop.")
        return _tables.read_table(path, settings, drop, keep, drop_incomplete)
    if drop or keep:
        raise ValueError(f"{path} is no table, so it has no column {listing([*keep, *drop])}.")
    if path.is_dir():
        return cohort.folder(path)
    if kind in _arrays.SUFFIXES:
        values = _arrays.read_array(path, settings.key)
        if cohort.mask is None:
            return Dataset(values)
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
