"""PERMANOVA's own p-values (Anderson, 2001), to compare with published work.

The pseudo-F is computed anew under each shuffle of the units within their strata. To shuffle the
Gram matrix is to shuffle the model's columns the other way, which is far cheaper.

This runs on the host, in pieces of a fixed size, so no back end or budget changes a p-value.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.order import Keys, shuffles_within, word
from gpuwedge._core.run import Run
from gpuwedge._core.threads import checkpoint, map_tasks
from gpuwedge._inference.least_squares import LinearModel
from gpuwedge._inference.measure.geometry import MOST_DENSE, has_all_lengths
from gpuwedge._inference.measure.scatter import Scatter, total_within
from gpuwedge._inference.question import Question
from gpuwedge._results.comparison import Comparison

_ENTRIES = 2**18  # of shuffled columns at a time
_TIE = 1e-8  # ratios this close count as equal


class Ratio(NamedTuple):
    """One pseudo-F. Both arrays hold orthonormal columns that are centred within the strata."""

    tested: Host
    model: Host
    """The whole model, whose residual is the denominator."""

    @classmethod
    def of(cls, model: LinearModel) -> "Ratio":
        return cls(model.tested_basis, np.hstack([model.tested_basis, model.nuisance_basis]))


def shuffled_ratios(
    gram: Host, strata: Host, basis: Host, ratios: Sequence[Ratio], n_resamples: int, run: Run
) -> Host:
    """Return each ratio as it is and then under each shuffle, up to its degrees of freedom.

    ``basis`` has orthonormal columns that span all the ratios' models.
    """
    by_stratum = np.argsort(strata, kind="stable")
    gram = gram[by_stratum][:, by_stratum]
    strata = strata[by_stratum]
    total = total_within(gram, strata)
    in_basis = [[basis.T @ columns for columns in ratio] for ratio in ratios]
    weights = np.array([[(a @ a.T).ravel() for a in of_ratio] for of_ratio in in_basis])
    columns = basis[by_stratum].T

    def of_orders(orders: Host) -> Host:
        moved = np.ascontiguousarray(columns[:, orders].transpose(1, 0, 2))
        products = (moved.reshape(-1, len(gram)) @ gram).reshape(moved.shape)
        among_columns = (products @ moved.transpose(0, 2, 1)).reshape(len(orders), -1)
        explained, of_model = (weights @ among_columns.T).transpose(1, 0, 2)
        residual = total - of_model
        return explained / np.where(np.abs(residual) > 1e-14, residual, 1e-14)

    def of_shuffles(span: slice) -> Host:
        checkpoint()
        keys = word(Keys.from_key(run.keys.draw).draw, np.arange(span.start, span.stop))
        return of_orders(shuffles_within(keys, strata))

    pieces = map_tasks(of_shuffles, spans(n_resamples, max(1, _ENTRIES // basis.size)), run.workers)
    return np.hstack([of_orders(np.arange(len(gram))[None]), *pieces])


def pvalue_of(values: Host) -> float:
    """Return the share of some ratios that reach the first."""
    return float(np.mean(values >= values[0] - _TIE * abs(values[0])))


def require_all_lengths(n: int) -> None:
    if not has_all_lengths(n):
        raise ValueError(
            f"The part 'permanova' holds all distances, so it takes at most {MOST_DENSE:,} rows; "
            f"got {n:,}. The part 'wide_location' looks for the same kind of difference."
        )


def as_permanova(
    result: Comparison, question: Question, scatter: Scatter, n_resamples: int
) -> Comparison:
    """Give a result the p-value of Freedman and Lane (1983), who shuffle residuals."""
    require_all_lengths(scatter.data.n)
    units = question.subjects
    run = question.study.run
    terms = question.terms.averaged(units)
    assert terms.strata is not None
    model = LinearModel(terms)
    residuals = model.residuals(model.residuals(scatter.gram(units)[0]).T)
    ratio = Ratio.of(model)
    values = shuffled_ratios(residuals, terms.strata, ratio.model, [ratio], n_resamples, run)[0]
    pvalue = pvalue_of(values)
    null = (values[1:] - values[1:].mean()) / (values[1:].std() or 1)
    z = float((values[0] - values[1:].mean()) / (values[1:].std() or 1))
    ranges = {"permanova": np.quantile(null, [0, 0.95]).tolist()}
    return replace(
        result,
        statistic=z,
        pvalue=pvalue,
        best="permanova",
        n_resamples=n_resamples,
        exact=False,
        _parts={"permanova": (z, pvalue, pvalue)},
        _view=result._view | {"ranges": ranges},
        _least_pvalue=max(result._floor if result.exact else 0, 1 / (n_resamples + 1)),
        _moves=("residuals",),
    )
