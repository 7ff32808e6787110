"""What was done to the data, as a paragraph for a paper."""

import re
from collections.abc import Sequence

from gpuwedge._core.messages import tells_of_left_out_rows
from gpuwedge._results.compared import Compared

_STATISTICS = {
    "near_location": "the weighted edge count (Chen, Chen and Su, 2018) on the "
    "{k}-nearest-neighbour graph",
    "near_spread": "the degrees of that graph",
    "middle": "the edge count among wider neighbourhoods",
    "wide_location": "the energy statistic (Székely and Rizzo, 2004)",
    "wide_spread": "each observation's mean distance to the others",
    "feature_location": "the largest shift of one feature",
    "feature_spread": "the largest change in one feature's spread",
    "whitened": "a regularized Hotelling's T² of the features",
    "permanova": "the pseudo-F of PERMANOVA (Anderson, 2001)",
}
_OF_REGRESSION = _STATISTICS | {
    "middle": "a Gaussian kernel of the distances",
    "wide_location": "the sum of squares that the term explains",
}


def _and(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _question(result: Compared) -> str:
    rows = f"{sum(result.sizes):,} observations"
    rows += f" of {result.n_subjects:,} subjects" if result.n_subjects else ""
    sizes = [
        f"{name} (n = {size:,})" for name, size in zip(result.names, result.sizes, strict=True)
    ]
    groups = _and(sizes) if len(sizes) <= 8 else f"{len(sizes):,} groups"
    return {
        "groups": f"We compared the distributions of {groups}, with {rows} in all,",
        "outcome": f"We tested whether {rows} depend on {result._tested}",
        "symmetry": f"We tested whether {rows} are symmetric about {result._tested}",
        "mean": f"We tested whether {rows} have the mean {result._tested}",
        "term": f"We tested the term {result._tested} in {rows}",
    }[result._question]


def _choosing(result: Compared, reading: Sequence[str]) -> list[str]:
    """Say which rows were left out, and within what the others were compared."""
    notes = dict.fromkeys([*reading, *result.notes])
    sentences = [note.partition(" --")[0] for note in notes if tells_of_left_out_rows(note)]
    for note in notes:
        if thinned := re.search(r"Equalized: used (.*? rows)", note):
            sentences.append(
                f"Subjects were thinned at random, which kept {thinned[1]}, and labels moved only "
                "between subjects of equal size."
            )
    if result.n_strata:
        named = f" of {result._strata_name}" if result._strata_name else ""
        sentences.append(
            f"Observations were compared within the {result.n_strata:,} strata{named}."
        )
    return sentences


def _measuring(result: Compared) -> str:
    steps = []
    if result._rarefied:
        steps.append(f"rarefied to {result._depth:,} counts" if result._depth else "rarefied")
    if result.transform:
        steps.append(f"transformed ({result.transform})")
    if result._standardized:
        steps.append("standardized")
    first = f"The data were {_and(steps)}. " if steps else ""
    metric = {"precomputed": "given", "callable": "computed by our own function"}.get(
        str(result.graph.metric), f"measured by the {result.graph.metric} metric"
    )
    found = ", and neighbours were found approximately" * result.graph.approximate
    wide = f" Wider scales used {result.landmarks:,} random landmarks." if result.landmarks else ""
    return f"{first}Distances were {metric}{found}.{wide}"


def _views(result: Compared) -> list[str]:
    """Name the ways in which an outcome was looked at."""
    scores = "values" if result._outcome_is_unranked else "normal scores"
    words = {"": scores, "squared": f"squared {scores}", "binned": "quantile bins"}
    return [words[view] for view in dict.fromkeys(a.partition(", ")[2] for a in result.parts)]


def _permuting(result: Compared) -> str:
    names = dict.fromkeys(name.partition(",")[0] for name in result.parts)
    meanings = _OF_REGRESSION if result.adjust == "regression" else _STATISTICS
    statistics = [meanings[name].format(k=result.graph.k) for name in names]
    if "near_location" not in names:
        statistics = [a.replace("that graph", "the nearest-neighbour graph") for a in statistics]
    sentences = [f"The statistics were {_and(statistics)}."]
    if result.alternative != "two-sided":
        sentences.append(f"The test was one-sided ({result.alternative}).")
    if result._question == "outcome" and result.adjust != "regression":
        sentences.append(f"They were taken of the outcome's {_and(_views(result))}.")
    sentences.append(
        "Their p-values were combined by a weighted sum of reciprocals, which was ranked among "
        f"{_resamples(result)} (seed {result.seed})."
    )
    if "shuffle" in result._moves:
        sentences.append("The larger of the two p-values counts.")
    return " ".join(sentences)


def _resamples(result: Compared) -> str:
    flips = not result._moves and result._question in ("symmetry", "term")
    kinds = {
        (): "sign flips" if flips else "permutations",
        ("flip",): "sign flips",
        ("flip", "shuffle"): "sign flips and as many permutations",
        ("residuals",): "permutations of the reduced model's residuals (Freedman and Lane, 1983)",
    }
    number = f"all {result.n_resamples:,}" if result.exact else f"{result.n_resamples:,} random"
    words = f"{number} {kinds[result._moves]}"
    if result.n_subjects:
        words += " of whole subjects"
    if result.n_strata and not flips:
        words += f" within {result.n_strata:,} strata"
    return words


def _allowing(result: Compared) -> str:
    """Say how covariates were allowed for."""
    if result.adjust == "matching":
        return "permuting among similar observations and taking out their fit"
    if result.adjust == "regression":
        return "taking their fit out of the data and of the tested term, whose rest was redrawn"
    return "taking out their fit"


def _mapping(result: Compared) -> list[str]:
    if (features := result.features) is None:
        return []
    scores = "normal scores" if result.scores == "ranks" else "values, with outliers clipped"
    if result.adjust == "regression":
        scores = "residuals' normal scores" if result.scores == "ranks" else "residuals"
    sentences = [
        f"Each feature was tested by its {scores}. Familywise error was controlled by the "
        "step-down maximum (Westfall and Young, 1993), and q-values follow Benjamini and Hochberg "
        "(1995)."
    ]
    adjacency = features._neighbours
    if features.tfce is not None:
        sentences.append(
            "Threshold-free cluster enhancement (Smith and Nichols, 2009) had H = 2 and E = "
            f"{1 if adjacency.kind == 'mesh' else 0.5}, on {adjacency.describe()}."
        )
    if features._threshold is not None:
        sentences.append(
            f"Clusters of {features._forming} were tested by their mass (Bullmore et "
            f"al., 1999), on {adjacency.describe()}."
        )
    return sentences


def methods(result: Compared) -> str:
    """Return the paragraph of one test."""
    sentences = [f"{_question(result)} by gpuwedge {result.version}."]
    sentences += [*_choosing(result, result.reading), _measuring(result)]
    if covariates := result._covariate_names:
        how = _allowing(result)
        sentences.append(f"We allowed for {covariates} by {how}, so the test is approximate.")
    sentences += [_permuting(result), *_mapping(result)]
    if result.pairs or result.subsets:
        sentences.append("Tests of pairs or of subsets were adjusted by Holm's (1979) method.")
    return " ".join(sentences)


def methods_of_terms(
    formula: str, results: Sequence[Compared], given: str, reading: Sequence[str]
) -> str:
    """Return the paragraph of a table of terms. Each was tested ``given`` some others."""
    first = results[0]
    sentences = [
        f"We tested the terms of the model {formula} in {sum(first.sizes):,} observations by "
        f"gpuwedge {first.version}, each given {given}. With other "
        "terms, such a test is approximate.",
        *_choosing(first, reading),
        _measuring(first),
        "Partial R² and pseudo-F are those of PERMANOVA (McArdle and Anderson, 2001).",
    ]
    kinds = {"groups": "a categorical term", "outcome": "a numeric term", "term": "other terms"}
    for result in {(a._question, a.adjust, a._moves): a for a in results}.values():
        opening = f"For {kinds[result._question]}, the statistics"
        sentences.append(_permuting(result).replace("The statistics", opening))
    for result in {a.adjust: a for a in results if a.adjust}.values():
        sentences.append(f"We allowed for other terms by {_allowing(result)}.")
    return " ".join(sentences + _mapping(first))
