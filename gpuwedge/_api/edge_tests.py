"""The edge-count tests, and the multiscale test."""

from typing import Any

from gpuwedge._backends.cuda import gives_back_memory
from gpuwedge._core.docstrings import documented
from gpuwedge._graphs.build import GraphOptions
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.edge_tests.k_samples import run_k_samples
from gpuwedge._inference.edge_tests.two_samples import run_discrete, run_sweep, run_two_samples
from gpuwedge._inference.multiscale.analysis import run_multiscale
from gpuwedge._inputs.options import check_run
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult
from gpuwedge._results.k_sample import KSampleResult
from gpuwedge._results.multiscale import MultiscaleResult
from gpuwedge._study import Measure, MetricLike, Seed, Study


@gives_back_memory
@documented
def two_sample_test(
    x: Any,
    y: Any,
    *,
    graph: str = "mst",
    k: int | None = None,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    weights: str | None = None,
    approximate: bool = False,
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
    """Test whether two samples come from the same distribution, by the weighted edge-count test.

    The null hypothesis is that the rows of x and of y are drawn from one distribution. The test
    joins each row of the pooled sample to those that are closest to it. If the distributions
    differ, more of those edges stay within a sample than random labels would give.

    Parameters
    ----------
    %(samples)s
    %(graph)s
    %(k)s
    %(metric)s
    %(weights)s
    %(approximate)s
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

    See Also
    --------
    multiscale_test : For when you do not know what kind of difference to expect.
    discrete_test : For data with many repeated rows.
    k_sample_test : For more than two samples.
    build_graph, edge_count_test : The two halves of this function.

    Notes
    -----
    With samples of m and n rows, let R1 and R2 count the edges within each. The weighted statistic
    is the z-score of (n R1 + m R2) / (m + n). The weights keep the larger sample from drowning the
    smaller. The p-value is (1 + b) / (1 + B), where b of B permutations are at least as extreme.

    A graph with a fixed k sees only near neighbours. In large samples it can miss a small shift of
    the whole distribution, which `multiscale_test` finds.

    References
    ----------
    %(paper)s

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> rng = np.random.default_rng(0)
    >>> x, y = rng.normal(size=(50, 20)), rng.normal(1.0, size=(100, 20))
    >>> gw.two_sample_test(x, y, n_resamples=999, rng=1).pvalue
    0.001
    """
    run = check_run(backend, workers, working_memory, progress, client, rng)
    given = {"strata": strata, "subjects": subjects}
    study = Study.of_samples({"x": x, "y": y}, given, Measure(metric, standardize), run).equalized(
        equalize
    )
    options = GraphOptions(graph, k, weights, approximate=approximate)
    return run_two_samples(study, options, statistic, kappa, n_resamples)


@gives_back_memory
@documented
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
    """Test whether two labelled samples come from the same distribution, on a given graph.

    The null hypothesis is that the labels have nothing to do with the observations. If they have,
    more of the graph's edges stay within a sample than random labels would give.

    Parameters
    ----------
    graph : Graph
        A graph of the pooled observations, made without regard to the labels. If it has weights,
        they are summed in place of counting edges.
    labels : sequence
        One for each node, of exactly two values. Sample 1 is the value that appears first. They are
        matched to the nodes by name where both have names.
    %(statistic)s
    %(resamples)s
        With 0, the p-value is asymptotic.
    %(design)s
    %(rng)s
    %(run)s

    Returns
    -------
    %(edge count result)s

    See Also
    --------
    build_graph, Graph : Make the graph.
    two_sample_test : Builds the graph and tests, in one call.
    sweep_k : Tries every k.

    Notes
    -----
    The means and variances of the counts are exact, also with strata, subjects and weights. The
    p-value is (1 + b) / (1 + B), where b of B permutations are at least as extreme.

    References
    ----------
    %(paper)s

    Examples
    --------
    >>> import gpuwedge as gw
    >>> result = gw.edge_count_test(gw.build_graph(range(6), k=1), list("aaabbb"))
    >>> result.pvalue, result.exact
    (0.1, True)
    """
    run = check_run(backend, workers, working_memory, progress, client, rng)
    study = Study.of_graph(graph, {"labels": labels, "strata": strata, "subjects": subjects}, run)
    return run_two_samples(study, GraphOptions(), statistic, kappa, n_resamples)


@gives_back_memory
@documented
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
    """Test two labelled samples for each k up to the graph's, with one valid p-value for the best.

    The null hypothesis is that the labels have nothing to do with the observations. Picking the k
    with the smallest p-value would overstate the evidence. This function allows for that choice.

    Parameters
    ----------
    graph : Graph
        From `build_graph`, with the largest k to try.
    labels : sequence
        One for each node, of exactly two values.
    %(statistic)s
    %(resamples)s
    %(design)s
    %(rng)s
    %(run)s

    Returns
    -------
    SweepResult
        ``best_k`` is where the chosen test is most extreme, and ``statistic`` is its value there.
        ``pvalue`` allows for having tried every k. ``results[k]`` is each k's `EdgeCountResult`.

    See Also
    --------
    edge_count_test : One k.
    multiscale_test : Also looks at the whole distribution, beyond any k.

    Notes
    -----
    Each permutation is scored at every k, and its most extreme score is compared with the observed
    one. The result for each k equals that of `edge_count_test` on ``graph.up_to(k)``.

    References
    ----------
    %(paper)s

    Examples
    --------
    >>> import gpuwedge as gw
    >>> sweep = gw.sweep_k(gw.build_graph(range(12), k=3, rng=0), [0] * 6 + [1] * 6)
    >>> sweep.ks, round(sweep.pvalue * 924)
    ((1, 2, 3), 2)
    """
    run = check_run(backend, workers, working_memory, progress, client, rng)
    study = Study.of_graph(graph, {"labels": labels, "strata": strata, "subjects": subjects}, run)
    return run_sweep(study, GraphOptions(), statistic, kappa, n_resamples)


@gives_back_memory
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


@gives_back_memory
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


@gives_back_memory
@documented
def multiscale_test(
    x: Any,
    y: Any,
    *,
    k: int | None = None,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    approximate: bool = False,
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
) -> MultiscaleResult:
    """Test whether two samples come from the same distribution, for any kind of difference.

    The null hypothesis is that the rows of x and of y are drawn from one distribution. The test
    looks at two scales. The near one is each row's nearest neighbours, which show fine structure.
    The wide one is all the distances, which show small changes of the whole. At each it looks for
    a difference in location and for one in spread, and it gives one p-value for all four parts.

    Parameters
    ----------
    %(samples)s
        With ``metric="precomputed"``, x is the pooled distances and y has each row's label.
    k : int, optional
        The neighbours of the near scale. By default 10, or ``max(1, N // 4)`` where that is less.
    %(metric)s
    %(approximate)s
    %(resamples)s
    %(design)s
        By order, x's rows come first. For data frames and AnnData, each may name a column.
    %(equalize)s
    %(rng)s
    %(run)s

    Returns
    -------
    MultiscaleResult
        ``print`` shows all of it. ``pvalue`` holds over all parts. ``best`` names the part with
        the strongest evidence, and ``statistic`` is its z-score. ``parts`` has all four.
        ``local_scores`` says which observations differ, and ``seed`` reproduces the result.

    See Also
    --------
    two_sample_test : The edge-count test, which looks at the near scale only.
    gpuwedge.plot.report : Draws the result.

    Notes
    -----
    The near parts are the weighted edge count and the difference of the two within-sample counts,
    on the k-NN graph with rank weights. The wide location part is the energy statistic. The wide
    spread part compares the samples' mean distances to all rows, by their ranks. Above 3,000 rows
    the wide scale uses distances to a few hundred random rows, and holds no N x N matrix.

    Each permutation is scored by its most extreme part, and so are the observed labels. The
    p-value is therefore exact. If the distributions are the same, the chance that any part's
    adjusted p-value falls below a level is at most that level.

    References
    ----------
    Székely, G. J. and Rizzo, M. L. (2004). Testing for equal distributions in high dimension.

    Zhou, D. and Chen, H. (2023). A new ranking scheme for modern data and its application to
    two-sample hypothesis testing.

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> x, y = np.random.default_rng(0).normal(size=(2, 300, 50))
    >>> result = gw.multiscale_test(x + 0.1, y, n_resamples=999, rng=1)
    >>> result.pvalue, result.best
    (0.001, 'wide_location')
    """
    run = check_run(backend, workers, working_memory, progress, client, rng)
    samples = {"x": x, "y": y}
    given = {"strata": strata, "subjects": subjects}
    if isinstance(metric, str) and metric == "precomputed":
        given["labels"] = samples.pop("y")
    study = Study.of_samples(samples, given, Measure(metric, standardize), run).equalized(equalize)
    return run_multiscale(study, k, approximate, n_resamples)
