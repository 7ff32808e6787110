"""The result of `compare`."""

import os
from dataclasses import asdict, dataclass, replace
from typing import Any

from gpuwedge._core.docstrings import documented
from gpuwedge._results import findings
from gpuwedge._results.base import plain, save_result
from gpuwedge._results.clusters import Listing
from gpuwedge._results.compared import Compared
from gpuwedge._results.methods import methods
from gpuwedge._results.text import Report


@documented
@dataclass(frozen=True, repr=False)
class Comparison(Compared):
    """The result of `compare`. ``print`` shows the conclusion, and `save` writes a report.

    Attributes
    ----------
    pvalue : float
        One permutation p-value over all parts. A small one is evidence that the groups differ.
    parts : mapping
        For each part's name: ``statistic``, its z-score among the permutations; its ``pvalue``; and
        ``pvalue_adjusted``, which allows for all parts.
    best, statistic : str, float
        The part with the strongest evidence, and its z-score.
    effect_size : float
        Of the near scale: near 0 for one distribution, and near 1 for groups that do not overlap.
    r_squared : float
        The groups' share of the summed squared distances, as in PERMANOVA.
    partial_r_squared, pseudo_f : float
        Their share once strata and covariates are allowed for, and its F ratio, as in vegan's
        ``adonis2(by="margin")``.
    reference : name or None
        Of two groups, the one that is subtracted from the other.
    adjust : str or None
        How covariates or other terms were allowed for: "matching" or "regression". None where
        labels were permuted exactly.
    alternative : str
        "two-sided", "greater" or "less".
    scores, transform : str
        What the feature parts summed, "ranks" or "values"; and the transform of the counts, if any.
    dispersion_pvalue : float or None
        Whether the groups lie unequally far from their own centres. A shift does not fool it. It
        needs three rows or subjects in each group. Regression has none.
    dispersion : mapping
        For each group, the mean distance between two of its rows. Above 3,000 rows it is estimated
        from 2,000 of them. So are the shares, except under the Euclidean distance.
    features : FeatureMap or None
        Which features differ. None where the data has none, as distances do not.
    observations : ObservationMap
        Where among the observations the groups differ. It holds NaN where only means are tested.
    pairs, subsets : mapping
        A `Comparison` for each pair of names ``a, b``, and for each value of ``by``. Both have
        ``to_frame()``. One that could not be tested is listed in ``notes``.
    pvalue_adjusted, qvalue : float or None
        In a pair or a subset: Holm's and Benjamini and Hochberg's adjustments for all the others.
    imbalance : mapping
        For each covariate: the largest gap between two groups' means, in standard deviations,
        before and within the strata.
    mixed_rows : int or None
        With covariates, the rows in strata that hold more than one group. Only those count.
    landmarks : int or None
        The number of rows to which the wider parts measured distances, or None where they used all.
    reading : tuple of str
        What was left out or assumed in reading the files.
    %(common fields)s

    See Also
    --------
    compare, FeatureMap, ObservationMap, gpuwedge.plot.report

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> x, y = np.random.default_rng(0).normal(size=(2, 100, 200))
    >>> x[:, 7] += 1
    >>> result = gw.compare({"x": x, "y": y}, n_resamples=999, rng=1)
    >>> result.best, int(result.features.statistic.argmax())
    ('feature_location', 7)
    """

    @property
    def methods(self) -> str:
        """A paragraph for a paper: what was done to these data, with citations."""
        return methods(self)

    @property
    def _heading(self) -> str:
        return findings.question(self)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON types. Of the maps it has only the strongest entries."""
        scalars = "best", "effect_size", "r_squared", "landmarks", "pvalue_adjusted", "qvalue"
        more = "mixed_rows", "reference", "scores", "transform", "partial_r_squared", "pseudo_f"
        how = "dispersion_pvalue", "adjust", "alternative"
        values = {name: getattr(self, name) for name in (*scalars, *more, *how)}
        return {
            **super().to_dict(),
            **{name: None if a is None or a != a else plain(a) for name, a in values.items()},
            "conclusion": findings.conclusion(self),
            "parts": {name: asdict(part) for name, part in self.parts.items()},
            "dispersion": {str(name): plain(mean) for name, mean in self.dispersion.items()},
            "imbalance": {a: {"before": b, "after": c} for a, (b, c) in self._imbalance.items()},
            "features": None if self.features is None else self.features.to_dict(),
            "observations": self.observations.to_dict(),
            "pairs": self.pairs._dicts(),
            "subsets": self.subsets._dicts(),
            "reading": list(self.reading),
        }

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        subpeaks: int = 0,
        atlas: Any = None,
        underlay: Any = None,
    ) -> None:
        """Write ``report.html``, ``result.json``, the tables, figures and maps into a folder.

        An earlier result there is replaced only once the new one is whole. A file that gpuwedge
        did not write, or that has changed since, is never replaced: that is an error.
        The tables and maps are written first, so a figure that fails only gets a warning.

        Parameters
        ----------
        subpeaks, atlas
            For the tables of clusters. See `FeatureMap.clusters`.
        underlay : image or path, optional
            The scan that nilearn draws the slices over. By default it is the template for scans
            in MNI space, and otherwise their mean.
        """
        save_result(self, folder, Listing(subpeaks, atlas), underlay)

    def __repr__(self) -> str:
        return f"Comparison(groups={len(self.names)}, best={self.best!r}, pvalue={self.pvalue:.4g})"

    def _against(self, reference: Any, alternative: str) -> "Comparison":
        """Return the result with one of two groups subtracted. So far the second has been."""
        if len(self.names) != 2:
            return self
        if reference is None or reference != self.names[0]:
            return replace(self, reference=self.names[1])
        observations = replace(self.observations, score=0.0 - self.observations.score)
        features = self.features and self.features._turned()
        return replace(
            self,
            reference=self.names[0],
            alternative=alternative,
            features=features,
            observations=observations,
        )

    def _moving(self) -> list[str]:
        return findings.moving(self) if self._moves else super()._moving()

    def _samples(self) -> str:
        return findings.samples(self) or super()._samples()

    def _thinning(self) -> list[str]:
        return []  # the notes say which rows were left out, and why

    def _sections(self, in_full: bool = False) -> list[tuple[str, Report]]:
        return findings.sections(self, in_full)

    def _report(self) -> Report:
        return [part for _, section in self._sections() for part in section]
