"""Passages that several public docstrings share, so that each can stand alone."""

import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

_PASSAGES = {
    "samples": """
        x, y : array_like
            The two samples, with one observation for each index of the first axis. Further axes
            are flattened. Arrays of any library, sparse matrices, data frames and AnnData are
            taken. Under a callable metric, any sequences of objects are.
    """,
    "graph": """
        graph : {"mst", "knn", "mdp"}
            The similarity graph: k minimum spanning trees that share no edge, each observation's
            k nearest neighbours, or k minimum-distance pairings.
    """,
    "k": """
        k : int, optional
            The number of trees, neighbours or pairings. By default 5, or for N observations
            ``max(1, N // 6)`` where that is less.
    """,
    "metric": """
        metric : str or callable
            The distance between two observations: "euclidean", "sqeuclidean", "cosine",
            "correlation", "cityblock", "chebyshev", "hamming", "braycurtis", "jaccard",
            "normalized_frobenius", "gower" (for mixed columns with missing values), another of
            SciPy's names, or a symmetric function of two observations.
        standardize : bool
            Give each feature mean 0 and variance 1 in the pooled sample, as features with
            different units need. A constant feature becomes 0.
    """,
    "weights": """
        weights : {"rank", "degree_max", "degree_geometric", "degree_arithmetic"}, optional
            By default each edge counts as 1. "rank" weighs the first tree or neighbour k, and the
            last 1. The others weigh an edge by 1 over the larger degree of its two ends, or over
            their geometric or arithmetic mean, which damps hubs.
    """,
    "approximate": """
        approximate : bool
            Build an "mst" or "knn" graph in near-linear time, rather than exactly. The p-value
            stays valid; a little power may be lost.
    """,
    "statistic": """
        statistic : {"weighted", "original", "weighted_minvar", "generalized", "maxtype"}
            The test that fills ``result.statistic`` and ``result.pvalue``. "weighted" looks for a
            shift in location. "generalized" and "maxtype" also look for a change in spread.
            "original" is Friedman and Rafsky's. All five are in ``result.tests``. What "weighted"
            weighs is the two samples' counts; the edges' own ``weights`` are another matter.
        kappa : float
            The weight of the location part in the max-type statistic.
    """,
    "resamples": """
        n_resamples : int
            The random permutations that give the permutation p-value. Where there are no more
            permutations than this, all are counted, and the p-value is exact.
    """,
    "design": """
        strata : sequence, optional
            One value for each observation, such as its site or its pair. Labels then move only
            within a stratum.
        subjects : sequence, optional
            One value for each observation. The rows of one subject then change label together.
            Strata and subjects are matched to the rows by name where both have names, and
            otherwise by order.
    """,
    "equalize": """
        equalize : bool
            Thin the subjects' rows, so that their numbers cannot pass for a difference.
    """,
    "rng": """
        rng : int, numpy.random.Generator or None
            The seed of every random choice. One seed gives one result, wherever it runs.
    """,
    "run": """
        backend : {"auto", "cupy", "numba", "numpy", "array_api"}
            Where to compute. Neither this nor the keywords below change a result.
        workers : int, optional
            CPU threads, BLAS included. By default, the CPUs that this process may use.
        working_memory : int or str, optional
            The budget for scratch arrays, in bytes or as text such as "512MB".
        progress : bool, optional
            Whether to show progress. By default, long work does in a terminal or a notebook.
        client : dask.distributed.Client, optional
            Run on this cluster.
    """,
    "edge count result": """
        EdgeCountResult
            ``print`` shows all of it. ``statistic`` and ``pvalue`` are those of the chosen test,
            and ``tests`` has all five. ``effect_size`` is near 0 for one distribution, and near 1
            for two that do not overlap. ``local_scores`` says which observations differ.
            ``counts`` has the edge counts, ``graph`` the graph, and ``notes`` any advice.
            ``seed`` reproduces the result.
    """,
    "common fields": """
        names, sizes : tuple
            The samples' names, in the order of their first rows, and their numbers of rows.
        graph : Graph
            The similarity graph.
        n_resamples : int
            The permutations that were counted.
        exact : bool
            Whether those were all the permutations that there are.
        n_strata, n_subjects : int or None
            The numbers of strata and of subjects, if any were given.
        matched : mapping
            How the labels, strata and subjects found their rows: by "name", by "order", or as a
            "column" of the data.
        rows, strata : ndarray
            The rows that were used, which are fewer after ``equalize=True``, and the block within
            which each one's label moved.
        seed : int
            Reproduces this result when passed as ``rng``.
        backend : str
            Where it was computed.
        version : str or None
            The version of gpuwedge that computed it.
        notes : tuple of str
            Advice about the data.
    """,
    "counts": """
        transform : {"relative", "hellinger", "clr", "log_normalize"}, optional
            Of each row of counts: its shares of its sum; their square roots; its centred
            logarithms, after adding 1 to counts; or log1p after scaling it to the median sum.
        rarefy : bool or int
            First draw equally many counts from each row, without replacement: this many, or with
            True the least sum. Rows with fewer are left out and listed.
        key : str, optional
            An AnnData's layer or entry of ``obsm``, or a data frame's column of vectors.
    """,
    "parts": """
        approximate : bool
            Find the near neighbours in near-linear time. The p-value stays valid.
        parts : sequence of str, optional
            The parts to use: "near_location", "near_spread", "middle", "wide_location",
            "wide_spread", "feature_location", "feature_spread" and "whitened". By default all that
            apply. One more is "permanova", the pseudo-F of the squared distances. Alone, it is
            PERMANOVA.
        scores : {"auto", "ranks", "values"}
            What the feature parts and maps sum: normal scores, or the values with their outliers
            clipped, whose map is nearly that of t. "auto" takes ranks, unless the sample is too
            small for them to reach significance among so many features. Under regression it
            takes the values.
        alternative : {"two-sided", "greater", "less"}
            One side tests only the features, for a question of one degree of freedom. "greater"
            looks for a positive ``features.difference``.
    """,
    "covariates": """
        by : sequence or str, optional
            A value for each row, such as its cell type. The test is also done within each.
        covariates : optional
            Numbers or categories for each row, such as age and sex: one sequence or name, a list of
            names, a dict, a data frame or a matrix. The null hypothesis is then that of no effect
            at equal covariates. That test is approximate.
    """,
    "adjust": """
        adjust : {"auto", "matching", "regression"}
            How covariates and other terms are allowed for. Matching moves labels among like rows.
            Regression takes their fit out, and redraws what they leave of the tested term. "auto"
            is matching in `compare` and `associate`. It is regression for one sample, and in
            `anova`, except for a main effect on more than 3,000 rows. With nothing but strata to
            allow for, labels are permuted exactly.
    """,
    "design and maps": """
        categorical : sequence of str, optional
            These covariates or variables are categories, though they are written as numbers or
            dates.
        missing : {"raise", "drop"}
            "drop" leaves out each row that lacks a label, an outcome, a covariate, a stratum or a
            subject. The result's notes and methods list them, and its ``rows`` has the others.
        equalize : bool or "auto"
            Thin the subjects' rows, so that their numbers cannot pass for an effect. By default
            that is done where they go with what is tested by more than chance.
        mask : path, image, array or "auto", optional
            Of scans or pictures, keep only the places where this is not zero. "auto" keeps those
            that are finite in all, and vary.
        adjacency : optional
            Which features are neighbours: 6, 18 or, by default, 26 on a grid; a sparse matrix; a
            mesh, as a GIFTI or FreeSurfer file or ``(vertices, faces)``; or "network", for
            symmetric matrices whose edges are neighbours where they share a node.
        tfce : bool
            Also give threshold-free cluster enhancement.
        cluster_threshold : float, optional
            Also test the mass of each connected set of features whose z-scores pass this, or its
            negative. See `FeatureMap.clusters`.
        cluster_p : float, optional
            In place of ``cluster_threshold``: form the clusters of the features whose t, or F, has
            at most this p-value, such as 0.001. It is two-sided, unless ``alternative`` is not.
    """,
    "paper": """
        Chen, H., Chen, X. and Su, Y. (2018). A weighted edge-count two-sample test for
        multivariate and object data.
    """,
}


def documented(target: Documented) -> Documented:
    """Replace each line ``%(name)s`` of a docstring by the passage of that name."""

    def passage(line: re.Match[str]) -> str:
        return textwrap.indent(textwrap.dedent(_PASSAGES[line[2]]).strip(), line[1])

    if target.__doc__:
        target.__doc__ = re.sub(r"^( *)%\(([\w ]+)\)s$", passage, target.__doc__, flags=re.M)
    return target
