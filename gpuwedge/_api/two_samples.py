"""The edge-count tests of two samples."""

from typing import Any

from gpuwedge._core.docstrings import documented
from gpuwedge._graphs.build import GraphOptions
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.two_samples import run_sweep, run_two_samples
from gpuwedge._inputs.options import check_run
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult
from gpuwedge._study import Measure, MetricLike, Seed, Study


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
    smaller. The p-value is (1 + b) / (1 + B), where b of B relabellings are at least as extreme.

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
    p-value is (1 + b) / (1 + B), where b of B relabellings are at least as extreme.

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
    Each relabelling is scored at every k, and its most extreme score is compared with the observed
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
