"""`compare` and `associate`: the question of each, and the follow-ups of its pairs and subsets."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuwedge._core.arrays import groups_of
from gpuwedge._core.messages import DesignWarning, listing, warn
from gpuwedge._core.run import Run
from gpuwedge._core.threads import serial_blas
from gpuwedge._inference.checks import check_group_count, check_resamples
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.covariates import nuisance_columns
from gpuwedge._inference.follow_ups import check_pairs, rows_of_pairs, run_follow_ups
from gpuwedge._inference.pvalues import benjamini_hochberg, holm
from gpuwedge._inference.question import Question
from gpuwedge._inference.steps import answer
from gpuwedge._inputs.roles import check_outcome
from gpuwedge._results.comparison import Comparison
from gpuwedge._study import Study, read_scan

_SECONDS_FOR_A_GROUP = 3e-5  # under one permutation, as measured among 1,500 groups
_MANY_GROUPS = 50
REST = "rest"


def run_comparison(study: Study, choices: Choices) -> Comparison:
    """Do `compare` of groups."""
    names = study.design.samples.names
    n_resamples = check_resamples(choices.n_resamples)
    check_group_count(len(names), _SECONDS_FOR_A_GROUP * len(names) * n_resamples)
    _check_reference(choices.reference, study)
    pairs = _chosen_pairs(choices.pairs, study)
    notes = _notes_on_many_groups(study, choices, bool(pairs))

    with serial_blas():
        thinned = study.equalized_if_needed(choices.equalize)
        question = Question.of_groups(thinned, nuisance_columns(thinned))
        result = answer(question, choices, choices.asks_for_regression(question.nuisance))

    result = replace(result, _notes=(*result._notes, *notes))
    result = _with_pairs(result, study, pairs, choices)
    within_subsets = replace(choices, pairs=pairs or None)
    return _with_subsets(result, study, partial(run_comparison, choices=within_subsets))


def run_association(study: Study, choices: Choices) -> Comparison:
    """Do `associate`."""
    check_resamples(choices.n_resamples)
    check_outcome(study.columns)

    with serial_blas():
        thinned = study.equalized_if_needed(choices.equalize)
        question = Question.of_outcome(thinned, nuisance_columns(thinned))
        result = answer(question, choices, choices.asks_for_regression(question.nuisance))

    return _with_subsets(result, study, partial(run_association, choices=choices))


def run_one_sample(study: Study, choices: Choices, against: Any) -> Comparison:
    """Do `compare` against a centre."""
    check_resamples(choices.n_resamples)
    _refuse_groups_options(study, choices)
    centre = read_scan(against, "against", study.data)

    with serial_blas():
        question = Question.of_one_sample(study, centre, nuisance_columns(study))
        if question.nuisance and choices.adjust == "matching":
            raise ValueError(
                "One sample has no labels to match. Its covariates need adjust='regression'."
            )
        result = answer(question, choices, by_regression=bool(question.nuisance))

    return _with_subsets(result, study, partial(run_one_sample, choices=choices, against=centre))


def _check_reference(reference: object, study: Study) -> None:
    names = study.design.samples.names
    if reference is not None and reference not in (*names, *study.left_out):
        raise ValueError(
            f"reference must be one of the groups {listing(names, 20)}; got {reference!r:.60}."
        )


def _notes_on_many_groups(study: Study, choices: Choices, has_pairs: bool) -> list[str]:
    n_groups = len(study.design.samples.names)
    notes = []
    if choices.reference is not None and n_groups > 2 and not has_pairs:
        notes.append(
            f"reference={choices.reference!r} only sets the sign of a difference between two "
            f"groups, and there are {n_groups:,}. To test each against it, use "
            f"pairs={choices.reference!r} (--pairs), or screen."
        )
        warn(notes[0], DesignWarning)
    if n_groups >= _MANY_GROUPS:
        notes.append("To test each of many groups against a control, screen is far faster.")
    return notes


def _refuse_groups_options(study: Study, choices: Choices) -> None:
    is_given = {
        "strata": "strata" in study.columns,
        "pairs": choices.pairs,
        "reference": choices.reference is not None,
    }
    for name in filter(is_given.get, is_given):
        raise ValueError(f"{name} has no use with against=, which tests one sample. Leave it out.")


def _chosen_pairs(pairs: Any, study: Study) -> list[tuple[Any, Any]] | str:
    """Return the pairs of groups, or `REST` for each group against all others."""
    names = study.design.samples.names
    if isinstance(pairs, str) and pairs == REST and REST not in (*names, *study.left_out):
        return REST
    return check_pairs(pairs, names, study.left_out)


def _against_the_rest(study: Study, name: Any) -> Study:
    """Return the study of one group against all others as one."""
    labels = study.columns["labels"]
    is_rest = labels.codes != labels.values.index(name)
    two_groups = labels._replace(codes=is_rest.astype(np.int64), values=[name, REST])
    relabelled = replace(study, columns={**study.columns, "labels": two_groups})
    return relabelled.within(np.argsort(is_rest, kind="stable"), in_order=False)


def _with_pairs(
    result: Comparison, study: Study, pairs: list[tuple[Any, Any]] | str, choices: Choices
) -> Comparison:
    """Add the same test of each pair."""

    def test_against_rest(name: Any) -> Comparison:
        two_groups = _against_the_rest(study, name)
        return run_comparison(two_groups, replace(choices, pairs=None, reference=None))

    def test_pair(rows: Any) -> Comparison:
        pair = study.within(rows, in_order=False)
        reference = choices.reference if choices.reference in pair.design.samples.names else None
        return run_comparison(pair, replace(choices, pairs=None, reference=reference))

    samples = study.design.samples
    if isinstance(pairs, str):
        tasks = {(name, REST): name for name in samples.names}
        of_pairs, notes = _follow_ups("pair", test_against_rest, tasks, study.run)
    else:
        of_pairs, notes = _follow_ups("pair", test_pair, rows_of_pairs(samples, pairs), study.run)
    return replace(result, _pairs=of_pairs, _notes=(*result._notes, *notes))


def _with_subsets(
    result: Comparison, study: Study, test: Callable[[Study], Comparison]
) -> Comparison:
    """Add the same test within each value of ``by``."""
    by = study.columns.get("by")
    if by is None:
        return result

    def test_subset(rows: Any) -> Comparison:
        return test(study.within(rows, in_order=True))

    tasks = {by.values[code]: rows for code, rows in groups_of(by.codes)}
    subsets, notes = _follow_ups("subset", test_subset, tasks, study.run)
    return replace(result, _subsets=subsets, _notes=(*result._notes, *notes))


def _follow_ups(
    kind: str, test: Callable[[Any], Comparison], tasks: dict[Any, Any], run: Run
) -> tuple[dict[Any, Comparison], list[str]]:
    """Do some more tests. Return the results, adjusted for their number, and notes."""
    if not tasks:
        return {}, []
    done = run_follow_ups(kind, test, tasks, run.progress)
    results = done.results.values()
    least_pvalue = min((result._floor for result in results), default=0)
    notes = done.notes(least_pvalue, exact=any(result.exact for result in results))

    pvalues = np.array([result.pvalue for result in results])
    by_holm = holm(pvalues).tolist()
    qvalues = benjamini_hochberg(pvalues).tolist()
    adjusted = {}
    for at, (name, result) in enumerate(done.results.items()):
        # Its warnings were held back, so it must say them itself.
        held = dict.fromkeys(done.warnings.get(name, ()))
        own_notes = (*result._notes, *(note for note in held if note not in result.notes))
        adjusted[name] = replace(
            result, pvalue_adjusted=by_holm[at], qvalue=qvalues[at], _notes=own_notes
        )
    return adjusted, notes
