"""Choosing the reader for a path."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpuwedge._core.arrays import is_sparse
from gpuwedge._core.messages import DesignWarning, InputWarning, listing, warn
from gpuwedge._inputs.containers import (
    columns_of_scans,
    is_annotated,
    is_image,
    is_scans,
    take_along,
)
from gpuwedge._inputs.names import pool, reordering
from gpuwedge.io import _arrays, _cells, _parquet, _tables
from gpuwedge.io._brains import Image
from gpuwedge.io._cohort import (
    PARTICIPANT,
    Cohort,
    expand,
    in_natural_order,
    names_of,
    several_scans,
)
from gpuwedge.io._dataset import Dataset, Options, RowNames, existing, suffix
from gpuwedge.io._grid import EXCEL_SUFFIXES, TEXT_SUFFIXES
from gpuwedge.io._pictures import IMAGES, SCANS, TIFFS, read_stack
from gpuwedge.io._tables import read_transposed
from gpuwedge.io._unpacking import refuse_unread

Source: TypeAlias = Any
"""A path, a pattern, a list of files, images of nibabel, or an AnnData."""


def read(
    path: Source,
    *,
    mask: Any = None,
    drop: Sequence[str] = (),
    keep: Sequence[str] = (),
    id: str | Sequence[str] | None = None,
    drop_incomplete: bool = False,
    drop_unlabelled: bool = False,
    keep_na: bool = False,
    key: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    max_unpacked: int | str | None = None,
    transpose: bool = False,
    mixed: bool = False,
) -> Dataset:
    """Read observations from a file, a folder, or the files that match a pattern.

    Parameters
    ----------
    path : path, sequence of paths, images of nibabel, or AnnData
        One file with all the observations: .npy (memory-mapped) or .npz; a CSV, TSV, Parquet or
        Excel table; a 4-D scan or a multi-page TIFF; .h5ad, or a matrix of 10x Genomics. Or one
        file for each observation, as a folder, a list, or a pattern such as
        ``"ds/sub-*/anat/*_T1w.nii.gz"``: NIfTI, CIFTI, GIFTI, MGH, .hdr and .img, PNG, JPEG, TIFF
        or .npy.
    mask : path, image, array or "auto", optional
        Only the places where it is not zero are kept. "auto" keeps those that are finite in all
        observations, and vary. A place that is NaN in all is always left out.
    drop : sequence of str
        Columns to leave out.
    keep : sequence of str
        Columns that are no features, to be returned in ``kept``: groups, strata or subjects.
        An AnnData has those of ``obs``, and a BIDS pattern has "participant_id".
    id : str or sequence of str, optional
        The column that names the observations, or the columns that do together. It is no feature.
    drop_incomplete : bool
        Leave out rows with an empty cell, rather than refuse them.
    drop_unlabelled : bool
        Leave out only the rows with an empty cell in a column of ``keep``.
    keep_na : bool
        Take "NA" and the like as names in the columns of ``keep``, rather than as missing.
    key : str, optional
        The sheet, the array or the column of vectors, where a file has several. Of an AnnData, a
        layer, an entry of ``obsm``, or "raw", in place of X.
    encoding, delimiter, decimal, header : optional
        What a text table is found to have, unless given here.
    max_unpacked : int or str, optional
        The most that a compressed file may unpack to, in bytes or as text such as "20GB". By
        default 2 GB, or 20 times the file's own size where that is more.
    transpose : bool
        The observations are in columns, as in a table of genes by samples.
    mixed : bool
        Take text columns as categories, and empty cells as missing, for ``metric="gower"``.

    Returns
    -------
    Dataset
        It can be passed wherever an array can. Its ``names`` let labels be matched by name, and
        its ``notes`` say what was left out or assumed.

    See Also
    --------
    read_pair : Two samples, with their features lined up.
    read_labels : The labels, from another file.

    Notes
    -----
    Where a file can be read in two ways, the ValueError names the keyword that settles it. Scans
    that would fill a quarter of the memory go to a temporary file, from which the tests stream.

    Examples
    --------
    >>> import gpuwedge as gw, pathlib
    >>> _ = pathlib.Path("t.csv").write_text("group;length\\na;1,5\\nb;2,25\\n")
    >>> data = gw.io.read("t.csv", keep=["group"])
    >>> data.values.tolist(), data.kept
    ([[1.5], [2.25]], {'group': ['a', 'b']})
    """
    options = Options(
        drop=drop,
        keep=keep,
        id=id,
        drop_incomplete=drop_incomplete,
        drop_unlabelled=drop_unlabelled,
        keep_na=keep_na,
        key=key,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        max_unpacked=max_unpacked,  # type: ignore[arg-type]
        transpose=transpose,
        mixed=mixed,
    )
    return _warned(read_all([path], mask, options), options)[0]


def read_pair(
    first: Source, second: Source, *, mask: Any = None, **options: Any
) -> tuple[Dataset, Dataset]:
    """Read two samples, and make sure that their features line up.

    Parameters
    ----------
    first, second : path, list of paths, or AnnData
        Anything that `read` takes.
    mask, **options
        As in `read`. They hold for both.

    Returns
    -------
    Dataset, Dataset
        The second has its features in the order of the first.

    See Also
    --------
    read : One input.

    Notes
    -----
    Scans and images must agree in shape and geometry. Tables must have the same columns. Counts of
    cells keep the genes that both have, with a warning that counts the others.

    Examples
    --------
    >>> import gpuwedge as gw, pathlib
    >>> _ = pathlib.Path("x.csv").write_text("a,b\\n1,2\\n")
    >>> _ = pathlib.Path("y.csv").write_text("b,a\\n4,3\\n")
    >>> gw.io.read_pair("x.csv", "y.csv")[1].values.tolist()
    [[3.0, 4.0]]
    """
    chosen = Options(**options)
    x, y = _warned(read_all([first, second], mask, chosen), chosen)
    return x, y


def _warn_of_several_scans(samples: list[Dataset], advice: str) -> None:
    all_names = pool([RowNames.columns_of(sample.names) for sample in samples])
    for names in all_names:
        from_paths = names.title == PARTICIPANT and samples[0].features is None
        if from_paths and (fault := several_scans(names, all_names, advice)):
            warn(fault, DesignWarning)


def _warned(samples: list[Dataset], options: Options) -> list[Dataset]:
    if PARTICIPANT not in options.keep:
        advice = f"Read with keep=['{PARTICIPANT}'], and pass that column as subjects=."
        _warn_of_several_scans(samples, advice)
    return samples


def _is_in_memory(source: Source) -> bool:
    """Tell images, and a column of paths, whose files are named by the column's own index."""
    is_listed = isinstance(source, list | tuple) and not any(map(is_image, source))
    return is_scans(source) and not is_listed


def read_samples(samples: Mapping[Any, Any], mask: Any, has_blocks: bool) -> dict[Any, Any]:
    """Read the samples of a call that are images or paths. With a mask, arrays are such too."""
    cohort, chosen = Cohort(mask), {}
    for name, sample in samples.items():
        if isinstance(sample, Dataset) and mask is not None:
            raise ValueError(f"{name} has been read already. Give the mask to gpuwedge.io.read.")
        if titles := columns_of_scans(sample):
            if len(titles) > 1:
                raise ValueError(
                    f"{name} has several columns of scans: {listing(titles)}. Keep one."
                )
            note = f"Read the scans in the column {titles[0]!r}. The other columns are no features."
            scans = cohort.in_memory(str(name), sample[titles[0]])
            chosen[name] = replace(
                scans, kept=dict(sample.items()), notes=(note,), _matrix_note=note
            )
        elif mask is not None and not is_scans(sample):
            if not isinstance(sample, np.ndarray | list | tuple):
                raise TypeError(
                    f"mask is for images, paths and NumPy arrays; {name} is none of those."
                )
            chosen[name] = cohort.in_memory(str(name), sample)
        elif is_scans(sample):
            chosen[name] = cohort.in_memory(str(name), sample)
            if not _is_in_memory(sample) and len(set(sample)) == len(sample) > 1:
                chosen[name] = replace(chosen[name], names=RowNames.of(names_of(list(sample))))
    if not has_blocks:
        advice = (
            "Pass each scan's participant as subjects=; or, if each is in every group, strata=."
        )
        _warn_of_several_scans(list(chosen.values()), advice)
    return {
        **samples,
        **dict(zip(chosen, cohort.without_background(list(chosen.values())), strict=True)),
    }


def describe(source: Source) -> str:
    """Name an input in a message."""
    if _is_in_memory(source):
        return "the images"
    if isinstance(source, list | tuple):
        return f"{source[0]} and {len(source) - 1:,} more" if source else "The list of files"
    return "the AnnData" if is_annotated(source) else str(source)


def _located(source: Source) -> Any:
    """Return the path of an input, or the files of a pattern or a list, or an AnnData."""
    if is_annotated(source) or _is_in_memory(source):
        return source
    if isinstance(source, list | tuple):
        located: Any = [Path(file).expanduser() for file in source]
    else:
        located = in_natural_order(expand(source) or ()) or existing(source)
    refuse_unread(located)
    return _parquet.parts_of(located) or located


def has_columns(source: Source) -> bool:
    """Tell whether an input has named columns beside its features."""
    try:
        located = _located(source)
    except FileNotFoundError:
        return False
    return is_table(located) or (isinstance(located, Path) and suffix(located) == ".h5ad")


def read_all(sources: Sequence[Source], mask: Any, options: Options) -> list[Dataset]:
    """Read samples, with the features of each in the order of the first."""
    located, cohort = list(map(_located, sources)), Cohort(mask, options.max_unpacked)
    names = [
        describe(located_one if isinstance(located_one, Path) else given)
        for located_one, given in zip(located, sources, strict=True)
    ]
    samples = [
        _read(located_one, name, cohort, options)
        for located_one, name in zip(located, names, strict=True)
    ]
    if all(_holds_cells(located_one, cohort) for located_one in located):
        samples = _cells.on_shared_genes(names, samples)
    first, *others = cohort.without_background(samples)
    for at, (path, other) in enumerate(zip(located[1:], others, strict=True)):
        if first.features and other.features:
            what = f"{names[0]} and {names[at + 1]} must have the same columns"
            if places := reordering(what, other.features, first.features):
                values = take_along(other.values, places, 1)
                others[at] = replace(other, values=values, features=first.features)
        elif options.header is None and all(map(is_table, (located[0], path))):
            _refuse_shared_header(located[0], path, first, other)
    return [first, *others]


def is_table(path: object) -> bool:
    """Tell whether a path is read as a table, with named columns."""
    if isinstance(path, _parquet.Parts):
        return True
    return isinstance(path, Path) and not path.is_dir() and suffix(path) in _tables.SUFFIXES


def _holds_cells(path: Any, cohort: Cohort) -> bool:
    if not isinstance(path, Path):
        return is_annotated(path)
    if path.is_dir():
        entries = list(path.iterdir())
        has_barcodes = any("barcodes" in entry.name for entry in entries)
        return bool(_cells.matrices_in(path)) and (
            has_barcodes or not cohort.pictures_among(entries)
        )
    return suffix(path) in _cells.SUFFIXES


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


def _warn_of_unused(path: Any, name: str, cohort: Cohort, options: Options) -> None:
    """Warn about an option that this kind of input has no use for."""
    kind = suffix(path) if isinstance(path, Path) and not path.is_dir() else None
    cells, is_text = _holds_cells(path, cohort), kind in TEXT_SUFFIXES
    has_parts = cells or kind in (".npz", *EXCEL_SUFFIXES) or (is_table(path) and not is_text)
    has_ids = is_table(path) or kind == ".h5ad" or is_annotated(path)
    of_labels = bool(options._listed) and kind not in _arrays.SUFFIXES
    unused = {
        "key": options.key is not None and not has_parts,
        "id": bool(options.ids) and not (has_ids or of_labels),
        "delimiter": options.delimiter is not None and not is_text,
        "decimal": options.decimal is not None and not is_table(path),
        "header": options.header is not None and not is_table(path),
    }
    for option in (option for option, ignored in unused.items() if ignored):
        warn(f"--{option} ({option}=) has no use for {name}, and was ignored.", InputWarning)


def _read(path: Any, name: str, cohort: Cohort, options: Options) -> Dataset:
    _warn_of_unused(path, name, cohort, options)
    if is_table(path):
        if cohort.is_masked:
            raise ValueError(f"{name} is a table, which takes no mask. Use --drop.")
        return (read_transposed if options.transpose else _tables.read_table)(path, options)
    cells, is_array = (
        _holds_cells(path, cohort),
        isinstance(path, Path) and suffix(path) in _arrays.SUFFIXES,
    )
    if options.transpose and not is_array:
        raise ValueError(
            f"{name} says itself what its observations are, so --transpose has no use."
        )
    has_files = isinstance(path, list) or (isinstance(path, Path) and path.is_dir())
    if columns := [*options.drop, *(() if cells or has_files else options.keep)]:
        raise ValueError(f"{name} is no table, so it has no column {listing(columns)}.")
    if cells and cohort.is_masked:
        raise ValueError(f"{name} holds single cells, which take no mask.")
    if cells:
        return (
            _cells.read_cells(path, options)
            if isinstance(path, Path)
            else _cells.from_annotated(name, path, options)
        )
    if _is_in_memory(path):
        return cohort.in_memory(name, path)
    if isinstance(path, list):
        return cohort.matches(name, path, options.keep)
    if path.is_dir():
        return cohort.folder(path, options.keep)
    if is_array:
        return Dataset(_array(path, cohort, options))
    if (
        suffix(path) in (*SCANS, *TIFFS)
        and len(values := cohort.stack(read_stack(path, options.max_unpacked))) > 1
    ):
        return Dataset(values)
    if suffix(path) in (*SCANS, *IMAGES):
        raise ValueError(
            f"{path} is a single picture. Give a folder of them, a stack, or for each sample a "
            'pattern in quotation marks, such as "patients/*.nii.gz".'
        )
    raise ValueError(
        f"{path} is of no kind that can be read: .npy, .npz, .csv, .tsv, .txt, .parquet, .xlsx, "
        ".h5ad, .h5, .mtx, .nii, .mgz, .gii, .hdr, .tif, or a folder. Save it as one of those."
    )


def _array(path: Path, cohort: Cohort, options: Options) -> Any:
    values = _arrays.read_array(path, options)
    if options.transpose and values.ndim != 2:
        raise ValueError(f"{path} has shape {values.shape}, and --transpose needs two axes.")
    if options.transpose:
        values = values.T.tocsr() if is_sparse(values) else values.T
    if not cohort.is_masked:
        return values
    if is_sparse(values):
        raise ValueError(f"{path} is a sparse matrix, which takes no mask.")
    return cohort.stack(
        (len(values), Image(f"{path} (row {at})", row)) for at, row in enumerate(values)
    )
