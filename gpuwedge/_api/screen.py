"""Many samples against one reference."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpuwedge._api.record import recorded, with_reading
from gpuwedge._backends.cuda import gives_back_memory
from gpuwedge._core.docstrings import documented
from gpuwedge._core.threads import serial_blas
from gpuwedge._inference.screens import analysis
from gpuwedge._inference.screens.analysis import Screening
from gpuwedge._inputs.columns import split_columns
from gpuwedge._inputs.crossing import split_strata
from gpuwedge._inputs.labels import Factor, factor_of
from gpuwedge._inputs.options import check_run
from gpuwedge._inputs.roles import resolve_columns
from gpuwedge._results.screen import SampleResult, ScreenResult
from gpuwedge._study import Measure, MetricLike, Seed, pooled_data, read_scans


@recorded
@gives_back_memory
@documented
def screen(
    data: Any,
    groups: Any = None,
    *,
    control: Any,
    fdr: float = 0.05,
    metric: MetricLike = "euclidean",
    standardize: bool = False,
    transform: str | None = None,
    rarefy: bool | int = False,
    key: str | None = None,
    strata: Any = None,
    subjects: Any = None,
    mask: Any = None,
    n_resamples: int | None = None,
    rng: Seed = None,
    backend: str = "auto",
    workers: int | None = None,
    working_memory: int | str | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> ScreenResult:
    """Test each of many groups against one control, and rank them.

    A group's null hypothesis is that its rows come from the control's distribution, within each
    stratum. Its test is exact, and looks for the kinds of difference that `compare` does.

    Parameters
    ----------
    data : array_like or dict
        All rows, or a dict of samples by name, as for `compare`.
    groups : sequence or str
        The group of each row, or the name of a column. A group with one row, or with no control in
        its strata, is listed and not tested.
    control : name
        The group that all others are compared with.
    fdr : float
        The false discovery rate, for Benjamini and Hochberg's rule.
    %(metric)s
    %(counts)s
    %(design)s
    mask : path, image, array or "auto", optional
        Of scans or pictures, keep only the places where this is not zero.
    n_resamples : int, optional
        The most permutations that one group gets. The default lets a lone hit pass ``fdr``.
    %(rng)s
    %(run)s

    Returns
    -------
    ScreenResult
        ``to_frame()`` is the ranked table, and ``result[name]`` one group's `Comparison`.

    See Also
    --------
    Reference : For samples that arrive one at a time.

    Notes
    -----
    The control is measured once where it has at least 400 rows, no subjects, and the metric
    "euclidean", "sqeuclidean", "seuclidean", "cosine" or "correlation". Up to 15% of it is then set
    aside, to fit scores and scales. Otherwise each pair is measured as in `compare`, which is far
    slower.

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> cells = np.random.default_rng(0).normal(size=(1100, 10))
    >>> guides = ["NT"] * 1000 + ["KLF1"] * 50 + ["TP53"] * 50
    >>> cells[1000:1050, 0] += 1.5
    >>> gw.screen(cells, guides, control="NT", rng=1).discoveries
    ('KLF1',)
    """
    if isinstance(data, Mapping) == (groups is not None):
        raise TypeError("screen takes all rows and their groups, or a dict of samples alone.")
    run = check_run(backend, workers, working_memory, progress, client, rng)
    measure = Measure(metric, standardize, transform, key, rarefy)
    given = dict(data) if groups is None else {"data": data}
    samples = read_scans(given, metric, mask, [strata, subjects])
    roles = {"strata": strata, "subjects": subjects}
    if groups is not None:
        roles["labels"] = groups

    screening = Screening.of(samples, roles, control, measure, run)
    return with_reading(analysis.run_screen(screening, fdr, n_resamples), samples)


@documented
class Reference:
    """A control that is prepared once, for samples that arrive one at a time.

    A sample's result does not depend on which others were tested, or in what order. Do not change
    ``data`` while the reference is in use.

    Parameters
    ----------
    data : array_like
        The reference's rows.
    %(metric)s
    transform, key : str, optional
        As for `compare`. What a transform takes from the data, it takes from the reference.
    %(design)s
    %(rng)s
    backend, workers, working_memory, progress
        As for `compare`.

    Attributes
    ----------
    seed : int
        Reproduces all results when passed as ``rng``.

    See Also
    --------
    screen : For all samples at once, with a false discovery rate.

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> rows = np.random.default_rng(0).normal(size=(1050, 10))
    >>> reference = gw.Reference(rows[:1000], rng=1)
    >>> reference.test(rows[1000:] * 1.5).pvalue
    0.0001
    """

    @gives_back_memory
    def __init__(
        self,
        data: Any,
        *,
        metric: MetricLike = "euclidean",
        standardize: bool = False,
        transform: str | None = None,
        key: str | None = None,
        strata: Any = None,
        subjects: Any = None,
        rng: Seed = None,
        backend: str = "auto",
        workers: int | None = None,
        working_memory: int | str | None = None,
        progress: bool | None = None,
    ) -> None:
        if isinstance(metric, str) and metric == "precomputed":
            raise ValueError("A Reference needs rows to measure. For distances, use screen.")
        self._run = check_run(backend, workers, working_memory, progress, None, rng)
        self._measure = Measure(metric, standardize, transform, key)
        self.seed = self._run.seed
        self._rows, self._columns = self._read("reference", data, strata, subjects)

        pooled = pooled_data({"reference": self._rows}, self._measure, self._run)
        if pooled.n < 2:
            raise ValueError("A reference needs two rows or more.")
        self._measure = self._measure._replace(fitted=pooled.fitted)
        analysis.check_values(pooled, self._run)
        self._control = None
        if subjects is None:
            codes = (
                np.zeros(pooled.n, np.int64) if strata is None else self._columns["strata"].codes
            )
            engine = analysis.engine_of(self._run, pooled.n, 0)
            with serial_blas():
                self._control = analysis.prepared(
                    pooled, np.arange(pooled.n), codes, self._run, engine
                )

    def _read(
        self, name: str, data: Any, strata: Any, subjects: Any
    ) -> tuple[Any, dict[str, Factor]]:
        """Return some rows without the columns that have a role, and those columns."""
        metric = self._measure.metric
        samples = read_scans({name: data}, metric)
        roles = split_strata({"strata": strata, "subjects": subjects})
        samples, roles, _ = split_columns(
            samples, roles, isinstance(metric, str), self._measure.key
        )
        alone = pooled_data(samples, Measure(metric), self._run)
        roles = {role: alone.annotation(role, given) for role, given in roles.items()}
        return samples[name], resolve_columns(roles, alone.n, alone.names)

    @gives_back_memory
    def test(
        self, sample: Any, strata: Any = None, *, subjects: Any = None, n_resamples: int = 9999
    ) -> SampleResult:
        """Test whether a sample comes from the reference's distribution.

        Parameters
        ----------
        sample : array_like
            Rows with the reference's features.
        strata, subjects : sequence or str, optional
            For each row, if the reference has them. Strata are matched by their values. The
            sample's subjects are others than the reference's.
        n_resamples : int
            The most permutations. A large p-value needs far fewer.
        """
        rows, own = self._read("sample", sample, strata, subjects)
        for role in own.keys() ^ self._columns.keys():
            raise ValueError(
                f"{role} must be given for both the reference and the sample, or for neither."
            )
        data = pooled_data({"reference": self._rows, "sample": rows}, self._measure, self._run)
        columns = {role: _pooled(role, self._columns[role], own[role]) for role in own}
        codes = np.repeat([0, 1], data.sizes)
        columns["labels"] = Factor(codes, ["reference", "sample"], categorical=True)

        screening = Screening(data, columns, 0, replace(self._run, progress=False))
        return analysis.run_sample(screening, self._control, n_resamples)

    def __repr__(self) -> str:
        return f"Reference(metric={self._measure.metric!r}, seed={self.seed})"


def _pooled(role: str, first: Factor, second: Factor) -> Factor:
    """Return the values of the reference's rows, and then of the sample's."""
    values = [*first.values, *second.values]
    merged = factor_of(values) if role == "strata" else Factor(np.arange(len(values)), values)
    codes = np.append(first.codes, len(first.values) + second.codes)
    return Factor(merged.codes[codes], merged.values, notes=second.notes)
