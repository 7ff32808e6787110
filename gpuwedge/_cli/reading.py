"""From the input flags to observations with their labels."""

import math
import os
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuwedge import io
from gpuwedge._core.arrays import Host
from gpuwedge._core.files import copy_of_rows
from gpuwedge._core.messages import DesignWarning, counted, listing, warn
from gpuwedge._graphs.graph import Graph
from gpuwedge._inputs.columns import COVARIATE
from gpuwedge._inputs.containers import Observations, unpack
from gpuwedge._inputs.formula import read_formula
from gpuwedge._inputs.join import match_rows
from gpuwedge._inputs.labels import Factor, factor_of, is_categorical
from gpuwedge._inputs.matrix import DistanceMatrix
from gpuwedge._inputs.names import Names, fold, pool, stem
from gpuwedge._inputs.roles import unused_role
from gpuwedge.io import _arrays
from gpuwedge.io._cohort import FOLDER, PARTICIPANT, in_natural_order, several_scans
from gpuwedge.io._dataset import Options, absent_hint, existing, find, suffix
from gpuwedge.io._grid import EXCEL_SUFFIXES
from gpuwedge.io._labels import LabelFile
from gpuwedge.io._parquet import SUFFIXES as PARQUET
from gpuwedge.io._pictures import IMAGES, SCANS
from gpuwedge.io._read import describe, has_columns, read_all

WHERE = "where "
"""Starts the name under which a column of --where is joined."""


class Source(NamedTuple):
    """A column of a file, or of the data itself where there is no file."""

    file: LabelFile | None
    column: str | None


def _split(given: str) -> tuple[str, list[str]] | None:
    """Take FILE:SHEET:COLUMN apart, if it starts with a file. A path may hold colons too."""
    pieces = given.split(":")
    for length in range(len(pieces), 0, -1):
        if os.path.isfile(os.path.expanduser(path := ":".join(pieces[:length]))):
            return path, pieces[length:]
    return None


def file_of(given: str) -> str:
    """Return the file in a flag's value."""
    return split[0] if (split := _split(given)) else given


def _from_file(given: str, column: str | None, reading: Options) -> Source:
    path, parts = _split(given) or (given, [])
    file, key = existing(path), None
    if parts and suffix(file) in _arrays.SUFFIXES:
        key, parts = ":".join(parts), []
    elif parts and suffix(file) in EXCEL_SUFFIXES:
        try:
            opened = LabelFile(file, replace(reading, key=parts[0]))
            return Source(opened, ":".join(parts[1:]) or column)
        except ValueError:  # no sheet has that name, so it is a column's
            if len(parts) > 1:
                raise
    return Source(LabelFile(file, replace(reading, key=key)), ":".join(parts) or column)


def conditions(flags: Namespace) -> dict[str, list[str]]:
    """Return the values that --where allows in each column."""
    allowed_values: dict[str, list[str]] = {}
    for condition in flags.where or ():
        column, sign, value = condition.partition("=")
        if not (column and sign):
            raise ValueError(f"--where needs COLUMN=VALUE; got {condition!r}.")
        allowed_values.setdefault(column, []).append(value)
    return allowed_values


def has_groups(flags: Namespace) -> bool:
    """Tell whether a command compares groups."""
    return flags.command in ("test", "compare", "screen") and flags.against is None


def find_sources(flags: Namespace) -> dict[str, Source]:
    """Return the source of the labels and of the rows' other values, where the flags give one."""
    reading = Options(id=flags.id, encoding=flags.encoding, max_unpacked=flags.max_unpacked)
    sources = {}
    table = (
        _from_file(flags.labels, flags.group, reading)
        if flags.labels
        else Source(None, flags.group)
    )
    if has_groups(flags) and (flags.labels or flags.group):
        sources["labels"] = table
    labels = table.file
    wanted = {name: getattr(flags, name) for name in ("outcome", "strata", "subjects", "by")}
    for given in dict.fromkeys(flags.covariates or ()):
        name = given.rpartition(":")[2] if _split(given) else given
        wanted[unused_role(COVARIATE + name, wanted)] = given

    # These name columns, even where a file has the same name.
    variables = read_formula(flags.formula).variables if flags.formula else ()
    columns = {COVARIATE + name: name for name in variables}
    columns |= {WHERE + column: column for column in conditions(flags)}
    for name, given in (wanted | columns).items():
        if not given:
            continue
        if name not in columns and _split(given):
            sources[name] = _from_file(given, None, reading)
        else:
            data_has_columns = _has_columns(flags) or given == PARTICIPANT
            listed = labels and (find(given, labels.titles) is not None or not data_has_columns)
            sources[name] = Source(labels if listed else None, given)
    return sources


def _has_columns(flags: Namespace) -> bool:
    return any(map(has_columns, flags.inputs))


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
    return [" ".join([f"Read {path}: {'a distance matrix' if distances else features}.", *notes])]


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
        who = f": {listing(name.rpartition('/')[2] for name in names)}"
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
    for names in pool([each.rows for each in reading.samples.values()]):
        paired = strata and len(set(zip(strata, names.text, strict=True))) == len(set(strata))
        if names.title not in columns or paired or not (fault := several_scans(names)):
            continue
        column = columns[names.title] or "FILE"
        fault += f" Add --subjects {column}; or, where each is in both groups, --strata {column}."
        # Each folder may number its own participants from 1, or all may be of one person.
        repeats = len(set(zip(labels, names.text, strict=True))) < len(names)
        if not has_folders or (repeats and names.n_distinct > 1):
            raise ValueError(fault)
        warn(fault, DesignWarning)


def load(flags: Namespace, graph: Graph | None) -> Reading:
    """Read all input files. ``graph`` is a saved one."""
    flags = _gathered(flags)
    _check_flags(flags)
    sources = find_sources(flags)
    try:
        sets = _read_inputs(flags, sources)
    except ValueError as error:
        labels = next((file for file, _ in sources.values() if file), None)
        if labels is None or " has no column " not in str(error):
            raise
        raise ValueError(f"{error} {labels.path} has {listing(labels.titles, 20)}.") from None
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
