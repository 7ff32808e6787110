"""The test of several samples."""

from typing import Any

from gpuwedge._core.docstrings import documented
from gpuwedge._graphs.build import GraphOptions
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.k_samples import run_k_samples
from gpuwedge._inputs.options import check_run
from gpuwedge._results.k_sample import KSampleResult
from gpuwedge._study import Measure, MetricLike, Seed, Study


@documented
def k_sample_test(
    data: Any,
    labels: Any,
    *,
    graph: str = "mst",
    k: int | None = None,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    weights: str | None = None,
    approximate: bool = False,
    statistic: str = "weighted",
    compare: Any = None,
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
) -> KSampleResult:
    """Test whether several samples all come from the same distribution.

    The null hypothesis is that the rows of all groups are drawn from one distribution. The test
    joins each row to those that are closest to it, and counts the edges R_ab between each two
    groups a and b. It compares that table with the one that random labels would give.

    Parameters
    ----------
    data : array_like or Graph
        The pooled observations, one for each index of the first axis; their distances, with
        ``metric="precomputed"``; or a graph of them.
    labels : sequence or str
        The group of each observation. Where ``data`` is a data frame or an AnnData, this,
        ``strata`` and ``subjects`` may name its columns, which are then no features.
    %(graph)s
    %(k)s
    %(metric)s
    %(weights)s
    %(approximate)s
    statistic : {"weighted", "within", "between", "sum", "all"}
        The test that fills ``result.statistic`` and ``result.pvalue``. "weighted" looks for groups
        that keep to themselves, as shifts in location make them. The others also see changes in
        spread: they measure how far the table's diagonal, its other entries, both in turn, or all
        of it lie from their means. All five are in ``result.tests``.
    compare : "all" or list, optional
        Also test each pair of groups, or with ``[name]`` each group against that one.
    %(resamples)s
        With 0, the p-value is asymptotic.
    %(design)s
    %(equalize)s
    %(rng)s
    %(run)s

    Returns
    -------
    KSampleResult
        ``print`` shows all of it. ``statistic`` and ``pvalue`` are those of the chosen test, and
        ``tests`` has all five. ``observed``, ``expected`` and ``z`` are K x K tables in the order
        of ``names``. ``pairs[a, b]`` has each comparison, and ``to_frame()`` a table of them.

    See Also
    --------
    two_sample_test : For two samples.
    gpuwedge.plot.z_table : Draws the table of z-scores.

    Notes
    -----
    "weighted" is the z-score of the sum of R_aa / (n_a - 1), where group a has n_a rows. "within",
    "between" and "all" are squared Mahalanobis distances, and "sum" adds the first two. With strata
    or subjects and more than 24 groups, "between" and "all" are sums of squared z-scores instead,
    and have permutation p-values only.

    Each pair is the weighted `two_sample_test` on the rows of a and then of b, with the same
    options and seed. Where ``data`` is a graph, it is on the sub-graph of those rows. Holm's
    adjustment keeps the chance of any false finding among the pairs within the level.

    References
    ----------
    Song, H. and Chen, H. (2022). New graph-based multi-sample tests for high-dimensional and
    non-Euclidean data. arXiv:2205.13787.

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> data = np.random.default_rng(0).normal(size=(90, 10))
    >>> data[60:] += 1
    >>> labels = ["control"] * 30 + ["sham"] * 30 + ["drug"] * 30
    >>> result = gw.k_sample_test(data, labels, compare=["control"], n_resamples=999, rng=1)
    >>> result.pvalue, result.pairs["drug", "control"].pvalue_adjusted
    (0.001, 0.002)
    """
    run = check_run(backend, workers, working_memory, progress, client, rng)
    options = GraphOptions(graph, k, weights, approximate=approximate)
    given = {"labels": labels, "strata": strata, "subjects": subjects}
    if isinstance(data, Graph):
        if options != GraphOptions() or metric != "euclidean" or standardize or equalize:
            raise ValueError(
                "data is a Graph already, so graph, k, metric, standardize, weights, approximate "
                "and equalize cannot change it. Pass the observations, or for a smaller k "
                "graph.up_to(k)."
            )
        study = Study.of_graph(data, given, run, many=True)
    else:
        study = Study.of_samples(
            {"data": data}, given, Measure(metric, standardize), run, many=True
        )
    return run_k_samples(study, options, statistic, compare, n_resamples, equalize)
