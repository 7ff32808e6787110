"""A whole study in one call."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpuwedge._core.docstrings import documented
from gpuwedge._inference.comparison import Choices, run_comparison
from gpuwedge._inputs.options import check_run
from gpuwedge._inputs.roles import covariate_roles
from gpuwedge._results.comparison import Comparison
from gpuwedge._study import Measure, MetricLike, Seed, Study


@documented
def compare(
    data: Any,
    groups: Any = None,
    *,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    transform: str | None = None,
    key: str | None = None,
    approximate: bool = False,
    parts: Any = None,
    pairs: Any = None,
    by: Any = None,
    covariates: Any = None,
    categorical: Any = None,
    strata: Any = None,
    subjects: Any = None,
    equalize: bool | str = "auto",
    tfce: bool = False,
    n_resamples: int = 9999,
    rng: Seed = None,
    backend: str = "auto",
    workers: int | None = None,
    working_memory: int | str | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Comparison:
    """Test whether two or more groups differ in any way, and show where.

    The null hypothesis is that the rows of all groups are drawn from one distribution. Eight
    *parts* each look for one kind of difference, from fine structure to single features. They share
    one permutation p-value. The same permutations say which features and observations differ.

    Parameters
    ----------
    data : array_like or dict
        All rows, one for each index of the first axis; or a dict of samples by name. With
        ``metric="precomputed"``, their distances.
    groups : sequence or str
        The group of each row, unless ``data`` is a dict. For a data frame, an AnnData or a
        `Dataset`, this and ``by``, ``covariates``, ``strata`` and ``subjects`` may name columns.
        Those are then no features. A group of one row, or of one subject, is left out and listed.
    %(metric)s
    transform : {"relative", "hellinger", "clr", "log_normalize"}, optional
        Of each row of counts: its shares of its sum; their square roots; its centred logarithms,
        after adding 1 to whole counts; or log1p after scaling it to the median sum.
    key : str, optional
        An AnnData's layer or entry of ``obsm``, or a data frame's column of vectors.
    approximate : bool
        Find the near neighbours in near-linear time. The p-value stays valid.
    parts : sequence of str, optional
        The parts to use: "near_location", "near_spread", "middle", "wide_location", "wide_spread",
        "feature_location", "feature_spread" and "whitened". By default all that the data allows.
    pairs : "all", name or list of pairs, optional
        Also compare each pair of groups, each group with this control, or these pairs.
    by : sequence or str, optional
        A value for each row, such as its cell type. The groups are also compared within each.
    covariates : optional
        Numbers or categories for each row, such as age and sex: one sequence or name, a list of
        names, a dict, a data frame or a matrix. The null hypothesis is then that the groups do not
        differ at equal covariates. That test is approximate.
    categorical : sequence of str, optional
        These covariates are categories, though they are written as numbers or dates.
    %(design)s
    equalize : bool or "auto"
        Thin the subjects' rows, so that their numbers cannot pass for a difference. By default
        that is done where they differ between the groups by more than chance.
    tfce : bool
        Also give threshold-free cluster enhancement, where the features lie on a grid.
    %(resamples)s
    %(rng)s
    %(run)s

    Returns
    -------
    Comparison
        ``print`` shows the conclusion, and ``save`` writes a report. ``pvalue`` is the one to
        report. ``features`` and ``observations`` say where the groups differ.

    See Also
    --------
    two_sample_test : The weighted edge-count test alone.
    gpuwedge.plot.report : Draws the result.

    Notes
    -----
    Each permutation, the true one included, gets a p-value from each part by its rank. Its evidence
    is the weighted sum of 1 / p over the parts. The test's p-value is the rank of that evidence, so
    it is exact. Memory grows by about 100 bytes for each resample.

    References
    ----------
    %(paper)s

    Westfall, P. H. and Young, S. S. (1993). Resampling-based multiple testing.

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> data = np.random.default_rng(0).normal(size=(90, 10))
    >>> data[60:, 0] += 2
    >>> groups = ["control"] * 30 + ["sham"] * 30 + ["drug"] * 30
    >>> result = gw.compare(data, groups, pairs="control", n_resamples=999, rng=1)
    >>> result.pvalue, result.pairs["drug", "control"].pvalue_adjusted
    (0.001, 0.002)
    """
    run = check_run(backend, workers, working_memory, progress, client, rng)
    given = {"strata": strata, "subjects": subjects, "by": by, **covariate_roles(covariates)}
    if isinstance(data, Mapping) == (groups is not None):
        raise TypeError(
            "compare takes all rows and their groups, as in compare(data, groups), or a dict of "
            "samples alone, as in compare({'x': x, 'y': y})."
        )
    samples = data if groups is None else {"data": data}
    if groups is not None:
        given["labels"] = groups
    measure = Measure(metric, standardize, transform, key)
    study = Study.of_samples(
        samples, given, measure, run, many=True, lenient=True, categorical=categorical
    )
    choices = Choices(approximate, parts, pairs, equalize, tfce, n_resamples)
    files = (sample for sample in samples.values() if hasattr(sample, "_observations"))
    return replace(run_comparison(study, choices), reading=sum((a.notes for a in files), ()))
