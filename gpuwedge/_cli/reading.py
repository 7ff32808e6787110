"""From the input flags to observations with their labels."""

import math
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpuwedge import io
from gpuwedge._cli.sources import (
    WHERE,
    Source,
    conditions,
    find_sources,
    has_groups,
    through_subjects,
    unused_columns,
    with_all_covariates,
)
from gpuwedge._core.arrays import Host
from gpuwedge._core.files import copy_of_rows
from gpuwedge._core.messages import DesignWarning, counted, listing, tells_of_left_out_rows, warn
from gpuwedge._graphs.graph import Graph
from gpuwedge._inputs.columns import COVARIATE
from gpuwedge._inputs.containers import Observations, unpack
from gpuwedge._inputs.join import match_rows
from gpuwedge._inputs.labels import Factor, factor_of, is_categorical
from gpuwedge._inputs.matrix import DistanceMatrix
from gpuwedge._inputs.names import Names, fold, pool, stem
from gpuwedge.io._cohort import FOLDER, PARTICIPANT, in_natural_order, several_scans
from gpuwedge.io._dataset import Options, absent_hint, find, suffix
from gpuwedge.io._labels import LabelFile
from gpuwedge.io._parquet import SUFFIXES as PARQUET
from gpuwedge.io._pictures import IMAGES, SCANS
from gpuwedge.io._read import describe, read_all

_TEXT_FLAGS = "key", "encoding", "delimiter", "decimal", "max_unpacked"
_TABLE_FLAGS = "drop", "id", "drop_incomplete", "drop_unlabelled", "keep_na", "header", "transpose"


@dataclass
class Reading:
    """What was read. ``samples`` is empty where only a graph and labels were given."""

    samples: dict[str, Observations]
    columns: dict[str, Factor]
    """The "labels", "strata", "subjects" and other values of the rows."""
    said: list[str]
    distances: bool

    @property
    def labels(self) -> Factor:
        return self.columns["labels"]

    def keep(self, rows: Host) -> None:
        """Leave out all other rows."""
        self.columns = {name: factor.take(rows) for name, factor in self.columns.items()}
        start = 0
        for path, sample in list(self.samples.items()):
            if self.distances:
                kept_rows, values = rows, DistanceMatrix(sample).tile(rows, rows)
                sample = Observations(values, sample.rows)
            else:
                stop = start + sample.values.shape[0]
                kept_rows = rows[(start <= rows) & (rows < stop)] - start
                values, start = copy_of_rows(sample.values, kept_rows), stop
            names = [column.take(kept_rows) for column in sample.rows]
            self.samples[path] = replace(sample, values=values, rows=names)
            if not len(kept_rows):
                del self.samples[path]


def _check_flags(options: Namespace) -> None:
    inputs, labelled = len(options.inputs), options.group or options.labels
    if inputs and options.distances:
        raise ValueError("Give inputs with features, or --distances, but not both.")
    if not has_groups(options):
        if inputs + bool(options.distances) != 1 or options.group or options.only:
            raise ValueError(
                "Give one input with all rows, or --distances, and no --group or --only."
            )
        return
    if inputs > 1 and (labelled or (options.compare and inputs == 2)):
        raise ValueError(
            "Two inputs or more are the samples themselves: --group, --labels and --compare are "
            "for one input that holds them all."
        )
    if inputs == 1 and not labelled:
        raise ValueError(
            "One input must hold both samples: name the column that tells them apart with "
            "--group, or a file with --labels. Or give a second input."
        )
    if not inputs and not (options.labels and (options.distances or options.load_graph)):
        raise ValueError(
            "Give two inputs, or one with --group, or --distances or --load-graph with --labels. "
            "Put inputs before --drop, which takes several names."
        )
    if not inputs and (options.mask or options.drop or options.transpose):
        raise ValueError("--mask, --drop and --transpose need an input with features.")


def _gathered(flags: Namespace) -> Namespace:
    """Take many scans or Parquet parts as one input, which the shell has expanded."""
    kinds = {suffix(Path(path)) for path in flags.inputs}
    scans = kinds & {*SCANS, *IMAGES} or (kinds == {".npy"} and len(flags.inputs) > 3)
    parts = kinds <= set(PARQUET) and (flags.labels or flags.group or not has_groups(flags))
    expanded = len(flags.inputs) > 1 and (
        ((flags.labels or not has_groups(flags)) and scans) or parts
    )
    if not expanded:
        return flags
    files = list(map(Path, flags.inputs))
    by_shell = any(flags.inputs == sorted(flags.inputs, key=key) for key in (str, str.casefold))
    files = in_natural_order(files) if by_shell else files  # as if the pattern had been quoted
    return Namespace(**vars(flags) | {"inputs": [list(map(str, files))]})


def _describe(path: str, data: io.Dataset, distances: bool, in_result: bool) -> list[str]:
    """``in_result``: the result is printed beside this, and says which matrix was used."""
    shape = data.values.shape[1:]
    layout = f" ({' x '.join(map(str, shape))})" if len(shape) > 1 else ""
    features = f"{counted(len(data), 'row')} of {counted(math.prod(shape), 'feature')}{layout}"
    notes = [note for note in data.notes if not (in_result and note == data._matrix_note)]
    of_rows = list(filter(tells_of_left_out_rows, notes))
    others = [note for note in notes if note not in of_rows]
    read = f"Read {path}: {'a distance matrix' if distances else features}."
    return [" ".join([read, *others]), *of_rows]


def _merge_spellings(factor: Factor, what: str, said: list[str]) -> Factor:
    """Treat values that differ only in letter case or spacing as one, if two or more remain."""
    usual: dict[str, str] = {}
    for code in np.argsort(-np.bincount(factor.codes), kind="stable"):
        usual.setdefault(fold(factor.values[code]), factor.values[code])
    if len(usual) in (1, len(factor.values)):
        return factor
    changed = [value for value in factor.values if usual[fold(value)] != value]
    said.append(
        f"Took the {what} {listing(changed)} as {listing(usual[fold(v)] for v in changed)}. "
        "--keep-case keeps them apart."
    )
    merged = factor_of([usual[fold(value)] for value in factor.values])
    return factor._replace(codes=merged.codes[factor.codes], values=merged.values)


def describe_groups(labels: Factor) -> str:
    """List the groups with their sizes."""
    sizes = zip(labels.values[:20], np.bincount(labels.codes), strict=False)
    more = ", ..." * (len(labels.values) > 20)
    return ", ".join(f"{name!r} ({size:,})" for name, size in sizes) + more


def _choose_groups(reading: Reading, chosen: list[str], flag: str) -> None:
    groups, listed_groups = reading.labels.values, describe_groups(reading.labels)
    places = {find(name, groups) for name in chosen}
    if None in places or len(places) < 2:
        raise ValueError(f"{flag} needs two different ones of the groups {listed_groups}.")
    rows = np.flatnonzero(np.isin(reading.labels.codes, np.array(list(places))))
    if others := len(reading.labels.codes) - len(rows):
        reading.said.append(f"Left out {counted(others, 'row')} of other groups.")
        reading.keep(rows)


def _choose_rows(reading: Reading, column: str, allowed: list[str]) -> None:
    """Do --where."""
    factor = reading.columns.pop(WHERE + column)
    places = []
    for value in allowed:
        if (place := find(value, factor.values)) is None:
            place = find(stem(value), list(map(stem, factor.values)))  # as 2 for 2.0
        if place is None:
            raise ValueError(
                f"--where: no row has {column}={value}. There are {describe_groups(factor)}."
            )
        places.append(place)
    rows = np.flatnonzero(np.isin(factor.codes, places))
    reading.said.append(
        f"Kept {len(rows):,} of {len(factor.codes):,} rows, where {column} is {listing(allowed)}."
    )
    reading.keep(rows)


def _drop_unlabelled(reading: Reading, name: str, file: LabelFile, flags: Namespace) -> None:
    """Refuse, or leave out, the rows for which a label file has no value."""
    factor, path = reading.columns[name], file.path
    chosen = name == "labels" and (flags.compare or flags.only)
    absent = {""} if flags.keep_na else file.absent(2 if chosen else len(factor.values))
    words = [value for value in factor.values if value in absent]
    gaps = np.array([value in absent for value in factor.values])[factor.codes]
    if not words:
        return
    who, rows = "", pool([each.rows for each in reading.samples.values()])
    if rows and not rows[0].counting:
        names = rows[0].take(np.flatnonzero(gaps)).text
        who = f": {listing((name.rpartition('/')[2] for name in names), 20)}"
    elif flags.missing == "drop":
        who = f": those at {listing((np.flatnonzero(gaps) + 1).tolist(), 20)}"
    left, hint = counted(int(gaps.sum()), "row"), absent_hint(words)
    value = f"value of the {name}" if name.startswith(COVARIATE) else "value"
    if not (flags.drop_incomplete or flags.drop_unlabelled):
        raise ValueError(
            f"{path} has no {value} for observation {gaps.argmax() + 1} ({left}{who}).{hint} Fill "
            "it in, or leave out such rows with --drop-unlabelled."
        )
    reading.said.append(f"Left out {left} with no {value} in {path}{who}.{hint}")
    reading.keep(np.flatnonzero(~gaps))


def _read_inputs(flags: Namespace, sources: dict[str, Source]) -> dict[str, io.Dataset]:
    text = {name: getattr(flags, name) for name in _TEXT_FLAGS}
    if flags.distances:
        return {flags.distances: io.read_distances(flags.distances, **text)}
    if not flags.inputs:
        return {}
    options = Options(
        keep=list(dict.fromkeys(str(column) for file, column in sources.values() if file is None)),
        _listed=[file.listed(column) for file, column in sources.values() if file],
        mixed=flags.metric == "gower",
        _has_blocks=bool(flags.strata or flags.subjects),
        **text,
        **{name: getattr(flags, name) for name in _TABLE_FLAGS},
    )
    seen: Counter[str] = Counter()
    datasets = {}
    for path, data in zip(
        map(describe, flags.inputs), read_all(flags.inputs, flags.mask, options), strict=True
    ):
        datasets[path + " (again)" * seen[path]] = data
        seen[path] += 1
    return datasets


def _in_order_of_graph(reading: Reading, rows: list[Names], graph: Graph, path: str) -> None:
    """Put the labels in the order of a saved graph's nodes, if both have names."""
    size, nodes = len(reading.labels.codes), graph._origin.names
    if graph.n_nodes != size:
        raise ValueError(f"{path} has {graph.n_nodes:,} nodes, not {size:,}.")
    if nodes is None or not reading.samples:
        return
    # The files may have moved since, and a folder may stand for a group.
    keys = [Names.of([n.rpartition("/")[2] for n in c.text]) if c.paths else c for c in rows]
    order = match_rows(f"The input, against {path},", keys, [nodes], size).arrange(np.arange(size))
    if (order != np.arange(size)).any():
        reading.said.append(f"Matched the rows to the nodes of {path} by name.")
        reading.columns = {name: factor.take(order) for name, factor in reading.columns.items()}
        reading.samples = {}  # they are in another order than the nodes, so no plot can use them


def _refuse_turned(file: LabelFile, sets: dict[str, io.Dataset], size: int) -> None:
    """Raise if a plain list of values fits the input's columns, and not its rows."""
    lengths = file.n_lines, file.n_lines - 1  # without and with a heading
    for path, data in sets.items() if len(file.titles) == 1 and size not in lengths else ():
        if data.values.ndim == 2 and data.values.shape[1] in lengths:
            raise ValueError(
                f"{file.path} has a value for each column of {path}, and not for each of its "
                f"{size:,} rows. If each column is an observation, use --transpose."
            )


def _require_subjects(reading: Reading, sources: dict[str, Source], flags: Namespace) -> None:
    """Refuse several scans of one participant, unless the design allows for them."""
    if "subjects" in reading.columns:
        return
    columns: dict[str | None, str | None] = {PARTICIPANT: PARTICIPANT}
    for file in filter(None, (source.file for source in sources.values())):
        columns |= {
            row_title: key
            for row_title, key in file.matched_by.items()
            if str(row_title).startswith(FOLDER)
        }
    strata = reading.columns["strata"].codes.tolist() if "strata" in reading.columns else []
    labels = reading.labels.codes.tolist()
    has_folders = any(isinstance(path, str) and Path(path).is_dir() for path in flags.inputs)
    all_names = pool([each.rows for each in reading.samples.values()])
    for names in all_names:
        paired = strata and len(set(zip(strata, names.text, strict=True))) == len(set(strata))
        if names.title not in columns or paired:
            continue
        column = columns[names.title] or "FILE"
        advice = f"Add --subjects {column}; or, where each is in both groups, --strata {column}."
        if not (fault := several_scans(names, all_names, advice)):
            continue
        # Each folder may number its own participants from 1, or all may be of one person.
        repeats = len(set(zip(labels, names.text, strict=True))) < len(names)
        if not has_folders or (repeats and names.n_distinct > 1):
            raise ValueError(fault)
        warn(fault, DesignWarning)


def _read_with(
    flags: Namespace, sources: dict[str, Source]
) -> tuple[dict[str, io.Dataset], dict[str, Source]]:
    """Return the inputs, and the sources that they turn out to have."""
    if through := through_subjects(sources, flags):
        try:
            return _read_inputs(flags, through), through
        except ValueError as error:
            if " has no column " not in str(error):
                raise
    try:
        return _read_inputs(flags, sources), sources
    except ValueError as error:
        labels = next((file for file, _ in sources.values() if file), None)
        if labels is None or " has no column " not in str(error):
            raise
        raise ValueError(f"{error} {labels.path} has {listing(labels.titles, 20)}.") from None


def _names_of_blocks(sets: dict[str, io.Dataset], sources: dict[str, Source]) -> list[Names]:
    """Return the data's own column of subjects or strata, if a sheet has a row for each."""
    files = [source.file for source in sources.values() if source.file]
    for role in "subjects", "strata":
        file, column = sources.get(role, Source(None, None))
        if column and not file and any(sheet.names_its_rows(column) for sheet in files):
            return [Names.of([a for data in sets.values() for a in data.kept[column]], column)]
    return []


def load(flags: Namespace, graph: Graph | None) -> Reading:
    """Read all input files. ``graph`` is a saved one."""
    flags = _gathered(flags)
    _check_flags(flags)
    if flags.missing == "drop":
        flags = Namespace(**vars(flags) | {"drop_unlabelled": True})
    sets, sources = _read_with(flags, find_sources(flags))
    distances = bool(flags.distances)
    said = [
        line
        for path, data in sets.items()
        for line in _describe(path, data, distances, not flags.json)
    ]
    reading = Reading(
        {path: unpack(path, data) for path, data in sets.items()}, {}, said, distances
    )
    size, rows = (
        sum(map(len, sets.values())),
        pool([each.rows for each in reading.samples.values()]),
    )
    if distances and sets[flags.distances].values.ndim == 1:
        size = DistanceMatrix(sets[flags.distances]).n
    elif graph is not None and not sets:
        size, rows = graph.n_nodes, [*filter(None, [graph._origin.names])]
    if "labels" not in sources:
        codes = np.repeat(np.arange(len(sets)), list(map(len, sets.values())))
        reading.columns["labels"] = Factor(codes, list(sets))
    rows = [*_names_of_blocks(sets, sources), *rows]
    sources = with_all_covariates(sources, size, rows, flags.by_order)
    for name, (file, column) in sources.items():
        if file is None:
            parts = [data.kept[str(column)] for data in sets.values()]
            factor = factor_of([cell for cells in parts for cell in cells], "column")
            factor = factor._replace(
                categorical=any(map(is_categorical, parts)), written=True, name=column
            )
        else:
            _refuse_turned(file, sets, size)
            factor = file.join(size, rows, column, name, flags.by_order, flags.drop_unlabelled)
        chosen_by_case = name == "labels" and len(set(map(fold, flags.compare or ()))) == 1
        if not (flags.keep_case or chosen_by_case):
            factor = _merge_spellings(factor, "group" if name == "labels" else name, said)
        reading.columns[name] = factor._replace(decimal=flags.decimal)
    said += unused_columns(sources)
    for column, allowed in conditions(flags).items():
        _choose_rows(reading, column, allowed)
    if flags.only:  # first, so that what the other groups lack does not matter
        _choose_groups(reading, flags.only, "--only")
        reading.columns["labels"] = reading.labels._replace(categorical=True)
    for name, (file, _) in sources.items():
        if file is not None and name in reading.columns:
            _drop_unlabelled(reading, name, file, flags)
    if flags.compare:
        _choose_groups(reading, flags.compare, "--compare")
    if all(data.features is None for data in sets.values()):
        _require_subjects(reading, sources, flags)
    if graph is not None:
        rows = pool([each.rows for each in reading.samples.values()])
        _in_order_of_graph(reading, rows, graph, flags.load_graph)
    return reading
