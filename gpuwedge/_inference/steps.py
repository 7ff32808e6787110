"""From a question to its answer. `compare`, `associate` and `anova` all come through here."""

from gpuwedge._inference.choices import Choices
from gpuwedge._inference.describe.effects import Effects, rows_to_describe
from gpuwedge._inference.describe.maps import describe_maps
from gpuwedge._inference.describe.result import comparison_of
from gpuwedge._inference.forms.run import resample
from gpuwedge._inference.forms.spatial import Spatial
from gpuwedge._inference.measure.geometry import geometry_stays_on_gpu, measure
from gpuwedge._inference.measure.scatter import Scatter
from gpuwedge._inference.nulls.groups import permute_groups
from gpuwedge._inference.nulls.outcome import permute_outcome
from gpuwedge._inference.nulls.permutations import Permutations
from gpuwedge._inference.nulls.regression import Regression
from gpuwedge._inference.nulls.signs import flip_signs
from gpuwedge._inference.parts import permuted, redrawn
from gpuwedge._inference.parts.evidence import weigh
from gpuwedge._inference.parts.permanova import as_permanova
from gpuwedge._inference.question import Question
from gpuwedge._results.comparison import Comparison

_NULLS = {"groups": permute_groups, "outcome": permute_outcome, "symmetry": flip_signs}


def _by_permutation(question: Question, choices: Choices) -> Comparison:
    """Permute labels or flip signs."""
    # The null says what moves, and takes the covariates out of the data.
    null: Permutations = _NULLS[question.kind](question, choices)
    parts = permuted.choose_parts(question, null, choices)
    spatial = Spatial.check(choices, question.study.data.layout, question.features)
    engine = null.engine(choices)

    # The geometry sees no labels. So every statistic of it gives a valid test.
    sets = rows_to_describe(question, null)
    run = null.study.run
    stay = geometry_stays_on_gpu(null.study.design)
    geometry = measure(null.rows, run, engine, choices.approximate, sets, null.score, stay)
    effects = Effects.of_permutations(question, null, geometry, engine)

    # One run sums all parts and maps. The geometry and the forms are large, so each is let go.
    forms, outline = permuted.forms_of(geometry, null, parts, spatial, engine)
    forms |= effects.forms()
    del geometry
    evidence = weigh(parts, [resample(forms, null.resampling(), engine)])
    del forms

    maps = describe_maps(question, outline, evidence, spatial, null)
    sizes = effects.sizes(maps.description, evidence, outline)
    return comparison_of(question, choices, null.summary(), outline, evidence, maps, sizes, engine)


def _by_regression(question: Question, choices: Choices, scatter: Scatter) -> Comparison:
    """Redraw what the other terms leave of the tested one."""
    # The null takes the other terms out of the tested one, and out of the distances.
    null = Regression(question, choices, scatter)
    question = null.question
    parts = redrawn.choose_parts(question, choices)
    spatial = Spatial.check(choices, question.study.data.layout, question.features)
    engine = null.engine()

    geometry = null.measure_residuals(engine, choices.approximate)

    # Flips allow for unequal variances, and shuffles for skewed data. The larger p-value counts.
    forms, outline, redraws = redrawn.forms_of(geometry, null, parts, spatial)
    del geometry
    evidence = weigh(parts, [resample(forms, move, engine) for move in null.resamplings(redraws)])

    maps = describe_maps(question, outline, evidence, spatial)
    sizes = Effects.of_regression(question, scatter, outline)
    summary = null.summary(redraws)
    return comparison_of(question, choices, summary, outline, evidence, maps, sizes, engine)


def answer(
    question: Question, choices: Choices, by_regression: bool, scatter: Scatter | None = None
) -> Comparison:
    """Test a question by all parts, and map where it fails. ``scatter`` may be of the same rows."""
    study = question.study
    scatter = Scatter(study.data, study.run) if scatter is None else scatter.of(study.data)

    # Each test subtracts the second of two groups. The result is turned if it should be the first.
    asked = choices if question.groups is None else choices.of_groups(study.design.samples.names)
    if by_regression:
        result = _by_regression(question, asked, scatter)
    else:
        result = _by_permutation(question, asked)

    # Of plain groups, and of one sample, that part's own p-value is PERMANOVA's already.
    is_plain = question.kind == "groups" and not question.nuisance and not by_regression
    if choices.is_permanova and not is_plain and question.terms.strata is not None:
        result = as_permanova(result, question, scatter, choices.n_resamples)
    return result._against(choices.reference, choices.alternative)
