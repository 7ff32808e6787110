"""The test of two samples at a near and a wide scale."""

from typing import Any

from gpuwedge._core.docstrings import documented
from gpuwedge._inference.multiscale import run_multiscale
from gpuwedge._inputs.options import check_run
from gpuwedge._results.multiscale import MultiscaleResult
from gpuwedge._study import Measure, MetricLike, Seed, Study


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

    Each relabelling is scored by its most extreme part, and so are the observed labels. The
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
    samples, given = {"x": x, "y": y}, {"strata": strata, "subjects": subjects}
    if isinstance(metric, str) and metric == "precomputed":
        given["labels"] = samples.pop("y")
    study = Study.of_samples(samples, given, Measure(metric, standardize), run).equalized(equalize)
    return run_multiscale(study, k, approximate, n_resamples)
