"""The test of several samples."""

from dataclasses import replace
from typing import Any

from gpuwedge._api.pairs import check_compare, with_pairs
from gpuwedge._api.steps import Call, MetricLike, Seed, equalized, node_names, pooled_data
from gpuwedge._core.docstrings import documented
from gpuwedge._distances.data import Data
from gpuwedge._graphs.build import GraphOptions, check_recipe
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference import run as driver
from gpuwedge._inference.problems.k_samples import KSamples, check_group_statistic
from gpuwedge._inference.run import check_settings
from gpuwedge._inputs.columns import refuse_turned, split_columns
from gpuwedge._inputs.design import Design, as_design
from gpuwedge._inputs.labels import as_factor, as_groups
from gpuwedge._inputs.options import check_run, check_seed
from gpuwedge._results.k_sample import KSampleResult

_COST = 20  # of a labelling on the NumPy back end, against one of two samples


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
    call = Call(check_run(backend, workers, working_memory, progress, client), check_seed(rng))
    options = GraphOptions(graph, k, weights, approximate=approximate)
    data, given = split_columns(data, {"labels": labels, "strata": strata, "subjects": subjects})
    source: Data | Graph
    if isinstance(data, Graph):
        if options != GraphOptions() or metric != "euclidean" or standardize or equalize:
            raise ValueError(
                "data is a Graph already, so graph, k, metric, standardize, weights, approximate "
                "and equalize cannot change it. Pass the observations, or for a smaller k "
                "graph.up_to(k)."
            )
        source, size, rows = data, data.n_nodes, node_names(data)
    else:
        pooled = pooled_data({"data": data}, metric, standardize, call.run, precomputed=True)
        source = pooled
        size, rows = pooled.n, pooled.names
        given = {name: pooled.annotation(name, value) for name, value in given.items()}
        refuse_turned(labels, pooled.rows.columns if pooled.rows else None, size)
    samples = as_groups(as_factor("labels", given["labels"], size, rows))
    design = as_design(samples, given["strata"], given["subjects"], rows)
    return run_k_samples(
        source, design, options, statistic, compare, n_resamples, equalize, call, labels
    )


def run_k_samples(
    source: Data | Graph,
    design: Design,
    options: GraphOptions,
    statistic: object,
    compare: object,
    n_resamples: object,
    equalize: object,
    call: Call,
    labels: Any = None,
) -> KSampleResult:
    """Do `k_sample_test` on checked data, or on a graph."""
    pairs, used = check_compare(compare, design.samples.names), design
    if isinstance(source, Data):
        data, used = equalized(source, design, equalize, call.seed)
    settings = check_settings(used, n_resamples, call.seed)
    name = check_group_statistic(settings, statistic)
    if isinstance(source, Graph):
        result = call.analyse(KSamples(source, settings, name), source, labels, _COST)
    else:
        recipe = check_recipe(options, data.n)
        engine = call.engine(data, recipe, settings.n_resamples, _COST)
        result = driver.run(KSamples(call.build(data, recipe, engine), settings, name), engine)
    if not pairs:
        return result
    settings = replace(settings, design=design)
    return with_pairs(result, pairs, source, options, settings, bool(equalize), call)
