"""The public functions: check the arguments, choose where to run, call down."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpuwedge._core.arrays import Array, is_foreign
from gpuwedge._core.run import Run
from gpuwedge._core.splitmix import Keys
from gpuwedge._distances.data import Data
from gpuwedge._distances.metrics import check_metric
from gpuwedge._engine import Engine, engine_for, graph_work, matrix_work, permutation_work
from gpuwedge._graphs.build import Recipe, check_recipe
from gpuwedge._graphs.graph import Graph, Origin
from gpuwedge._inference import run as driver
from gpuwedge._inference.problems.two_samples import Sweep, TwoSamples, check_statistic
from gpuwedge._inference.run import Problem, check_settings
from gpuwedge._inputs.design import Design, as_design
from gpuwedge._inputs.labels import Samples, as_factor, as_samples
from gpuwedge._inputs.options import check_flag, check_run, check_seed
from gpuwedge._inputs.subjects import equalize as equalize_design
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult

MetricLike: TypeAlias = str | Callable[[Any, Any], float]
Seed: TypeAlias = int | np.random.Generator | None
Result = TypeVar("Result")


def two_sample_test(
    x: Any,
    y: Any,
    *,
    graph: str = "mst",
    k: int | None = None,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    statistic: str = "weighted",
    kappa: float = 1.0,
    n_resamples: int = 9999,
    strata: Any = None,
    subjects: Any = None,
    equalize: bool = False,
    rng: Seed = None,
    backend: str = "auto",
    workers: int | None = None,
    working_memory: int | str | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> EdgeCountResult:
    """Test whether two samples come from the same distribution.

    This is `build_graph` on x followed by y, then `edge_count_test`, both with the same ``rng``.

    Parameters
    ----------
    x, y : array_like
        One observation for each index of the first axis; further axes are flattened.
    graph : {"mst", "knn", "mdp"}
        The ``kind`` of `build_graph`.
    k, metric, standardize
        See `build_graph`.
    statistic, kappa, n_resamples, strata, subjects
        See `edge_count_test`. Strata and subjects list x's rows, then y's.
    equalize : bool
        Thin the subjects' rows, so that their numbers cannot pass for a difference.
    rng : int, numpy.random.Generator or None
        Drives tie-breaking and permutations, as independent streams.
    backend : {"auto", "cupy", "numba", "numpy", "array_api"}
        Where to compute. Neither this nor the keywords below change an edge or a p-value.
    workers : int, optional
        CPU threads, BLAS included. By default, the CPUs this process may use.
    working_memory : int or str, optional
        The budget for scratch arrays, in bytes or as text such as "512MB".
    progress : bool, optional
        By default, a bar on long work in a terminal or notebook.
    client : dask.distributed.Client, optional
        Run on this cluster.

    Returns
    -------
    EdgeCountResult

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> rng = np.random.default_rng(0)
    >>> x, y = rng.normal(size=(50, 20)), rng.normal(1.0, size=(100, 20))
    >>> gw.two_sample_test(x, y, n_resamples=999, rng=1).pvalue
    0.001
    """
    run, seed = check_run(backend, workers, working_memory, progress, client), check_seed(rng)
    data = pooled_data({"x": x, "y": y}, metric, standardize)
    samples = Samples(np.repeat(np.arange(2, dtype=np.uint8), data.sizes), ("x", "y"))
    design = as_design(samples, strata, subjects, data.names)
    if check_flag("equalize", equalize):
        data, design = equalized(data, design, seed)
    recipe = check_recipe("graph", graph, k, "auto", data.n)
    settings = check_settings(design, n_resamples, seed)
    choice = check_statistic(settings, statistic, kappa)
    work = graph_work(data, recipe) + permutation_work(
        data.n, recipe.k * data.n, settings.n_resamples
    )
    engine = engine_for(run, data.like, work)
    return driver.run(TwoSamples(_build(engine, data, recipe, seed), settings, choice), engine)


def build_graph(
    data: Any,
    kind: str = "mst",
    *,
    k: int | None = None,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    algorithm: str = "auto",
    rng: Seed = None,
    backend: str = "auto",
    workers: int | None = None,
    working_memory: int | str | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Graph:
    """Build the exact similarity graph of the pooled observations.

    Parameters
    ----------
    data : array_like
        One observation for each index of the first axis, or distances with
        ``metric="precomputed"``. With a callable metric, any sequence of objects.
    kind : {"mst", "knn", "mdp"}
        k successive minimum spanning trees, the k nearest neighbours, or k successive
        minimum-distance pairings.
    k : int, optional
        By default 5, or ``max(1, N // 6)`` where that is less.
    metric : str or callable
        "euclidean", "sqeuclidean", "cosine", "correlation", "cityblock", "chebyshev", "hamming" or
        "normalized_frobenius" on every back end; SciPy's other names or a callable on the host;
        or "precomputed", square or condensed.
    standardize : bool
        Give each feature mean 0 and variance 1 in the pooled sample. A constant one becomes 0.
    algorithm : {"auto", "prim", "boruvka"}
        For "mst". Prim holds the N x N matrix and Borůvka does not; their edges are the same.
    rng : int, numpy.random.Generator or None
        Breaks ties between equal distances.
    backend, workers, working_memory, progress, client
        See `two_sample_test`.

    Returns
    -------
    Graph

    Examples
    --------
    >>> import gpuwedge as gw
    >>> gw.build_graph([0, 1, 3, 7], k=1).lengths.tolist()
    [1.0, 2.0, 4.0]
    """
    run, seed = check_run(backend, workers, working_memory, progress, client), check_seed(rng)
    pooled = pooled_data({"data": data}, metric, standardize, precomputed=True)
    return graph_of(pooled, kind, k, algorithm, seed, run)


def equalized(data: Data, design: Design, seed: int) -> tuple[Data, Design]:
    """Thin the subjects' rows."""
    if "subjects" not in design.matched:
        raise ValueError(
            "equalize=True (--equalize) thins the rows of subjects, so it needs subjects= "
            "(--subjects)."
        )
    design = equalize_design(design, Keys.from_seed(seed).thinning)
    assert design.rows is not None
    return data if len(design.rows) == data.n else data.subset(design.rows), design


def graph_of(data: Data, kind: str, k: int | None, algorithm: str, seed: int, run: Run) -> Graph:
    """Do `build_graph` on checked data."""
    recipe = check_recipe("kind", kind, k, algorithm, data.n)
    return _build(engine_for(run, data.like, graph_work(data, recipe)), data, recipe, seed)


def edge_count_test(
    graph: Graph,
    labels: Any,
    *,
    statistic: str = "weighted",
    kappa: float = 1.0,
    n_resamples: int = 9999,
    strata: Any = None,
    subjects: Any = None,
    rng: Seed = None,
    backend: str = "auto",
    workers: int | None = None,
    working_memory: int | str | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> EdgeCountResult:
    """Test whether two labelled samples mix on a graph as random labels would.

    Parameters
    ----------
    graph : Graph
    labels : sequence
        One for each node, of exactly two values. Sample 1 is the value that appears first.
    statistic : {"weighted", "original", "weighted_minvar", "generalized", "maxtype"}
        The test that fills ``result.statistic`` and ``result.pvalue``. All are computed.
    kappa : float
        The weight of Z_w in the max-type statistic.
    n_resamples : int
        Random labellings. 0 gives asymptotic p-values only. Where there are no more labellings
        than this, all are enumerated, and the p-values are exact.
    strata : sequence, optional
        One value for each node. Labels move only within a stratum, such as a site or a pair.
    subjects : sequence, optional
        One value for each node. The rows of a subject change label together.
    rng : int, numpy.random.Generator or None
        Drives the permutations.
    backend, workers, working_memory, progress, client
        See `two_sample_test`.

    Returns
    -------
    EdgeCountResult

    Examples
    --------
    >>> import gpuwedge as gw
    >>> result = gw.edge_count_test(gw.build_graph(range(6), k=1), list("aaabbb"))
    >>> result.pvalue, result.exact
    (0.1, True)
    """
    run, seed = check_run(backend, workers, working_memory, progress, client), check_seed(rng)
    design = _design(graph, labels, strata, subjects)
    settings = check_settings(design, n_resamples, seed)
    problem = TwoSamples(graph, settings, check_statistic(settings, statistic, kappa))
    return analyse(problem, graph, labels, run)


def sweep_k(
    graph: Graph,
    labels: Any,
    *,
    statistic: str = "weighted",
    kappa: float = 1.0,
    n_resamples: int = 9999,
    strata: Any = None,
    subjects: Any = None,
    rng: Seed = None,
    backend: str = "auto",
    workers: int | None = None,
    working_memory: int | str | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> SweepResult:
    """Run every test for each k up to the graph's, and give one valid p-value for the best k.

    The arguments are those of `edge_count_test`, but ``n_resamples`` must be positive. The result
    for each k equals that of `edge_count_test` on ``graph.up_to(k)`` with the same ``rng``.

    Returns
    -------
    SweepResult

    Examples
    --------
    >>> import gpuwedge as gw
    >>> sweep = gw.sweep_k(gw.build_graph(range(12), k=3, rng=0), [0] * 6 + [1] * 6)
    >>> sweep.ks, round(sweep.pvalue * 924)
    ((1, 2, 3), 2)
    """
    run, seed = check_run(backend, workers, working_memory, progress, client), check_seed(rng)
    design = _design(graph, labels, strata, subjects)
    settings = check_settings(design, n_resamples, seed, least=1)
    problem = Sweep(graph, settings, check_statistic(settings, statistic, kappa))
    return analyse(problem, graph, labels, run)


def pairwise_distances(
    x: Any,
    y: Any = None,
    *,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    backend: str = "auto",
    workers: int | None = None,
    working_memory: int | str | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Array:
    """Return the exact distances from each row of x to each row of y, or of x.

    Parameters
    ----------
    x, y : array_like
    metric, standardize
        See `build_graph`.
    backend, workers, working_memory, progress, client
        See `two_sample_test`.

    Returns
    -------
    array
        In the namespace and on the device of x: float64, or float32 on a device without it.

    Examples
    --------
    >>> import gpuwedge as gw
    >>> gw.pairwise_distances([[0, 0]], [[3, 4], [0, 2]]).tolist()
    [[5.0, 2.0]]
    """
    run = check_run(backend, workers, working_memory, progress, client)
    data = pooled_data({"x": x} if y is None else {"x": x, "y": y}, metric, standardize)
    work = matrix_work(data.sizes[0] * data.sizes[-1], data.d) if data.builtin else 0.0
    return engine_for(run, data.like, work).distances(data, x if is_foreign(x) else None)


def pooled_data(
    samples: dict[str, Any], metric: Any, standardize: Any, precomputed: bool = False
) -> Data:
    return Data(samples, check_metric(metric, precomputed), check_flag("standardize", standardize))


def _build(engine: Engine, data: Data, recipe: Recipe, seed: int) -> Graph:
    origin = Origin(
        recipe.kind, recipe.k, data.name, seed, data.advice(), next(iter(data.names), None)
    )
    return engine.graph(data, recipe, Keys.from_seed(seed).ties, origin)


def _design(graph: Graph, labels: Any, strata: Any, subjects: Any) -> Design:
    if not isinstance(graph, Graph):
        raise TypeError(
            f"graph must be a Graph; got {type(graph).__name__}. Make one with build_graph, "
            "Graph(edges, n_nodes), Graph.from_adjacency or Graph.from_networkx."
        )
    rows = [] if graph._origin.names is None else [graph._origin.names]
    samples = as_samples(as_factor("labels", labels, graph.n_nodes, rows))
    return as_design(samples, strata, subjects, rows)


def analyse(problem: Problem[Result], graph: Graph, labels: Any, run: Run) -> Result:
    work = permutation_work(graph.n_nodes, len(graph.edges), problem.settings.n_resamples)
    return driver.run(problem, engine_for(run, labels if is_foreign(labels) else None, work))
