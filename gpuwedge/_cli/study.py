"""From the input flags to observations with their labels."""

import math
import os
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuwedge import io
from gpuwedge._core.messages import listing
from gpuwedge._inputs.matrix import DistanceMatrix
from gpuwedge.io._dataset import counted, find, fold


class _Named:
    """An array whose columns have names, for messages."""

    def __init__(self, values: Any, columns: tuple[str, ...]) -> None:
        self._values, self.columns = values, columns

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self._values, dtype)

    def __getitem__(self, column: str) -> Any:
        return self._values[:, self.columns.index(column)]


@dataclass
class Study:
    """What was read. ``samples`` is empty where only a graph and labels were given."""

    samples: dict[str, Any]
    labels: list[str]
    blocks: dict[str, list[str]]
    """The strata and the subjects, by those names."""
    said: list[str] = field(default_factory=list)


def _check_flags(options: Namespace) -> None:
    inputs, labelled = len(options.inputs), options.group or options.labels
    if inputs > 2 or (inputs and options.distances):
        raise ValueError("Give two inputs, or one with --group or --labels, or --distances alone.")
    if inputs == 2 and (labelled or options.compare):
        raise ValueError(
            "Two inputs are the two samples: --group, --labels and --compare need one."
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
    if not inputs and (options.mask or options.drop or options.drop_incomplete):
        raise ValueError("--mask, --drop and --drop-incomplete need an input with features.")


def _describe(path: str, data: io.Dataset, distances: bool) -> list[str]:
    shape = data.values.shape[1:]
    layout = f" ({' x '.join(map(str, shape))})" if len(shape) > 1 else ""
    features = f"{counted(len(data), 'row')} of {counted(math.prod(shape), 'feature')}{layout}"
    return [
        " ".join([f"Read {path}: {'a distance matrix' if distances else features}.", *data.notes])
    ]


def _merge_spellings(values: list[str], what: str, said: list[str]) -> list[str]:
    """Treat values that differ only in letter case or spacing as one, if two or more remain."""
    usual: dict[str, str] = {}
    counts = Counter(values)
    for value, _ in counts.most_common():
        usual.setdefault(fold(value), value)
    if len(usual) in (1, len(counts)):
        return values
    changed = [value for value in counts if usual[fold(value)] != value]
    said.append(
        f"Took the {what} {listing(changed)} as {listing(usual[fold(v)] for v in changed)}."
    )
    return [usual[fold(value)] for value in values]


def _choose_groups(study: Study, compare: list[str] | None, distances: bool) -> None:
    if not (compare and fold(compare[0]) == fold(compare[1])):
        study.labels = _merge_spellings(study.labels, "group", study.said)
    sizes = Counter(study.labels)
    groups = list(sizes)
    found = ", ".join(f"{name!r} ({sizes[name]:,})" for name in groups[:20]) + ", ..." * (
        len(groups) > 20
    )
    if compare is None:
        if len(groups) > 2:
            raise ValueError(
                f"There are {len(groups):,} groups: {found}. Choose two with --compare A B."
            )
        return
    places = [find(name, groups) for name in compare]
    if None in places or places[0] == places[1]:
        raise ValueError(f"--compare needs two different ones of the groups {found}.")
    chosen = {groups[place] for place in places if place is not None}
    rows = np.flatnonzero([label in chosen for label in study.labels])
    if len(rows) == len(study.labels):
        return
    study.said.append(f"Left out {counted(len(study.labels) - len(rows), 'row')} of other groups.")
    study.labels = [study.labels[row] for row in rows]
    study.blocks = {name: [cells[row] for row in rows] for name, cells in study.blocks.items()}
    study.samples = {
        name: DistanceMatrix(values).tile(rows, rows) if distances else values[rows]
        for name, values in study.samples.items()
    }


def load(options: Namespace, n_nodes: int | None) -> Study:
    """Read all input files. ``n_nodes`` is that of a loaded graph."""
    _check_flags(options)
    blocks = {name: given for name in ("strata", "subjects") if (given := getattr(options, name))}
    columns = [given for given in blocks.values() if not os.path.isfile(given)]
    keep = [] if options.labels else [*filter(None, [options.group]), *columns]
    text = {name: getattr(options, name) for name in ("key", "encoding", "delimiter", "decimal")}
    table = {name: getattr(options, name) for name in ("mask", "drop", "drop_incomplete", "header")}
    paths = options.inputs or [*filter(None, [options.distances])]
    sets: tuple[io.Dataset, ...] = ()
    if len(paths) == 2:
        sets = io.read_pair(paths[0], paths[1], keep=keep, **text, **table)
        paths = paths if paths[0] != paths[1] else [paths[0], f"{paths[1]} (again)"]
    elif options.distances:
        sets = (io.read_distances(options.distances, **text),)
    elif paths:
        sets = (io.read(paths[0], keep=keep, **text, **table),)
    size = sum(map(len, sets)) or n_nodes or 0
    if options.distances and sets[0].values.ndim == 1:
        size = DistanceMatrix(sets[0].values).n
    names = [name for data in sets for name in data.names or ()]
    named = names if len(set(names)) == size else None

    def from_file(path: str, column: str | None = None) -> list[str]:
        return io.read_labels(path, size, names=named, column=column, encoding=options.encoding)

    def from_column(column: str | None) -> list[str]:
        if options.labels:
            return from_file(options.labels, column)
        return [cell for data in sets for cell in data.kept[str(column)]]

    pairs = list(zip(paths, sets, strict=True))
    said = [line for path, data in pairs for line in _describe(path, data, bool(options.distances))]
    study = Study(
        {path: data.values for path, data in pairs},
        [path for path, data in pairs for _ in range(len(data))]
        if len(sets) == 2
        else from_column(options.group),
        {
            name: _merge_spellings(
                from_column(given) if given in columns else from_file(given), name, said
            )
            for name, given in blocks.items()
        },
        said,
    )
    if len(sets) < 2:
        _choose_groups(study, options.compare, bool(options.distances))
    if sets and (features := sets[0].features) and all(data.features for data in sets):
        study.samples = {path: _Named(values, features) for path, values in study.samples.items()}
    return study
