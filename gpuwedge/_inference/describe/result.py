"""Put a `Comparison` together."""

import numpy as np

from gpuwedge._core.messages import ALPHA, DesignWarning, warn
from gpuwedge._inference.checks import check_serial_dependence, far_note
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.describe.effects import Sizes
from gpuwedge._inference.describe.maps import Maps
from gpuwedge._inference.measure.geometry import Outline
from gpuwedge._inference.nulls.summary import NullSummary
from gpuwedge._inference.parts.evidence import Evidence
from gpuwedge._inference.question import Question
from gpuwedge._inputs.design import Design
from gpuwedge._permutation import Engine
from gpuwedge._results.comparison import Comparison
from gpuwedge._version import __version__

_MUCH_SMALLER = 0.8  # than the largest group


def _unequal_variance_note(groups: Design, maps: Maps, sizes: Sizes) -> tuple[str, ...]:
    """A small group that varies more has extreme means by chance, which the map takes for real."""
    if maps.features is None or maps.features.pvalue_adjusted.min() > ALPHA:
        return ()
    if sizes.dispersion_pvalue is None or sizes.dispersion_pvalue > ALPHA:
        return ()
    widest = int(np.argmax(sizes.dispersions_within))
    if groups.unit_counts[widest] > _MUCH_SMALLER * max(groups.unit_counts):
        return ()
    note = (
        f"The smaller group {groups.samples.names[widest]!r} varies more. A feature may then "
        "differ in that alone, and not in its mean."
    )
    warn(note, DesignWarning)
    return (note,)


def _notes_on_groups(
    question: Question, choices: Choices, outline: Outline, maps: Maps, sizes: Sizes
) -> tuple[str, ...]:
    groups = question.groups
    if groups is None:
        return ()
    notes = check_serial_dependence(outline.graph, groups, question.study.data)
    notes += _unequal_variance_note(groups, maps, sizes)
    was_permuted = maps.features is not None and maps.features.spread is not None
    if question.is_paired and choices.scores == "auto" and was_permuted:
        notes += ("In a paired study, scores='values' (--scores) often finds more features.",)
    return notes


def comparison_of(
    question: Question,
    choices: Choices,
    null: NullSummary,
    outline: Outline,
    evidence: Evidence,
    maps: Maps,
    sizes: Sizes,
    engine: Engine,
) -> Comparison:
    """Gather what each step found."""
    data = question.study.data
    given = question.study.design
    parts = evidence.parts.by_name
    combined = evidence.combined
    scheme = evidence.resampled.scheme

    far_rows = outline.far[outline.far < data.n]  # mirror images are no rows of the data
    study = null.study.noting(
        *evidence.parts.notes,
        *far_note(data, far_rows.tolist()),
        *maps.notes,
        *_notes_on_groups(question, choices, outline, maps, sizes),
    )

    n_strata = given.n_strata
    n_subjects = given.n_units if given.has_subjects else None
    if question.terms.has_random_effects:  # the design has the subjects as its strata
        n_subjects = n_strata
        n_strata = None

    return Comparison(
        statistic=combined.parts[combined.best][0],
        pvalue=combined.pvalue,
        best=list(parts)[combined.best],
        _parts=dict(zip(parts, combined.parts, strict=True)),
        _meanings={name: part.meaning for name, part in parts.items()},
        # What was asked
        names=given.samples.names if question.groups else (question.tested,),
        sizes=given.samples.sizes if question.groups else (data.n,),
        n_strata=n_strata,
        n_subjects=n_subjects,
        _strata_name=strata.name if (strata := question.study.columns.get("strata")) else None,
        alternative=choices.alternative,
        _question=question.kind,
        _tested=question.tested,
        _outcome_is_unranked=question.kind == "outcome" and choices.scores == "values",
        _allowed_for=() if null.balance else tuple(question.nuisance),
        # What moved
        adjust=null.adjust,
        n_resamples=scheme.size,
        exact=scheme.exact,
        mixed_rows=null.balance.mixed_rows if null.balance else None,
        _imbalance=null.balance.imbalance if null.balance else {},
        _moves=null.moves,
        _least_pvalue=null.least_pvalue,
        _design=study.design,
        # What was measured
        graph=outline.graph,
        landmarks=outline.landmarks,
        scores=null.scores,
        transform=data.transform,
        _standardized=data.standardize,
        _rarefied=data.is_rarefied,
        _depth=data.depth,
        # Where, and how much
        features=maps.features,
        observations=maps.observations,
        _lone=maps.lone,
        _view=maps.view,
        effect_size=sizes.effect_size,
        r_squared=sizes.r_squared,
        partial_r_squared=sizes.partial_r_squared,
        pseudo_f=sizes.pseudo_f,
        dispersion_pvalue=sizes.dispersion_pvalue,
        _dispersions=sizes.dispersions,
        _dispersions_within=sizes.dispersions_within,
        # The call
        seed=study.run.seed,
        backend=engine.name,
        _notes=study.design.notes,
        _release=__version__,
    )
