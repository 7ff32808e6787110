"""The test of two samples with repeated observations."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.docstrings import documented
from gpuwedge._distances.data import Data
from gpuwedge._engine import engine_for, permutation_work
from gpuwedge._formulas.repeats import METHODS
from gpuwedge._graphs.build import Recipe
from gpuwedge._graphs.graph import Graph, Origin
from gpuwedge._inference import run as driver
from gpuwedge._inference.problems.discrete import Discrete
from gpuwedge._inference.problems.two_samples import check_statistic
from gpuwedge._inputs.options import check_choice, check_count
from gpuwedge._results.edge_count import EdgeCountResult
from gpuwedge._study import Call, Measure, MetricLike, Seed, Study

_SAME_DIRECTION = 1e-28  # the most that rounding leaves of a cosine distance of zero


@documented
def discrete_test(
    x: Any,
    y: Any,
    *,
    method: str = "average",
    k: int = 3,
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
    """Test whether two samples with many repeated rows come from the same distribution.

    The null hypothesis is that the rows of x and of y are drawn from one distribution. Where rows
    repeat, as categories, ratings and small counts do, many graphs are equally good, and the
    result of `two_sample_test` depends on which one the seed picks. This test builds one graph on
    the distinct values, keeps every tie, and has statistics that do not depend on the seed.

    Parameters
    ----------
    %(samples)s
    method : {"average", "union"}
        Count the mean of all the equally good graphs of the observations, or their union.
    k : int
        The layers of the graph of distinct values. Without ties, each is a minimum spanning tree.
    %(metric)s
    %(statistic)s
    %(resamples)s
        With 0, the p-value is asymptotic.
    %(design)s
        By order, x's rows come first. For data frames and AnnData, each may name a column.
    %(equalize)s
    %(rng)s
    %(run)s

    Returns
    -------
    %(edge count result)s
        The graph's nodes are the distinct values.

    See Also
    --------
    two_sample_test : For data with few repeats.

    Notes
    -----
    The graph is the k-NNL. In each of its layers, every connected piece takes all the shortest
    pairs that leave it, until one piece is left. Values that are all at distance 0 count as one.
    The test is the edge-count test with weights. Under "average", two of a value's c copies weigh
    2 / c, and copies of neighbouring values weigh 1 over the product of their numbers. Under
    "union", all weigh 1.

    Time and memory grow with the rows, the distinct values and their edges, never with N².

    References
    ----------
    Zhang, J. and Chen, H. (2017). Graph-based two-sample tests for data with repeated observations.

    Examples
    --------
    >>> import gpuwedge as gw
    >>> x, y = [1] * 30 + [2] * 15 + [3] * 5, [1] * 10 + [2] * 15 + [3] * 25
    >>> result = gw.discrete_test(x, y, k=1, n_resamples=999, rng=1)
    >>> result.graph.edges.tolist(), result.pvalue
    ([[0, 1], [1, 2]], 0.001)
    """
    call = Call.of(rng, backend, workers, working_memory, progress, client)
    given = {"strata": strata, "subjects": subjects}
    study = Study.of_samples({"x": x, "y": y}, given, Measure(metric, standardize), call).equalized(
        equalize
    )
    return run_discrete(study, method, k, statistic, kappa, n_resamples)


def _graph_of_values(data: Data, recipe: Recipe, call: Call) -> tuple[Graph, Host]:
    """Return the graph of the distinct values, and each observation's node in it."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    value_of = data.number_values()
    zero = _SAME_DIRECTION if data.builtin and data.builtin.unit_rows else 0.0
    while True:
        first = np.unique(value_of, return_index=True)[1]
        order = np.argsort(first)  # rows are read in their own order, and the nodes renumbered
        graph = call.build(data.representatives(first[order]), recipe)
        assert graph.lengths is not None
        edges, size = np.sort(order[graph.edges], axis=1), len(first)
        same = edges[graph.lengths <= zero]
        if not len(same):
            break
        links = coo_array((np.ones(len(same)), tuple(same.T)), shape=(size, size))
        merged = connected_components(links, directed=False)[1]
        members = np.bincount(merged)
        # With missing values, a row can be at distance 0 from two that differ. Those stay apart.
        if not zero and (members * (members - 1) // 2).sum() > len(same):
            break
        value_of = merged[value_of]
    rank = np.lexsort(edges.T[::-1])
    origin = Origin(
        "nnl", recipe.k, data.name, call.seed, data.advice(), standardized=data.standardize
    )
    graph = Graph._from_parts(edges[rank], size, graph.lengths[rank], graph.levels[rank], origin)
    return graph, value_of.astype(np.int64)


def run_discrete(
    study: Study, method: object, k: object, statistic: object, kappa: object, n_resamples: object
) -> EdgeCountResult:
    """Do `discrete_test`."""
    settings, data, call = study.settings(n_resamples), study.data, study.call
    choice = check_statistic(settings, statistic, kappa)
    name, recipe = check_choice("method", method, METHODS), Recipe("nnl", check_count("k", k, 1))
    graph, value_of = _graph_of_values(data, recipe, call)
    work = permutation_work(data.n, data.n + 200 * graph.n_nodes, settings.n_resamples)
    problem = Discrete(graph, value_of, name, settings, choice)
    return driver.run(problem, engine_for(call.run, data.like, work))
