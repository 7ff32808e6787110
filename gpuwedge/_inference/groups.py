"""`compare` of groups: its hypothesis, and the follow-ups of its pairs and subsets."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuwedge._core.arrays import groups_of
from gpuwedge._core.messages import ALPHA, DesignWarning, listing, warn
from gpuwedge._core.run import Run, require_memory
from gpuwedge._core.threads import serial_blas
from gpuwedge._inference.checks import check_group_count
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.combine import benjamini_hochberg, holm
from gpuwedge._inference.comparison import Hypothesis, View, test_hypothesis
from gpuwedge._inference.covariates import allow_for, blocks_for, nuisance_columns
from gpuwedge._inference.follow_ups import check_pairs, rows_of_pairs, run_follow_ups
from gpuwedge._inference.least_squares import ModelTerms
from gpuwedge._inference.matching import stuck_note
from gpuwedge._inference.permanova import as_permanova
from gpuwedge._inference.regression.questions import joined, regress_groups
from gpuwedge._inference.scatter import Scatter
from gpuwedge._inputs.design import size_imbalance
from gpuwedge._inputs.options import check_choice, check_count
from gpuwedge._inputs.transforms import depth_note
from gpuwedge._results.comparison import Comparison
from gpuwedge._study import Study

_BYTES_FOR_A_RESAMPLE = 150
_SECONDS_FOR_A_GROUP = 3e-5  # under one permutation, as measured among 1,500 groups
_MUCH_SMALLER = 0.8  # than the largest group
REST = "rest"


def equalized(study: Study, wanted: Any) -> Study:
    """Thin the subjects' rows, if that is wanted; or with "auto", if it is needed."""
    automatic = isinstance(wanted, str) and check_choice("equalize", wanted, ["auto"]) == "auto"
    thinned = study.equalized(size_imbalance(study.design) is not None if automatic else wanted)
    if thinned is study:
        return study
    why = "The subjects' numbers of rows differ between the groups. " if automatic else ""
    return thinned.noting(
        f"{why}Equalized: used {thinned.data.n:,} of {study.data.n:,} rows, and moved labels only "
        "between subjects that kept equally many. The seed also chooses those rows, so another "
        "seed may give a p-value outside the Monte Carlo interval."
    )


def _compare_groups(study: Study, choices: Choices) -> Comparison:
    """Compare a study's groups, without its pairs and subsets."""
    study = equalized(study, choices.equalize)
    groups, n = study.design, study.data.n
    nuisance = nuisance_columns(study, groups.samples.codes)
    scatter = Scatter(study.data, study.run)
    if nuisance and choices.adjust == "regression":
        return regress_groups(study, nuisance, choices, scatter)
    given = study
    asked = choices.of_groups(groups.samples.names)
    terms = ModelTerms.of_groups(groups, joined(nuisance.values(), n))
    design, adjusted, balance = allow_for(nuisance, study)
    study = replace(study, design=design).noting(*depth_note(study.data.depths(), groups.samples))
    study = study.sided(choices.side).resampled(choices.n_resamples, least=1, strict=True)
    paired = len(groups.sizes) > 1 and groups.counts.max() == 1
    subjects = groups.unit_of if groups.has_subjects else None
    view = View(blocks_for(study, groups, terms.nuisance))
    hypothesis = Hypothesis(study, [view], adjusted, terms, groups, subjects, paired)
    result = test_hypothesis(hypothesis, asked)
    if choices.is_permanova and nuisance:
        result = as_permanova(result, scatter, terms, given, choices.n_resamples)

    notes = _unequal_variance_note(result)
    if paired and choices.scores == "auto" and result.features is not None:
        notes += ("In a paired study, scores='values' (--scores) often finds more features.",)
    if balance is not None:
        notes += stuck_note(balance.mixed_rows, n)
    result = replace(
        result,
        adjust="matching" if nuisance else None,
        mixed_rows=balance and balance.mixed_rows,
        _imbalance=balance.imbalance if balance else {},
        _notes=result._notes + notes,
    )
    return result._against(choices.reference, choices.alternative)


def _unequal_variance_note(result: Comparison) -> tuple[str, ...]:
    """A small group that varies more has extreme means by chance, which the map takes for real."""
    features, pvalue = result.features, result.dispersion_pvalue
    if (
        features is None
        or pvalue is None
        or pvalue > ALPHA
        or features.pvalue_adjusted.min() > ALPHA
    ):
        return ()
    widest = int(np.argmax(result._dispersions_within))
    if result._design.unit_counts[widest] > _MUCH_SMALLER * max(result._design.unit_counts):
        return ()
    note = (
        f"The smaller group {result.names[widest]!r} varies more. A feature may then differ in "
        "that alone, and not in its mean."
    )
    warn(note, DesignWarning)
    return (note,)


def follow_ups(
    kind: str, test: Callable[[Any], Comparison], tasks: dict[Any, Any], run: Run
) -> tuple[dict[Any, Comparison], list[str]]:
    """Do some more tests. Return the results, adjusted for their number, and notes."""
    if not tasks:
        return {}, []
    done = run_follow_ups(kind, test, tasks, run.progress)
    results = done.results.values()
    least = min((each._floor for each in results), default=0)
    notes = done.notes(least, exact=any(each.exact for each in results))
    pvalues = np.array([each.pvalue for each in results])
    adjusted = {}
    for (name, result), p, q in zip(
        done.results.items(),
        holm(pvalues).tolist(),
        benjamini_hochberg(pvalues).tolist(),
        strict=True,
    ):
        held = (
            note for note in dict.fromkeys(done.warnings.get(name, ())) if note not in result.notes
        )
        adjusted[name] = replace(
            result, pvalue_adjusted=p, qvalue=q, _notes=(*result._notes, *held)
        )
    return adjusted, notes


def with_subsets(
    result: Comparison, study: Study, test: Callable[[Study], Comparison]
) -> Comparison:
    """Add the same test within each value of ``by``."""
    if (by := study.columns.get("by")) is None:
        return result
    rows = {by.values[code]: rows for code, rows in groups_of(by.codes)}
    subsets, notes = follow_ups("subset", lambda a: test(study.within(a, True)), rows, study.run)
    return replace(result, _subsets=subsets, _notes=(*result._notes, *notes))


def check_resamples(n_resamples: object) -> int:
    """Return their number, if the parts' statistics under them all fit in memory."""
    resamples = check_count("n_resamples", n_resamples, 1)
    require_memory(_BYTES_FOR_A_RESAMPLE * resamples, f"n_resamples={resamples:,}", "Use fewer.")
    return resamples


def _against_the_rest(study: Study, name: Any) -> Study:
    """Return the study of one group against all others as one."""
    labels = study.columns["labels"]
    is_rest = labels.codes != labels.values.index(name)
    two = labels._replace(codes=is_rest.astype(np.int64), values=[name, REST])
    return replace(study, columns={**study.columns, "labels": two}).within(
        np.argsort(is_rest, kind="stable"), False
    )


def run_comparison(study: Study, choices: Choices) -> Comparison:
    """Do `compare` of groups."""
    samples, resamples = study.design.samples, check_resamples(choices.n_resamples)
    names = samples.names
    check_group_count(len(names), _SECONDS_FOR_A_GROUP * len(names) * resamples)
    if choices.reference is not None and choices.reference not in (*names, *study.left_out):
        raise ValueError(
            f"reference must be one of the groups {listing(names, 20)}; got "
            f"{choices.reference!r:.60}."
        )
    each_alone = (
        isinstance(choices.pairs, str)
        and choices.pairs == REST
        and REST not in (*names, *study.left_out)
    )
    pairs = [] if each_alone else check_pairs(choices.pairs, names, study.left_out)
    with serial_blas():
        result = _compare_groups(study, choices)

    def test_pair(pair: Any) -> Comparison:
        part = _against_the_rest(study, pair) if each_alone else study.within(pair, in_order=False)
        reference = choices.reference if choices.reference in part.design.samples.names else None
        return run_comparison(
            part, replace(choices, pairs=None, reference=None if each_alone else reference)
        )

    tasks = {(name, REST): name for name in names} if each_alone else rows_of_pairs(samples, pairs)
    of_pairs, notes = follow_ups("pair", test_pair, tasks, study.run)
    result = replace(result, _pairs=of_pairs, _notes=(*result._notes, *notes))
    within = replace(choices, pairs=REST if each_alone else pairs or None)
    return with_subsets(result, study, partial(run_comparison, choices=within))
