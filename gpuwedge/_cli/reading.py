"""From the input flags to observations with their labels."""

import math
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpuwedge import io
from gpuwedge._cli.sources import WHERE, Source, conditions, find_sources
from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import DesignWarning, counted, listing, warn
from gpuwedge._core.spill import copy_of_rows
from gpuwedge._graphs.graph import Graph
from gpuwedge._inputs.columns import COVARIATE
from gpuwedge._inputs.containers import Observations, unpack
from gpuwedge._inputs.join import match_rows
from gpuwedge._inputs.labels import ABSENT, Factor, factor_of
from gpuwedge._inputs.matrix import DistanceMatrix
from gpuwedge._inputs.names import Names, fold, pool, stem
from gpuwedge.io._dataset import absent_hint, find, suffix
from gpuwedge.io._labels import LabelFile
from gpuwedge.io._numbers import decimal_mark, is_number, parse_all
from gpuwedge.io._options import Options
from gpuwedge.io._parquet import SUFFIXES as PARQUET
from gpuwedge.io._patterns import FOLDER, PARTICIPANT, several_scans
from gpuwedge.io._pictures import IMAGES, SCANS
from gpuwedge.io._read import describe, read_all

_TEXT_FLAGS = "key", "encoding", "delimiter", "decimal", "max_unpacked"
_TABLE_FLAGS = "drop", "id", "drop_incomplete", "drop_unlabelled", "keep_na", "header", "transpose"


@dataclass
class Reading:
    """What was read. ``samples`` is empty where only a graph and labels were given."""

    samples: dict[str, Observations]
    factors: dict[str, Factor]
    """The "labels", "strata", "subjects" and other values of the rows."""
    said: list[str]
    distances: bool

    @property
    def labels(self) -> Factor:
        return self.factors["labels"]

    def keep(self, rows: Host) -> None:
        """Leave out all other rows."""
        self.factors = {name: factor.take(rows) for name, factor in self.factors.items()}
        start = 0
        for path, sample in list(self.samples.items()):
            if self.distances:
                own, values = rows, DistanceMatrix(sample).tile(rows, rows)
                sample = Observations(values, sample.rows)
            else:
                stop = start + sample.values.shape[0]
                own = rows[(start <= rows) & (rows < stop)] - start
                values, start = copy_of_rows(sample.values, own), stop
            names = [column.take(own) for column in sample.rows]
            self.samples[path] = replace(sample, values=values, rows=names)
            if not len(own):
                del self.samples[path]


def _check_flags(options: Namespace) -> None:
    inputs, labelled = len(options.inputs), options.group or options.labels
    if inputs and options.distances:
        raise ValueError("Give inputs with features, or --distances, but not both.")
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
    parts = kinds <= set(PARQUET) and (flags.labels or flags.group)
    expanded = len(flags.inputs) > 1 and ((flags.labels and scans) or parts)
    return Namespace(**vars(flags) | {"inputs": [flags.inputs]}) if expanded else flags


def _describe(path: str, data: io.Dataset, distances: bool) -> list[str]:
    shape = data.values.shape[1:]
    layout = f" ({' x '.join(map(str, shape))})" if len(shape) > 1 else ""
    features = f"{counted(len(data), 'row')} of {counted(math.prod(shape), 'feature')}{layout}"
    return [
        " ".join([f"Read {path}: {'a distance matrix' if distances else features}.", *data.notes])
    ]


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
    groups, found = reading.labels.values, describe_groups(reading.labels)
    places = {find(name, groups) for name in chosen}
    if None in places or len(places) < 2:
        raise ValueError(f"{flag} needs two different ones of the groups {found}.")
    rows = np.flatnonzero(np.isin(reading.labels.codes, np.array(list(places))))
    if others := len(reading.labels.codes) - len(rows):
        reading.said.append(f"Left out {counted(others, 'row')} of other groups.")
        reading.keep(rows)


def _choose_rows(reading: Reading, column: str, allowed: list[str]) -> None:
    """Do --where."""
    factor = reading.factors.pop(WHERE + column)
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


def _as_covariate(name: str, factor: Factor, flags: Namespace) -> Factor:
    """Take a covariate's text as numbers, if all of it is."""
    if not all(map(is_number, factor.values)):
        if 2 * sum(map(is_number, factor.values)) > len(factor.values):
            words = listing((value for value in factor.values if not is_number(value)), 3)
            raise ValueError(
                f"The {name} has numbers, and also {words}. Make those numbers, or empty."
            )
        return factor
    mark = flags.decimal or decimal_mark(Path(name), [factor.values], None)
    return factor._replace(values=parse_all(factor.values, mark)[0].tolist())


def _drop_unlabelled(reading: Reading, name: str, file: LabelFile, flags: Namespace) -> None:
    """Refuse, or leave out, the rows for which a label file has no value."""
    factor, path = reading.factors[name], file.path
    absent = {""} if flags.keep_na else file.absent
    many = name == "labels" and len(factor.values) > 2 and not (flags.compare or flags.only)
    if (many or name.startswith(COVARIATE) or name == "by") and not flags.keep_na:
        absent = ABSENT | {"n/a"}  # these would otherwise pass for one more value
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
        **text,
        **{name: getattr(flags, name) for name in _TABLE_FLAGS},
    )
    seen: Counter[str] = Counter()
    found = {}
    for path, data in zip(
        map(describe, flags.inputs), read_all(flags.inputs, flags.mask, options), strict=True
    ):
        found[path + " (again)" * seen[path]] = data
        seen[path] += 1
    return found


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
        reading.factors = {name: factor.take(order) for name, factor in reading.factors.items()}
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
    if "subjects" in reading.factors:
        return
    columns: dict[str | None, str | None] = {PARTICIPANT: PARTICIPANT}
    for file in filter(None, (source.file for source in sources.values())):
        columns |= {own: key for own, key in file.matched_by.items() if str(own).startswith(FOLDER)}
    strata = reading.factors["strata"].codes.tolist() if "strata" in reading.factors else []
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
    sets = _read_inputs(flags, sources)
    distances = bool(flags.distances)
    said = [line for path, data in sets.items() for line in _describe(path, data, distances)]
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
        reading.factors["labels"] = Factor(codes, list(sets))
    for name, (file, column) in sources.items():
        if file is None:
            cells = [cell for data in sets.values() for cell in data.kept[str(column)]]
            factor = factor_of(cells, "column")
        else:
            _refuse_turned(file, sets, size)
            factor = file.join(size, rows, column, name, flags.by_order, flags.drop_unlabelled)
        chosen_by_case = name == "labels" and len(set(map(fold, flags.compare or ()))) == 1
        if not (flags.keep_case or chosen_by_case):
            factor = _merge_spellings(factor, "group" if name == "labels" else name, said)
        reading.factors[name] = factor
    for column, allowed in conditions(flags).items():
        _choose_rows(reading, column, allowed)
    if flags.only:  # first, so that what the other groups lack does not matter
        _choose_groups(reading, flags.only, "--only")
    for name, (file, _) in sources.items():
        if file is not None and name in reading.factors:
            _drop_unlabelled(reading, name, file, flags)
    if flags.compare:
        _choose_groups(reading, flags.compare, "--compare")
    for name in [name for name in reading.factors if name.startswith(COVARIATE)]:
        reading.factors[name] = _as_covariate(name, reading.factors[name], flags)
    if all(data.features is None for data in sets.values()):
        _require_subjects(reading, sources, flags)
    if graph is not None:
        rows = pool([each.rows for each in reading.samples.values()])
        _in_order_of_graph(reading, rows, graph, flags.load_graph)
    return reading
