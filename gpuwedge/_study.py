"""A study: what is compared, under which design, and how the call runs.

A test, from Python or from the command line, makes a `Study` and hands it to an analysis in
`_inference`. A screen makes one for each pair that it measures anew.

How the observations get there
------------------------------
A file becomes an `io.Dataset`. That, or any other container, is unpacked to `Observations`: values
with the names of their rows and features. The samples' observations are stacked as `Rows`. `Data`
pairs those with a metric. A back end then holds them as `Points`, in the metric's coordinates.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuwedge._backends.choose import full_gpu_message, stays_on_gpu
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._core.arrays import Host, device_kind, is_foreign
from gpuwedge._core.messages import DesignWarning, PerformanceWarning, counted, listing, warn
from gpuwedge._core.order import Keys
from gpuwedge._core.run import Run, is_out_of_memory
from gpuwedge._distances.data import (
    Data,
    Rarefying,
    check_presence,
    check_second_sample,
    check_square,
)
from gpuwedge._distances.metrics import METRICS, check_metric
from gpuwedge._engine import (
    engine_for,
    graph_engine,
    graph_of,
    permutation_work,
)
from gpuwedge._graphs.build import GraphOptions, check_graph_options
from gpuwedge._graphs.graph import Graph
from gpuwedge._inputs.columns import refuse_turned, role_word, split_columns
from gpuwedge._inputs.containers import (
    Observations,
    columns_of_scans,
    is_container,
    is_scans,
    unpack,
)
from gpuwedge._inputs.crossing import split_strata
from gpuwedge._inputs.design import (
    Design,
    design_notes,
    design_of_rows,
    equalize,
    one_sample,
    relabelled,
    size_imbalance,
    split_at_medians,
)
from gpuwedge._inputs.formula import Formula
from gpuwedge._inputs.labels import Factor, missing_rows
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.options import check_choice, check_count, check_flag
from gpuwedge._inputs.roles import (
    check_scores,
    join_columns,
    names_listed,
    refuse_measurements,
    resolve_blocks,
    resolve_columns,
    resolve_design,
    too_small,
    type_columns,
)
from gpuwedge._inputs.transforms import TRANSFORMS, Fitted
from gpuwedge._inputs.values import host_copy
from gpuwedge._permutation import Engine
from gpuwedge._version import __version__

MetricLike: TypeAlias = str | Callable[[Any, Any], float]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | np.random.RandomState | None


_MOST_LISTED = 20
_COST_OF_WEIGHTS = 4  # on a permutation, against a graph without


class Measure(NamedTuple):
    """How the observations are to be measured, as the user gave it."""

    metric: Any = "euclidean"
    standardize: Any = False
    transform: Any = None
    key: Any = None
    rarefy: Any = False
    fitted: Fitted | None = None
    """Fixes the transform, as a reference does."""
    missing: Any = "raise"
    """What to do with a row that lacks a label, an outcome or a covariate."""


def read_scans(
    samples: Mapping[Any, Any], metric: object, mask: Any = None, blocks: Sequence[Any] = (True,)
) -> Mapping[Any, Any]:
    """Read the samples that are images or paths, and apply any mask. A callable gets them as is.

    ``blocks`` are the strata and the subjects. Without either, a participant may have one scan.
    """
    are_tables = metric != "gower" and any(map(columns_of_scans, samples.values()))
    are_scans = are_tables or any(map(is_scans, samples.values()))
    if mask is None and (callable(metric) or not are_scans):
        return samples
    from gpuwedge.io._read import read_samples  # the readers are slow to import

    return read_samples(samples, mask, has_blocks=any(given is not None for given in blocks))


def read_scan(given: Any, name: str, data: Data) -> Any:
    """Read one image or path, which must lie as the data's scans do. Return all else as it is."""
    if not is_scans([given]):
        return given
    from gpuwedge.io._pictures import one_picture  # the readers are slow to import

    picture = one_picture(given, name, None)
    header = data.layout.header if data.layout else None
    affine = (header or {}).get("affine")
    if picture.affine is None or affine is None:
        return picture.values
    if not np.allclose(picture.affine, affine, atol=1e-3):
        raise ValueError(f"{name}: {picture.source} has another affine than the scans.")
    return picture.values


def pooled_data(
    samples: Mapping[str, Any], measure: Measure, run: Run, precomputed: bool = False
) -> Data:
    """Check the samples. ``precomputed``: they may be one matrix of distances."""
    metric = check_metric(measure.metric, precomputed)
    transform = measure.transform
    standardize = check_flag("standardize", measure.standardize)
    if transform is not None:
        check_choice("transform", transform, TRANSFORMS)
    rarefying = None
    if measure.rarefy is not False and measure.rarefy is not None:
        depth = None if measure.rarefy is True else check_count("rarefy", measure.rarefy, 1)
        rarefying = Rarefying(depth, Keys.from_key(run.keys.thinning).draw)
    measured = partial(
        Data,
        metric=metric,
        standardize=standardize,
        transform=transform,
        rarefying=rarefying,
        fitted=measure.fitted,
    )
    samples = read_scans(samples, metric)
    # These containers may hold an array on a GPU.
    samples = {name: unpack(name, v) if is_container(v) else v for name, v in samples.items()}
    arrays = (v.values if isinstance(v, Observations) else v for v in samples.values())
    on_gpu = next((array for array in arrays if device_kind(array) == "cuda"), None)
    if on_gpu is None:
        return measured(samples)
    if isinstance(metric, str) and metric in METRICS and stays_on_gpu(on_gpu, run):
        try:
            return measured(samples)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            warn(full_gpu_message(error), PerformanceWarning)
    return measured({name: _off_gpu(v) for name, v in samples.items()})


def _off_gpu(sample: Any) -> Any:
    if isinstance(sample, Observations):
        return replace(sample, values=_off_gpu(sample.values))
    return host_copy(sample) if device_kind(sample) == "cuda" else sample


def features_of(
    samples: Mapping[str, Any],
    given: Mapping[str, Any],
    measure: Measure,
    run: Run,
    labels_are: str = "labels",
) -> tuple[Data, Mapping[str, Any]]:
    """Pool the samples without their keys and the columns that ``given`` names. Look those up."""
    has_features = isinstance(measure.metric, str) and measure.metric != "precomputed"
    samples = read_scans(
        samples, measure.metric, None, [given.get("strata"), given.get("subjects")]
    )
    given = split_strata(given)
    samples, given, notes = split_columns(samples, given, has_features, measure.key, labels_are)
    data = pooled_data(samples, measure, run, len(samples) == 1)
    if has_features and len(samples) == 1:
        check_square(data.rows)
    data.notes += notes
    return data, given


def labelled_rows(
    samples: Mapping[Any, Any],
    given: Mapping[str, Any],
    measure: Measure,
    run: Run,
    labels_are: str,
) -> tuple[Data, dict[str, Factor]]:
    """Pool some samples, and join their roles, untyped. Without labels, each sample is a group."""
    if len(samples) < 2 and "labels" not in given:
        raise ValueError(f"A dict of samples needs two or more; got {len(samples)}.")
    data, given = features_of(samples, given, measure, run, labels_are)
    given = {a: data.annotation(labels_are if a == "labels" else a, b) for a, b in given.items()}
    if "labels" in given:
        features = data.rows.columns if data.rows else None
        refuse_turned(given["labels"], features, data.n, labels_are)
    else:
        codes = np.repeat(np.arange(len(samples)), data.sizes)
        given["labels"] = Factor(codes, list(samples), categorical=True)
        if data.rows is not None:
            check_second_sample(data.rows)
    return data, join_columns(given, data.n, data.names, labels_are, _may_lack(measure))


def _may_lack(measure: Measure) -> bool:
    return check_choice("missing", measure.missing, ["raise", "drop"]) == "drop"


def _left_out(data: Data, is_left_out: Host, why: str) -> str:
    rows = np.flatnonzero(is_left_out)
    names = ", ".join(map(data.describe_row, rows[:_MOST_LISTED].tolist()))
    if len(rows) > _MOST_LISTED:
        names += f", and {len(rows) - _MOST_LISTED:,} more"
    return f"Left out {counted(len(rows), 'row')} with {why}: {names}."


def usable_rows(
    data: Data, columns: Mapping[str, Factor]
) -> tuple[Data, Mapping[str, Factor], Host, tuple[str, ...]]:
    """Leave out each row that lacks a value, or has too few counts to be rarefied.

    Return the rest, with their numbers and notes.
    """
    notes = []
    is_usable = np.ones(data.n, bool)
    for role, column in columns.items():
        is_lacking = missing_rows(column) & is_usable
        if is_lacking.any():
            what = role_word(role, column.name, "group")
            notes.append(_left_out(data, is_lacking, f"no value of the {what}"))
            is_usable &= ~is_lacking
    if not is_usable.any():
        raise ValueError(f"missing='drop' leaves no row. {' '.join(notes)}")
    if data.too_shallow.any():
        notes.append(_left_out(data, data.too_shallow, "too few counts"))
        warn(notes[-1], DesignWarning)
        is_usable &= ~data.too_shallow
    rows = np.flatnonzero(is_usable)
    if not notes:
        return data, columns, rows, ()

    # It is as if the rows that lack a value had never been given, so the groups' order may change.
    was_complete = len(notes) == data.too_shallow.any()
    kept = {role: column.take(rows, in_order=was_complete) for role, column in columns.items()}
    return data.subset(rows), kept, rows, tuple(notes)


def _node_names(graph: object) -> list[Names]:
    if not isinstance(graph, Graph):
        raise TypeError(
            f"graph must be a Graph; got {type(graph).__name__}. Make one with build_graph, "
            "Graph(edges, n_nodes), Graph.from_adjacency or Graph.from_networkx."
        )
    return [] if graph._origin.names is None else [graph._origin.names]


@dataclass(frozen=True)
class Study:
    """Observations or their graph, with a design.

    The constructors take ``given``: the "labels", "strata", "subjects" and any other values of the
    rows, as the user gave them. ``many`` allows more than two groups.
    """

    source: Data | Graph
    design: Design
    run: Run
    columns: Mapping[str, Factor]
    """What was given, joined to the rows."""
    like: Any = None
    """Labels on a device, which take the test of a given graph there."""
    left_out: tuple[Any, ...] = ()
    """The groups that are too small to be compared, or are absent from these rows."""
    n_resamples: int = 0

    @classmethod
    def of_graph(
        cls, graph: Any, given: Mapping[str, Any], run: Run, many: bool = False
    ) -> "Study":
        """Join the labels to a graph's nodes."""
        rows = _node_names(graph)
        columns = resolve_columns(given, graph.n_nodes, rows)
        like = given["labels"] if is_foreign(given["labels"]) else None
        return cls(graph, resolve_design(columns, many), run, columns, like)

    @classmethod
    def of_samples(
        cls,
        samples: Mapping[Any, Any],
        given: Mapping[str, Any],
        measure: Measure,
        run: Run,
        many: bool = False,
        lenient: bool = False,
        categorical: Any = None,
    ) -> "Study":
        """Pool some samples. Without labels, each sample is a group.

        ``lenient``, as for `compare`: a group that is too small is left out, rather than refused.
        """
        word = "groups" if lenient else "labels"
        data, columns = labelled_rows(samples, given, measure, run, word)
        if lenient:
            study = cls._of_usable_rows(data, columns, run, categorical)
        else:
            columns = type_columns(columns, categorical)
            study = cls(data, resolve_design(columns, many), run, columns)
        if study.data.rows is not None and data.name == "gower":
            check_presence(study.data.rows, study.design.samples)
        return study

    @classmethod
    def without_groups(
        cls,
        samples: Mapping[str, Any],
        given: Mapping[str, Any],
        measure: Measure,
        run: Run,
        categorical: Any = None,
        formula: Formula | None = None,
    ) -> "Study":
        """Make the study of an outcome, of a formula, or of one sample."""
        data, given = features_of(samples, given, measure, run)
        given = {role: data.annotation(role_word(role, a, ""), a) for role, a in given.items()}
        declared = names_listed(categorical)
        if formula is not None:
            declared += formula.declared
        columns = join_columns(given, data.n, data.names, may_lack=_may_lack(measure))
        return cls._of_usable_rows(data, columns, run, declared)

    @classmethod
    def _of_usable_rows(
        cls, data: Data, joined: Mapping[str, Factor], run: Run, categorical: Any
    ) -> "Study":
        """Type the columns, and leave out the rows that cannot be used."""
        n_given = data.n
        data, joined, rows, notes = usable_rows(data, joined)
        columns = type_columns(joined, categorical)
        if "labels" in columns:
            refuse_measurements(columns["labels"])
            columns["labels"] = check_scores(columns["labels"])
        return cls._checked(data, columns, run, rows, n_given).noting(*notes)

    @classmethod
    def of_some_rows(
        cls, data: Data, columns: Mapping[str, Factor], rows: Host, run: Run
    ) -> "Study":
        """Make the study of some rows, whose groups come in the order of their first rows."""
        taken = {role: column.take(rows) for role, column in columns.items()}
        return cls._checked(data.subset(rows), taken, run.quiet(), rows, data.n)

    @classmethod
    def _checked(
        cls, data: Data, columns: Mapping[str, Factor], run: Run, numbers: Host, n_given: int
    ) -> "Study":
        """Leave out each group that is too small. ``numbers`` are the rows' among all given."""
        if "labels" not in columns:
            design = _numbered(resolve_blocks(columns, data.n), numbers, n_given)
            return cls(data, design, run, columns)

        is_small = too_small(columns)
        small, fault = _small_groups(columns, is_small)
        if small:
            rows = np.flatnonzero(~is_small[columns["labels"].codes])
            data = data.subset(rows)
            numbers = numbers[rows]
            columns = _taken(columns, rows)
        design = _numbered(resolve_design(columns, True, "groups"), numbers, n_given)
        study = cls(data, design, run, columns, left_out=small)
        if not small:
            return study
        note = f"Left out {fault}."
        warn(note, DesignWarning)
        return study.noting(note)

    @property
    def has_groups(self) -> bool:
        return "labels" in self.columns

    @property
    def _numbers(self) -> tuple[Host, int]:
        """Each row's number among all that were given, and how many those are."""
        design = self.design
        if design.rows is None or design.n_given is None:
            return np.arange(self.data.n), self.data.n
        return design.rows, design.n_given

    def within(self, rows: Host, in_order: bool) -> "Study":
        """Return the study of some rows, checked anew. See `Factor.take` for ``in_order``."""
        columns = {a: b.take(rows, in_order) for a, b in self.columns.items() if a != "by"}
        numbers, n_given = self._numbers
        data = self.data.subset(rows)
        part = self._checked(data, columns, self.run.quiet(), numbers[rows], n_given)
        if not self.has_groups:
            return part

        present = columns["labels"].values
        absent = [name for name in self.design.samples.names if name not in present]
        if in_order and absent:
            note = f"There are no rows of {listing(absent)} here."
            warn(note, DesignWarning)
            part = part.noting(note)
        return replace(part, left_out=(*part.left_out, *absent))

    def with_columns(self, columns: Mapping[str, Factor]) -> "Study":
        """Return the study of the same rows, whose columns have other roles."""
        study = self._checked(self.data, columns, self.run, *self._numbers)
        return study.noting(*(note for note in self.design.notes if note not in study.design.notes))

    def noting(self, *notes: str) -> "Study":
        """Add to what the result will say."""
        return replace(self, design=replace(self.design, notes=(*self.design.notes, *notes)))

    @property
    def data(self) -> Data:
        assert isinstance(self.source, Data)
        return self.source

    def equalized(self, wanted: object) -> "Study":
        """Thin the subjects' rows, if that is wanted."""
        if not check_flag("equalize", wanted):
            return self
        if "subjects" not in self.design.matched:
            raise ValueError(
                "equalize=True (--equalize) thins the rows of subjects, so it needs subjects= "
                "(--subjects)."
            )
        design = equalize(self._two_or_more_sets(), self.run.keys.thinning)
        rows = design.rows
        assert rows is not None
        if not self.has_groups:
            design = relabelled(design, one_sample(len(rows)))

        numbers, n_given = self._numbers
        design = replace(design, rows=numbers[rows], n_given=n_given)
        data = self.data if len(rows) == self.data.n else self.data.subset(rows)
        return replace(self, source=data, design=design, columns=_taken(self.columns, rows))

    def equalized_if_needed(self, wanted: object) -> "Study":
        """Do the same, and say so. With "auto", do it where the subjects' sizes could mislead."""
        is_automatic = isinstance(wanted, str)
        if is_automatic:
            check_choice("equalize", wanted, ["auto"])
            has_subjects = self.design.has_subjects
            wanted = has_subjects and size_imbalance(self._two_or_more_sets()) is not None
        thinned = self.equalized(wanted)
        if thinned is self:
            return self
        why = "The subjects' numbers of rows differ between the groups. " if is_automatic else ""
        if thinned.data.n == self.data.n:
            return thinned.noting(
                f"{why}Equalized: labels moved only between subjects of one size."
            )
        return thinned.noting(
            f"{why}Equalized: used {thinned.data.n:,} of {self.data.n:,} rows, and moved labels "
            "only between subjects that kept equally many. The seed also chooses those rows, so "
            "another seed may give a p-value outside the Monte Carlo interval."
        )

    def _two_or_more_sets(self) -> Design:
        """Return the design whose sets of subjects should be alike in size."""
        if self.has_groups:
            return self.design
        outcome = self.columns.get("outcome")
        if outcome is None:
            return split_at_medians(self.design, np.arange(self.data.n))
        return split_at_medians(self.design, np.array(outcome.values)[outcome.codes])

    def of_rows(self, rows: Host) -> "Study":
        """Return the study of a pair of groups as it stands, even if no label can move."""
        source = self.source
        part = _sub_graph(source, rows) if isinstance(source, Graph) else source.subset(rows)
        design = design_of_rows(self.design, rows)
        labels = Factor(design.samples.codes, list(design.samples.names))
        return Study(part, design, self.run.quiet(), {"labels": labels})

    def sided(self, side: int) -> "Study":
        """Tell the design whether the test has one side, which lowers its least p-value."""
        return replace(self, design=replace(self.design, is_one_sided=bool(side)))

    def resampled(self, n_resamples: object, least: int = 0, strict: bool = False) -> "Study":
        """Check the number of resamples, and warn about the design. See `design_notes`."""
        resamples = check_count("n_resamples", n_resamples, least)
        notes = design_notes(self.design, resamples, strict, size_imbalance(self.design))
        return replace(self.noting(*notes), n_resamples=resamples)

    @cached_property
    def scheme(self) -> PermutationScheme:
        return PermutationScheme.of(self.design, self.n_resamples, self.run.seed)

    def graph_and_engine(self, options: GraphOptions, cost: int = 1) -> tuple[Graph, Engine]:
        """Return the graph, which may need building, and where to permute on it.

        ``cost`` is that of a permutation, against one of two plain samples.
        """
        source = self.source
        resamples = self.n_resamples
        if isinstance(source, Graph):
            cost *= 1 if source.weights is None else _COST_OF_WEIGHTS
            work = cost * permutation_work(source.n_nodes, len(source.edges), resamples)
            return self.run.kept(source), engine_for(self.run, self.like, work)
        options = check_graph_options(options, source.n)
        cost *= 1 if options.weights is None else _COST_OF_WEIGHTS
        engine = graph_engine(self.run, source, options, resamples, cost)
        return self.run.kept(graph_of(source, options, self.run, engine)), engine

    def result_fields(self, engine: Engine) -> dict[str, Any]:
        """Return the fields that all results have."""
        design = self.design
        return {
            "names": design.samples.names,
            "sizes": design.samples.sizes,
            "n_resamples": self.scheme.size,
            "exact": self.scheme.exact,
            "n_strata": design.n_strata,
            "n_subjects": design.n_units if design.has_subjects else None,
            "seed": self.run.seed,
            "backend": engine.name,
            "_design": design,
            "_notes": design.notes,
            "_release": __version__,
        }


def _taken(columns: Mapping[str, Factor], rows: Host) -> dict[str, Factor]:
    return {role: column.take(rows, in_order=True) for role, column in columns.items()}


def _numbered(design: Design, numbers: Host, n_given: int) -> Design:
    """Record which of the given rows a design has, unless it has all in their order."""
    if len(numbers) == n_given and (np.diff(numbers) > 0).all():
        return design
    return replace(design, rows=numbers, n_given=n_given)


def _small_groups(columns: Mapping[str, Factor], is_small: Host) -> tuple[tuple[Any, ...], str]:
    """Name the groups that are too small, and their fault. Refuse if fewer than two are left."""
    names = columns["labels"].values
    small = tuple(names[code] for code in np.flatnonzero(is_small))
    unit = "subject" if "subjects" in columns else "observation"
    fault = f"{listing(small)}, with only one {unit}" if small else ""
    if len(names) - len(small) < 2:
        others = listing(name for name in names if name not in small)
        raise ValueError(
            "A comparison needs two groups of two or more; there is only "
            f"{', and '.join(filter(None, [others, fault]))}."
        )
    return small, fault


def _sub_graph(graph: Graph, rows: Host) -> Graph:
    number = np.full(graph.n_nodes, -1)
    number[rows] = np.arange(len(rows))
    inside = (number[graph.edges] >= 0).all(axis=1)
    weights = None if graph.weights is None else graph.weights[inside]
    return Graph(number[graph.edges[inside]], len(rows), weights)
