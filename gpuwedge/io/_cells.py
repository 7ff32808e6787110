"""Single-cell files: AnnData's .h5ad, and the matrices that 10x Genomics' Cell Ranger writes."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import take_rows
from gpuwedge._core.messages import InputWarning, counted, import_extra, listing, warn
from gpuwedge._inputs.containers import of_annotated, take_along
from gpuwedge._inputs.labels import ABSENT, Cells, is_categorical
from gpuwedge._inputs.names import Names, as_text
from gpuwedge._inputs.values import is_missing
from gpuwedge.io._dataset import (
    Dataset,
    Options,
    RowNames,
    absent_hint,
    choose_part,
    decoding,
    find,
    suffix,
)
from gpuwedge.io._grid import read_utf8
from gpuwedge.io._unpacking import check_gzip, check_unpacked, is_gzip

SUFFIXES = (".h5ad", ".h5", ".mtx")
_GENES = "Gene Expression"
_FEATURE_TYPES = frozenset(
    [_GENES, "Peaks", "Custom"]
    + [f"{kind} Capture" for kind in ("Antibody", "Antigen", "CRISPR Guide", "Multiplexing")]
)


def _obs_column(name: str, annotations: Any, wanted: str) -> Cells:
    titles = list(annotations)
    if (place := find(wanted, list(map(str, titles)))) is None:
        raise ValueError(f"{name} has no column {wanted!r} in obs; it has {listing(titles, 20)}.")
    column = annotations[titles[place]]
    cells = ("" if is_missing(cell) else as_text(cell) for cell in column)
    return Cells(cells, wanted, is_categorical(column))


def from_annotated(name: str, data: Any, options: Options) -> Dataset:
    """Return a matrix of an AnnData. The columns to keep are those of ``obs``."""
    table = of_annotated(name, data, options.key)
    values, names, notes = table.values, table.rows, table.notes
    kept = {title: _obs_column(name, table.annotations, title) for title in options.keep}
    if options.ids:
        names = [Names.of(_obs_column(name, table.annotations, a), a) for a in options.ids]
    absent = [""] if options.keep_na else list(ABSENT)
    incomplete = np.zeros(values.shape[0], bool)
    for title, cells in kept.items():
        incomplete |= (gaps := np.isin(cells, absent))
        if gaps.any() and not (options.drop_incomplete or options.drop_unlabelled):
            raise ValueError(
                f"{name}: column {title!r} of obs has no value for {counted(gaps.sum(), 'cell')}, "
                f"such as {names[0].text[gaps.argmax()]!r}.{absent_hint([cells[gaps.argmax()]])} "
                "Leave those out with --drop-unlabelled."
            )
    if incomplete.any():
        rows = np.flatnonzero(~incomplete)
        values, names = take_rows(values, rows), [column.take(rows) for column in names]
        kept = {title: cells.take(rows) for title, cells in kept.items()}
        kind = "incomplete row" if options.drop_incomplete else "unlabelled row"
        notes += (f"Left out {counted(incomplete.sum(), kind)}.",)
    features = None if table.features is None else tuple(table.features)
    data = Dataset(values, features, RowNames.of(names), kept, notes)
    return replace(
        data, _matrix_note=table.notes[0], _basis=table.basis, _is_logged=table.is_logged
    )


def _open_hdf5(path: Path, options: Options, unread: tuple[str, ...] = ()) -> Any:
    """Open a file, unless it would unpack too far. ``unread`` groups stay on disk."""
    file, sizes = import_extra("h5py", "cells", "Reading HDF5 files").File(path, "r"), []

    def measure(name: str, item: Any) -> None:
        if not f"{name}/".startswith(unread):
            sizes.append(getattr(item, "nbytes", 0))

    file.visititems(measure)
    try:
        check_unpacked(path, sum(sizes), options.max_unpacked)
    except ValueError:
        file.close()
        raise
    return file


def _read_h5ad(path: Path, options: Options) -> Dataset:
    anndata = import_extra("anndata", "cells", "Reading .h5ad files")
    with decoding(path, "AnnData file"):
        on_disk = {"X": "X/", "raw": "raw/X/"}
        unread = tuple(group for key, group in on_disk.items() if key != (options.key or "X"))
        _open_hdf5(path, options, unread).close()
        data = anndata.read_h5ad(path, backed="r")
        try:
            return from_annotated(str(path), data, options)
        finally:
            data.file.close()


def _counts(
    path: Path,
    matrix: Any,
    barcodes: list[str],
    genes: list[str],
    kinds: list[str],
    key: str | None,
) -> Dataset:
    """Take a matrix of features by cells. ``kinds`` tell the genes from antibodies and guides."""
    if matrix.shape != (len(genes), len(barcodes)):
        raise ValueError(
            f"{path} has {matrix.shape[0]:,} features and {matrix.shape[1]:,} cells, but lists "
            f"{counted(len(genes), 'feature')} and {counted(len(barcodes), 'barcode')}."
        )
    from scipy import sparse

    offered = Counter(kinds)
    kind = choose_part(
        path, "feature types", list(offered), key or (_GENES if _GENES in offered else None)
    )
    places, values = (
        [at for at, feature_kind in enumerate(kinds) if feature_kind == kind],
        sparse.csr_array(matrix.T),
    )
    others = [other for other in offered if other != kind]
    notes = (
        (f"Used the features of type {kind!r}; --key picks {listing(others)}.",) if others else ()
    )
    values = take_along(values, places, 1) if others else values
    names = RowNames.of([Names.of(barcodes, "barcode")])
    return Dataset(values, tuple(genes[at] for at in places), names, notes=notes)


def _read_h5(path: Path, options: Options) -> Dataset:
    from scipy import sparse

    with decoding(path, "HDF5 file of 10x Genomics"), _open_hdf5(path, options) as file:
        key, groups = (
            options.key,
            [name for name in file if "barcodes" in getattr(file[name], "keys", tuple)()],
        )
        if not groups:
            raise ValueError(
                f"{path} holds no matrix of 10x Genomics. An AnnData's file must end in .h5ad."
            )
        if "matrix" in groups:
            group = file["matrix"]
            genes, kinds = (
                group[f"features/{name}"].asstr()[:].tolist() for name in ("id", "feature_type")
            )
        else:  # before version 3, each genome has a group
            group, key = file[choose_part(path, "genomes", groups, key)], None
            genes = group["genes"].asstr()[:].tolist()
            kinds = [_GENES] * len(genes)
        stored = tuple(group[name][:] for name in ("data", "indices", "indptr"))
        matrix = sparse.csc_array(stored, shape=tuple(group["shape"][:].tolist()))
        matrix.check_format()  # SciPy trusts the stored indices
        return _counts(path, matrix, group["barcodes"].asstr()[:].tolist(), genes, kinds, key)


def matrices_in(folder: Path) -> list[Path]:
    """Return the Matrix Market files in a folder."""
    return sorted(
        file for file in folder.iterdir() if suffix(file) == ".mtx" and file.name[0] != "."
    )


def _beside(matrix: Path, options: Options, *names: str) -> list[list[str]]:
    """Read the list that goes with a matrix. Its name starts as the matrix's does, as on GEO."""
    start = matrix.name.rpartition("matrix")[0]
    for name in (f"{start}{name}.tsv{packed}" for name in names for packed in (".gz", "")):
        if (file := matrix.with_name(name)).exists():
            lines = read_utf8(file, options)[0].decode().splitlines()
            return [line.split("\t") for line in lines if line.strip()]
    raise FileNotFoundError(f"{matrix} needs {start}{names[0]}.tsv beside it, which names them.")


def _first_names(path: Path, rows: list[list[str]]) -> list[str]:
    """Return the first column of a list that does more than number its lines."""
    for column in zip(*rows, strict=False):
        if len(column) < 2 or not Names.of_unnamed([cell.strip('"') for cell in column]).counting:
            return list(column)
    warn(f"A list beside {path} has only row numbers, which were taken as names.", InputWarning)
    return [row[0] for row in rows]


def _read_market(path: Path, options: Options) -> Dataset:
    from scipy.io import mminfo, mmread

    features, barcodes = (
        _beside(path, options, "features", "genes"),
        _beside(path, options, "barcodes"),
    )
    with decoding(path, "Matrix Market file"):
        if is_gzip(path):
            check_gzip(path, options.max_unpacked)
        check_unpacked(path, 12 * mminfo(path)[2], options.max_unpacked)
        matrix = mmread(path, spmatrix=False)
    genes, cells = _first_names(path, features), _first_names(path, barcodes)
    kinds = [row[2] if len(row) > 2 else _GENES for row in features]
    if _FEATURE_TYPES.isdisjoint(kinds) and options.key not in kinds:  # such as chromosomes
        kinds = [_GENES] * len(features)
    return _counts(path, matrix, cells, genes, kinds, options.key)


def read_cells(path: Path, options: Options) -> Dataset:
    """Read one of these files, or a folder with one Matrix Market file."""
    if path.is_dir():
        path, *others = matrices_in(path)
        if others:
            names = listing(file.name for file in (path, *others))
            raise ValueError(
                f"{path.parent} holds several matrices: {names}. Give each as an input."
            )
    if suffix(path) != ".h5ad" and options.keep:
        raise ValueError(
            f"{path} has counts only, so it has no column {listing(options.keep)}. Use a file "
            "of labels."
        )
    reader = {".h5ad": _read_h5ad, ".h5": _read_h5, ".mtx": _read_market}[suffix(path)]
    data = reader(path, options)
    if 0 in data.values.shape:
        raise ValueError(f"{path} is empty: its matrix has shape {data.values.shape}.")
    return data


def on_shared_genes(names: list[str], samples: list[Dataset]) -> list[Dataset]:
    """Keep the genes that all samples have, and say how many each loses."""
    listed = [sample.features for sample in samples if sample.features]
    shared = set(listed[0]).intersection(*listed) if len(listed) == len(samples) else None
    if shared is None or all(len(shared) == len(set(genes)) for genes in listed):
        return samples
    if not shared:
        examples = (
            f"{name} has {listing(own, 2)}" for name, own in zip(names, listed, strict=True)
        )
        raise ValueError(f"The samples have no gene in common: {'; '.join(examples)}.")
    shared_samples = []
    for name, sample, genes in zip(names, samples, listed, strict=True):
        if lone := [gene for gene in genes if gene not in shared]:
            warn(
                f"Left out {counted(len(lone), 'gene')} of {name} that another sample lacks: "
                f"{listing(lone, 4)}.",
                InputWarning,
            )
            places = [at for at, gene in enumerate(genes) if gene in shared]
            values = take_along(sample.values, places, 1)
            sample = replace(sample, values=values, features=tuple(genes[at] for at in places))
        shared_samples.append(sample)
    return shared_samples
