"""A whole study in one call: of groups, of one sample, of an outcome, or of a formula's terms."""

from collections.abc import Mapping
from typing import Any

from gpuwedge._api.record import recorded, with_reading
from gpuwedge._backends.cuda import gives_back_memory
from gpuwedge._core.docstrings import documented
from gpuwedge._inference.analyses import run_association, run_comparison, run_one_sample
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.models.terms import run_anova
from gpuwedge._inputs.formula import read_formula
from gpuwedge._inputs.options import check_run
from gpuwedge._inputs.roles import covariate_roles, formula_roles
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.terms import Terms
from gpuwedge._study import Measure, MetricLike, Seed, Study, read_scans


def _samples(data: Any, metric: object, mask: Any, blocks: list[Any]) -> Mapping[Any, Any]:
    """Return the samples by name, with any scans read."""
    samples = dict(data) if isinstance(data, Mapping) else {"data": data}
    return read_scans(samples, metric, mask, blocks)


@recorded
@gives_back_memory
@documented
def compare(
    data: Any,
    groups: Any = None,
    *,
    against: Any = None,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    transform: str | None = None,
    rarefy: bool | int = False,
    key: str | None = None,
    approximate: bool = False,
    parts: Any = None,
    scores: str = "auto",
    alternative: str = "two-sided",
    adjust: str = "auto",
    pairs: Any = None,
    reference: Any = None,
    by: Any = None,
    covariates: Any = None,
    strata: Any = None,
    subjects: Any = None,
    categorical: Any = None,
    missing: str = "raise",
    equalize: bool | str = "auto",
    mask: Any = None,
    adjacency: Any = None,
    tfce: bool = False,
    cluster_threshold: float | None = None,
    cluster_p: float | None = None,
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
        All rows, one for each index of the first axis; or a dict of samples by name. Scans may be
        a 4-D image of nibabel, or a sequence of images or of paths. With
        ``metric="precomputed"``, their distances.
    groups : sequence or str
        The group of each row, unless ``data`` is a dict. For a data frame, an AnnData or a
        `Dataset`, this and ``by``, ``covariates``, ``strata`` and ``subjects`` may name columns.
        Those are then no features. A group of one row, or of one subject, is left out and listed.
    against : number or array_like, optional
        In place of ``groups``: test whether one sample is symmetric about this value, or this row.
        Signs are flipped, for whole subjects if there are any. With ``covariates``, the mean is
        tested, at the covariates' means.
    %(metric)s
    %(counts)s
    %(parts)s
    pairs : "all", "rest", name or list of pairs, optional
        Also compare each pair of groups, each group with all the others, each group with this
        control, or these pairs. Of a pair (a, b), b is subtracted unless a is the ``reference``.
    reference : name, optional
        The group that is subtracted. By default that is the second to appear.
    %(covariates)s
    %(adjust)s
    %(design)s
    %(design and maps)s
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
    if isinstance(data, Mapping) + (groups is not None) + (against is not None) != 1:
        raise TypeError(
            "compare takes all rows and their groups, as in compare(data, groups); a dict of "
            "samples alone, as in compare({'x': x, 'y': y}); or one sample, as in "
            "compare(data, against=0)."
        )
    run = check_run(backend, workers, working_memory, progress, client, rng)
    measure = Measure(metric, standardize, transform, key, rarefy, missing=missing)
    choices = Choices(
        approximate=approximate,
        parts=parts,
        scores=scores,
        alternative=alternative,
        adjust=adjust,
        pairs=pairs,
        reference=reference,
        equalize=equalize,
        adjacency=adjacency,
        tfce=tfce,
        cluster_threshold=cluster_threshold,
        cluster_p=cluster_p,
        n_resamples=n_resamples,
    )
    samples = _samples(data, metric, mask, [strata, subjects])
    roles = {"strata": strata, "subjects": subjects, "by": by} | covariate_roles(covariates)

    if against is not None:
        study = Study.without_groups(samples, roles, measure, run, categorical)
        return with_reading(run_one_sample(study, choices, against), samples)
    if groups is not None:
        roles["labels"] = groups
    study = Study.of_samples(
        samples, roles, measure, run, many=True, lenient=True, categorical=categorical
    )
    return with_reading(run_comparison(study, choices), samples)


@recorded
@gives_back_memory
@documented
def associate(
    data: Any,
    outcome: Any,
    *,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    transform: str | None = None,
    rarefy: bool | int = False,
    key: str | None = None,
    approximate: bool = False,
    parts: Any = None,
    scores: str = "auto",
    alternative: str = "two-sided",
    adjust: str = "auto",
    by: Any = None,
    covariates: Any = None,
    strata: Any = None,
    subjects: Any = None,
    categorical: Any = None,
    missing: str = "raise",
    equalize: bool | str = "auto",
    mask: Any = None,
    adjacency: Any = None,
    tfce: bool = False,
    cluster_threshold: float | None = None,
    cluster_p: float | None = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    backend: str = "auto",
    workers: int | None = None,
    working_memory: int | str | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Comparison:
    """Test whether the rows depend in any way on a number, such as age or a dose, and show where.

    The null hypothesis is that the rows are independent of the outcome. The parts of `compare` look
    at the outcome's normal scores, at their squares, and at its quantile bins. They share one
    permutation p-value, which is exact unless there are covariates.

    Parameters
    ----------
    data : array_like
        All rows, one for each index of the first axis. With ``metric="precomputed"``, their
        distances.
    outcome : sequence or str
        A number for each row, or the name of a column, which is then no feature.
    %(metric)s
    %(counts)s
    %(parts)s
    %(covariates)s
    %(adjust)s
    %(design)s
    %(design and maps)s
    %(resamples)s
    %(rng)s
    %(run)s

    Returns
    -------
    Comparison
        ``features.statistic`` is positive where a feature rises with the outcome, and
        ``features.difference`` is its slope. ``r_squared`` is the outcome's share of the squared
        distances.

    See Also
    --------
    compare : For groups.
    anova : For several terms.

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> data = np.random.default_rng(0).normal(size=(100, 10))
    >>> gw.associate(data, data[:, 3] ** 2, n_resamples=999, rng=1).pvalue
    0.001
    """
    run = check_run(backend, workers, working_memory, progress, client, rng)
    measure = Measure(metric, standardize, transform, key, rarefy, missing=missing)
    choices = Choices(
        approximate=approximate,
        parts=parts,
        scores=scores,
        alternative=alternative,
        adjust=adjust,
        equalize=equalize,
        adjacency=adjacency,
        tfce=tfce,
        cluster_threshold=cluster_threshold,
        cluster_p=cluster_p,
        n_resamples=n_resamples,
    )
    samples = _samples(data, metric, mask, [strata, subjects])
    roles = {"strata": strata, "subjects": subjects, "by": by} | covariate_roles(covariates)
    roles["outcome"] = [None] if outcome is None else outcome  # which is refused as missing

    study = Study.without_groups(samples, roles, measure, run, categorical)
    return with_reading(run_association(study, choices), samples)


@recorded
@gives_back_memory
@documented
def anova(
    data: Any,
    formula: str,
    table: Any = None,
    *,
    test: Any = None,
    sequential: bool = False,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    transform: str | None = None,
    rarefy: bool | int = False,
    key: str | None = None,
    approximate: bool = False,
    parts: Any = None,
    scores: str = "auto",
    alternative: str = "two-sided",
    adjust: str = "auto",
    strata: Any = None,
    subjects: Any = None,
    categorical: Any = None,
    missing: str = "raise",
    equalize: bool | str = "auto",
    mask: Any = None,
    adjacency: Any = None,
    tfce: bool = False,
    cluster_threshold: float | None = None,
    cluster_p: float | None = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    backend: str = "auto",
    workers: int | None = None,
    working_memory: int | str | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Terms:
    """Test each term of a formula, such as ``"diagnosis * age + C(site)"``.

    A term's null hypothesis is that it has no effect, given all the terms that do not contain it.
    So their order does not matter. It needs the extra ``formula``.

    Parameters
    ----------
    data : array_like
        All rows, one for each index of the first axis. With ``metric="precomputed"``, their
        distances.
    formula : str
        The terms, as formulaic reads them. It is evaluated as Python, so take it from no stranger.
        A name with spaces or signs needs backticks. There may be 500 terms and 2,000 columns.
    table : data frame or dict, optional
        The formula's variables, and any columns that ``strata`` and ``subjects`` name. Those that
        it lacks are columns of the data, and then no features.
    test : sequence of str, optional
        The terms to test. By default all.
    sequential : bool
        Test each term given those before it, as ``adonis2(by="terms")`` does. Main effects come
        before interactions.
    %(metric)s
    %(counts)s
    %(parts)s
    %(adjust)s
    %(design)s
    %(design and maps)s
    %(resamples)s
    %(rng)s
    %(run)s

    Returns
    -------
    Terms
        A `Comparison` for each term's name. ``print`` and ``to_frame()`` give their table.

    See Also
    --------
    compare, associate : The tests of a categorical and of a numeric term.

    Notes
    -----
    With other terms in the formula, each test is approximate. Of an interaction, a curve, and a
    term within subjects, regression tests the means alone.

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> rng = np.random.default_rng(0)
    >>> table = {"sex": ["f", "m"] * 40, "age": rng.normal(size=80)}
    >>> data = rng.normal(size=(80, 5)) + (table["age"] * np.tile([1, -1], 40))[:, None]
    >>> gw.anova(data, "sex * age", table, n_resamples=999, rng=1)["sex:age"].pvalue
    0.001
    """
    run = check_run(backend, workers, working_memory, progress, client, rng)
    measure = Measure(metric, standardize, transform, key, rarefy, missing=missing)
    choices = Choices(
        approximate=approximate,
        parts=parts,
        scores=scores,
        alternative=alternative,
        adjust=adjust,
        equalize=equalize,
        adjacency=adjacency,
        tfce=tfce,
        cluster_threshold=cluster_threshold,
        cluster_p=cluster_p,
        n_resamples=n_resamples,
    )
    samples = _samples(data, metric, mask, [strata, subjects])
    model = read_formula(formula)
    roles = formula_roles(model, table, data, {"strata": strata, "subjects": subjects})

    study = Study.without_groups(samples, roles, measure, run, categorical, model)
    return with_reading(run_anova(study, choices, model, test, sequential), samples)
