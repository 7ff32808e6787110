"""What was done to the data, as a paragraph for a paper."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gpuwedge._results.findings import covariate_names

if TYPE_CHECKING:
    from gpuwedge._results.comparison import Comparison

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
}


def _and(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _question(result: "Comparison") -> str:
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
        "term": f"We tested the term {result._tested} in {rows}",
    }[result._question]


def _measuring(result: "Comparison") -> str:
    steps = ["rarefied"] * result._rarefied + [f"transformed ({result.transform})"] * bool(
        result.transform
    )
    steps += ["standardized"] * result._standardized
    first = f"The data were {_and(steps)}. " if steps else ""
    metric = {"precomputed": "given", "callable": "computed by our own function"}.get(
        str(result.graph.metric), f"measured by the {result.graph.metric} metric"
    )
    found = ", and neighbours were found approximately" * result.graph.approximate
    wide = f" Wider scales used {result.landmarks:,} random landmarks." if result.landmarks else ""
    return f"{first}Distances were {metric}{found}.{wide}"


def _permuting(result: "Comparison") -> str:
    names = dict.fromkeys(name.partition(",")[0] for name in result.parts)
    statistics = [_STATISTICS[name].format(k=result.graph.k) for name in names]
    if "near_location" not in names:
        statistics = [a.replace("that graph", "the nearest-neighbour graph") for a in statistics]
    flips = result._question in ("symmetry", "term")
    number = f"all {result.n_resamples:,}" if result.exact else f"{result.n_resamples:,} random"
    moves = f"{number} {'sign flips' if flips else 'permutations'}"
    moves += " of whole subjects" * bool(result.n_subjects)
    moves += f" within {result.n_strata:,} strata" if result.n_strata and not flips else ""
    views = " They were taken of the outcome's normal scores, their squares and its quantile bins."
    return (
        f"The statistics were {_and(statistics)}.{views * (result._question == 'outcome')} Their "
        "p-values were combined by a weighted sum of reciprocals, which was ranked among "
        f"{moves} (seed {result.seed})."
    )


def _mapping(result: "Comparison") -> list[str]:
    if (features := result.features) is None:
        return []
    scores = "normal scores" if result.scores == "ranks" else "values, with outliers clipped"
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
            f"Clusters of |z| > {features._threshold:g} were tested by their mass (Bullmore et "
            f"al., 1999), on {adjacency.describe()}."
        )
    return sentences


def methods(result: "Comparison") -> str:
    """Return the paragraph of one test."""
    sentences = [f"{_question(result)} by gpuwedge {result.version}.", _measuring(result)]
    if covariates := covariate_names(result):
        how = (
            "taking out their fit"
            if result._question == "term"
            else "permuting among similar observations and taking out their fit"
        )
        sentences.append(f"We allowed for {covariates} by {how}, so the test is approximate.")
    sentences += [_permuting(result), *_mapping(result)]
    if result.pairs or result.subsets:
        sentences.append("Tests of pairs or of subsets were adjusted by Holm's (1979) method.")
    return " ".join(sentences)


def methods_of_terms(formula: str, results: Sequence["Comparison"]) -> str:
    """Return the paragraph of a table of terms."""
    first = results[0]
    sentences = [
        f"We tested the terms of the model {formula} in {sum(first.sizes):,} observations by "
        f"gpuwedge {first.version}, each given all the terms that do not contain it. With other "
        "terms, such a test is approximate.",
        _measuring(first),
        "Partial R² and pseudo-F are those of PERMANOVA (McArdle and Anderson, 2001).",
    ]
    kinds = {"groups": "a categorical term", "outcome": "a numeric term", "term": "other terms"}
    for question, result in {result._question: result for result in results}.items():
        sentences.append(
            _permuting(result).replace("The statistics", f"For {kinds[question]}, the statistics")
        )
    return " ".join(sentences + _mapping(first))
