"""Graphs and distances."""

from typing import Any

from gpuwedge._backends.cuda import gives_back_memory
from gpuwedge._core.arrays import Array, is_foreign
from gpuwedge._core.docstrings import documented
from gpuwedge._engine import engine_for, graph_of, matrix_work
from gpuwedge._graphs.build import GraphOptions, check_graph_options
from gpuwedge._graphs.graph import Graph
from gpuwedge._inputs.options import check_run
from gpuwedge._study import Measure, MetricLike, Seed, features_of, pooled_data


@gives_back_memory
@documented
def build_graph(
    data: Any,
    kind: str = "mst",
    *,
    k: int | None = None,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    weights: str | None = None,
    approximate: bool = False,
    algorithm: str = "auto",
    rng: Seed = None,
    backend: str = "auto",
    workers: int | None = None,
    working_memory: int | str | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Graph:
    """Build the similarity graph of the pooled observations, which joins those that are close.

    The graph does not depend on the labels, so one graph serves any number of tests.

    Parameters
    ----------
    data : array_like
        One observation for each index of the first axis. With ``metric="precomputed"``, a square
        or condensed matrix of distances. With a callable metric, any sequence of objects.
    kind : {"mst", "knn", "mdp"}
        k minimum spanning trees that share no edge, each observation's k nearest neighbours, or k
        minimum-distance pairings.
    %(k)s
    %(metric)s
    %(weights)s
    %(approximate)s
    algorithm : {"auto", "prim", "boruvka"}
        For "mst". Prim's holds the N x N matrix and Borůvka's does not; their edges are the same.
    %(rng)s
    %(run)s

    Returns
    -------
    Graph
        ``edges`` has the pairs of rows, and ``lengths`` their distances. ``levels`` has the tree
        or the neighbour rank that holds each, and ``weights`` their weights, if any.

    See Also
    --------
    edge_count_test, sweep_k, k_sample_test : Test labels on the graph.
    Graph : Use a graph of your own, or load a saved one.

    Notes
    -----
    Equal distances are ordered by a seeded hash of the pair. Row order would not do, because it
    usually follows the labels.

    References
    ----------
    %(paper)s

    Examples
    --------
    >>> import gpuwedge as gw
    >>> gw.build_graph([0, 1, 3, 7], k=1).lengths.tolist()
    [1.0, 2.0, 4.0]
    """
    run = check_run(backend, workers, working_memory, progress, client, rng)
    pooled, _ = features_of({"data": data}, {}, Measure(metric, standardize), run)
    options = GraphOptions(kind, k, weights, algorithm, approximate)
    return graph_of(pooled, check_graph_options(options, pooled.n, "kind"), run)


@gives_back_memory
@documented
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
    """Return the exact distances from each row of x to each row of y.

    Parameters
    ----------
    x, y : array_like
        One observation for each index of the first axis. By default y is x.
    %(metric)s
    %(run)s

    Returns
    -------
    array of shape (len(x), len(y))
        In the library and on the device of x: float64, or float32 on a device without it.

    See Also
    --------
    build_graph : Builds a graph without holding this matrix.

    Notes
    -----
    Each distance is summed from the differences in float64, in a fixed order. So close rows lose
    no digits, and every back end gives the same bits.

    Examples
    --------
    >>> import gpuwedge as gw
    >>> gw.pairwise_distances([[0, 0]], [[3, 4], [0, 2]]).tolist()
    [[5.0, 2.0]]
    """
    run = check_run(backend, workers, working_memory, progress, client)
    data = pooled_data(
        {"x": x} if y is None else {"x": x, "y": y}, Measure(metric, standardize), run
    )
    work = matrix_work(data.sizes[0] * data.sizes[-1], data.d) if data.builtin else 0.0
    return engine_for(run, data.like, work).distances(data, x if is_foreign(x) else None)
