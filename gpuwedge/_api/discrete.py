"""The test of two samples with repeated observations."""

from typing import Any

from gpuwedge._core.docstrings import documented
from gpuwedge._inference.discrete import run_discrete
from gpuwedge._inputs.options import check_run
from gpuwedge._results.edge_count import EdgeCountResult
from gpuwedge._study import Measure, MetricLike, Seed, Study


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
    run = check_run(backend, workers, working_memory, progress, client, rng)
    given = {"strata": strata, "subjects": subjects}
    study = Study.of_samples({"x": x, "y": y}, given, Measure(metric, standardize), run).equalized(
        equalize
    )
    return run_discrete(study, method, k, statistic, kappa, n_resamples)
