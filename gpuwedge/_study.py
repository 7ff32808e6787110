"""A study: what is compared, under which design, and how the call runs.

Every public function and the command line make one `Study`, and hand it to an analysis in `_api`.

How the observations get there
------------------------------
A file becomes an `io.Dataset`. That, or any other container, is unpacked to `Observations`: values
with the names of their rows and features. The samples' observations are stacked as `Rows`. `Data`
pairs those with a metric. A back end then holds them as `Points`, in the metric's coordinates.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuwedge._backends.choose import stays_on_gpu, warn_of_full_gpu
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._core.arrays import Host, device_kind, is_foreign
from gpuwedge._core.messages import DesignWarning, counted, listing, warn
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
from gpuwedge._inputs.design import (
    Design,
    design_notes,
    design_of_rows,
    equalize,
    size_imbalance,
)
from gpuwedge._inputs.labels import Factor
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.options import check_choice, check_count, check_flag
from gpuwedge._inputs.roles import (
    check_scores,
    refuse_measurements,
    resolve_columns,
    resolve_design,
    too_small,
    with_halves,
)
from gpuwedge._inputs.transforms import TRANSFORMS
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


def read_scans(samples: Mapping[Any, Any], metric: object, mask: Any = None) -> Mapping[Any, Any]:
    """Read the samples that are images or paths, and apply any mask. A callable gets them as is."""
    are_tables = metric != "gower" and any(map(columns_of_scans, samples.values()))
    if mask is None and (
        callable(metric) or not (are_tables or any(map(is_scans, samples.values())))
    ):
        return samples
    from gpuwedge.io._read import read_samples  # the readers are slow to import

    return read_samples(samples, mask)


def pooled_data(
    samples: Mapping[str, Any], measure: Measure, run: Run, precomputed: bool = False
) -> Data:
    """Check the samples. ``precomputed``: they may be one matrix of distances."""
    metric, transform = check_metric(measure.metric, precomputed), measure.transform
    standardize = check_flag("standardize", measure.standardize)
    if transform is not None:
        check_choice("transform", transform, TRANSFORMS)
    rarefying = None
    if measure.rarefy is not False and measure.rarefy is not None:
        depth = None if measure.rarefy is True else check_count("rarefy", measure.rarefy, 1)
        rarefying = Rarefying(depth, Keys.from_key(run.keys.thinning).draw)
    measured = partial(
        Data, metric=metric, standardize=standardize, transform=transform, rarefying=rarefying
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
            warn_of_full_gpu(error)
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
    samples = read_scans(samples, measure.metric)
    samples, given, notes = split_columns(samples, given, has_features, measure.key, labels_are)
    data = pooled_data(samples, measure, run, len(samples) == 1)
    if has_features and len(samples) == 1:
        check_square(data.rows)
    data.notes += notes
    return data, given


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
    has_groups: bool = True
    """Otherwise the design's groups only stand in for real ones. See `with_halves`."""

    @classmethod
    def of_graph(
        cls, graph: Any, given: Mapping[str, Any], run: Run, many: bool = False
    ) -> "Study":
        """Join the labels to a graph's nodes."""
        rows, labels = _node_names(graph), given["labels"]
        columns = resolve_columns(given, graph.n_nodes, rows)
        return cls(
            graph,
            resolve_design(columns, many),
            run,
            columns,
            labels if is_foreign(labels) else None,
        )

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
        if len(samples) < 2 and "labels" not in given:
            raise ValueError(f"A dict of samples needs two or more; got {len(samples)}.")
        word = "groups" if lenient else "labels"
        data, given = features_of(samples, given, measure, run, word)
        given = {a: data.annotation(word if a == "labels" else a, b) for a, b in given.items()}
        if "labels" in given:
            refuse_turned(given["labels"], data.rows.columns if data.rows else None, data.n, word)
        else:
            codes = np.repeat(np.arange(len(samples)), data.sizes)
            given["labels"] = Factor(codes, list(samples), categorical=True)
            if data.rows is not None:
                check_second_sample(data.rows)
        columns = resolve_columns(given, data.n, data.names, categorical, word)
        if lenient:
            refuse_measurements(columns["labels"])
            columns["labels"] = check_scores(columns["labels"])
            study = cls._of_deep_rows(data, columns, run)
        else:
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
    ) -> "Study":
        """Make the study of an outcome, of a formula, or of one sample."""
        data, given = features_of(samples, given, measure, run)
        given = {role: data.annotation(role_word(role, a, ""), a) for role, a in given.items()}
        columns = resolve_columns(given, data.n, data.names, categorical)
        columns["labels"] = Factor(np.zeros(data.n, np.int64), [None])
        return cls._of_deep_rows(data, columns, run, has_groups=False)

    @classmethod
    def _of_deep_rows(
        cls, data: Data, columns: Mapping[str, Factor], run: Run, has_groups: bool = True
    ) -> "Study":
        """Leave out each row that has too few counts to be rarefied."""
        if not data.too_shallow.any():
            return cls._of_large_groups(data, columns, run, np.arange(data.n), data.n, has_groups)
        shallow, rows = np.flatnonzero(data.too_shallow), np.flatnonzero(~data.too_shallow)
        names = ", ".join(map(data.describe_row, shallow[:_MOST_LISTED].tolist()))
        more = f", and {len(shallow) - _MOST_LISTED:,} more" * (len(shallow) > _MOST_LISTED)
        warn(
            note := f"Left out {counted(len(shallow), 'row')} with too few counts: {names}{more}.",
            DesignWarning,
        )
        columns = {role: column.take(rows, in_order=True) for role, column in columns.items()}
        return cls._of_large_groups(
            data.subset(rows), columns, run, rows, data.n, has_groups
        ).noting(note)

    @classmethod
    def _of_large_groups(
        cls,
        data: Data,
        columns: Mapping[str, Factor],
        run: Run,
        numbers: Host,
        n_given: int,
        has_groups: bool,
    ) -> "Study":
        """Leave out each group that is too small. ``numbers`` are the rows' among all given."""
        columns = columns if has_groups else with_halves(columns, data.n)
        labels, small = columns["labels"], too_small(columns)
        names = tuple(labels.values[code] for code in np.flatnonzero(small))
        unit = "subject" if "subjects" in columns else "observation"
        fault = f"{listing(names)}, with only one {unit}" if names else ""
        if len(small) - len(names) < 2:
            others = listing(name for name in labels.values if name not in names)
            raise ValueError(
                "A comparison needs two groups of two or more; there is only "
                f"{', and '.join(filter(None, [others, fault]))}."
            )
        if names:
            rows = np.flatnonzero(~small[labels.codes])
            data, numbers = data.subset(rows), numbers[rows]
            columns = {name: factor.take(rows, in_order=True) for name, factor in columns.items()}
        design = resolve_design(columns, True, "groups")
        if len(numbers) < n_given or (np.diff(numbers) < 0).any():
            design = replace(design, rows=numbers, n_given=n_given)
        study = cls(data, design, run, columns, left_out=names, has_groups=has_groups)
        if not names:
            return study
        warn(note := f"Left out {fault}.", DesignWarning)
        return study.noting(note)

    def within(self, rows: Host, in_order: bool) -> "Study":
        """Return the study of some rows, checked anew. See `Factor.take` for ``in_order``."""
        columns = {a: b.take(rows, in_order) for a, b in self.columns.items() if a != "by"}
        design, data = self.design, self.data.subset(rows)
        numbers = rows if design.rows is None else design.rows[rows]
        n_given = design.n_given or len(design.unit_of)
        part = self._of_large_groups(
            data, columns, self.run.quiet(), numbers, n_given, self.has_groups
        )
        absent = [name for name in design.samples.names if name not in columns["labels"].values]
        if in_order and absent and self.has_groups:
            warn(note := f"There are no rows of {listing(absent)} here.", DesignWarning)
            part = part.noting(note)
        return replace(part, left_out=(*part.left_out, *absent))

    def with_columns(self, columns: Mapping[str, Factor], has_groups: bool) -> "Study":
        """Return the study of the same rows, whose columns have other roles."""
        design, n = self.design, self.data.n
        numbers = np.arange(n) if design.rows is None else design.rows
        study = self._of_large_groups(
            self.data, columns, self.run, numbers, design.n_given or n, has_groups
        )
        return study.noting(*(note for note in design.notes if note not in study.design.notes))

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
        design, data = equalize(self.design, self.run.keys.thinning), self.data
        assert design.rows is not None
        kept = data if len(design.rows) == data.n else data.subset(design.rows)
        columns = {name: factor.take(design.rows, True) for name, factor in self.columns.items()}
        if self.design.rows is not None:
            design = replace(
                design, rows=self.design.rows[design.rows], n_given=self.design.n_given
            )
        return replace(self, source=kept, design=design, columns=columns)

    def of_rows(self, rows: Host) -> "Study":
        """Return the study of a pair of groups as it stands, even if no label can move."""
        source = self.source
        part = _sub_graph(source, rows) if isinstance(source, Graph) else source.subset(rows)
        return Study(part, design_of_rows(self.design, rows), self.run.quiet(), {})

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
        source, resamples = self.source, self.n_resamples
        if isinstance(source, Graph):
            cost *= 1 if source.weights is None else _COST_OF_WEIGHTS
            work = cost * permutation_work(source.n_nodes, len(source.edges), resamples)
            return self.kept(source), engine_for(self.run, self.like, work)
        options = check_graph_options(options, source.n)
        cost *= 1 if options.weights is None else _COST_OF_WEIGHTS
        engine = graph_engine(self.run, source, options, resamples, cost)
        return self.kept(graph_of(source, options, self.run, engine)), engine

    def kept(self, graph: Graph) -> Graph:
        """Pass a graph through `Run.keep`."""
        if self.run.keep is not None:
            self.run.keep(graph)
        return graph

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


def _sub_graph(graph: Graph, rows: Host) -> Graph:
    number = np.full(graph.n_nodes, -1)
    number[rows] = np.arange(len(rows))
    inside = (number[graph.edges] >= 0).all(axis=1)
    weights = None if graph.weights is None else graph.weights[inside]
    return Graph(number[graph.edges[inside]], len(rows), weights)
