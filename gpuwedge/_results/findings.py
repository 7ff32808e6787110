"""A `Comparison` in words and tables. Each sentence claims only what was measured."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.messages import ALPHA, counted, short_names
from gpuwedge._results.compared import Compared, FollowUps
from gpuwedge._results.maps import FeatureMap
from gpuwedge._results.methods import methods
from gpuwedge._results.text import Report, TextTable, format_p, relation, without_rounding_error

_FEATURES, _FOLLOW_UPS = 5, 20  # that are printed
_MOST_COLUMNS = 200  # of a table whose report lists them all


class _Words(NamedTuple):
    """How one kind of question is answered. ``{}`` stands for what is tested."""

    yes: str
    no: str
    caveat: str
    features: str
    sign: str


_WORDS = {
    "groups": _Words(
        "The groups differ",
        "No difference shows between the groups",
        "That does not prove them alike: a difference may be too small for groups of this size.",
        "differ",
        "",
    ),
    "outcome": _Words(
        "The data depends on {}",
        "No dependence on {} shows",
        "That does not prove it absent: it may be too weak for a sample of this size.",
        "vary with {}",
        "A difference is the slope: the change for one unit of {}.",
    ),
    "symmetry": _Words(
        "The data is not symmetric about {}",
        "No departure from symmetry about {} shows",
        "That does not prove it centred there: a shift may be too small for a sample of this size.",
        "are not symmetric about {}",
        "A difference is the mean less {}.",
    ),
    "mean": _Words(
        "The mean is not {}",
        "No departure of the mean from {} shows",
        "That does not prove it centred there: a shift may be too small for a sample of this size.",
        "have another mean than {}",
        "A difference is the mean less {}, at the covariates' means.",
    ),
    "term": _Words(
        "The term {} has an effect",
        "No effect of the term {} shows",
        "That does not prove it absent: it may be too weak for a sample of this size.",
        "have an effect of {}",
        "A difference is the term's coefficient, or the range of its coefficients.",
    ),
}


def question(result: Compared) -> str:
    """Ask what the result answers."""
    questions = {
        "groups": "Do the groups differ?",
        "outcome": "Does the data depend on {}?",
        "symmetry": "Is the data symmetric about {}?",
        "mean": "Is the mean {}?",
        "term": "Has the term {} an effect?",
    }
    return questions[result._question].format(result._tested)


def samples(result: Compared) -> str | None:
    """Say what was tested, where that is no groups."""
    rows = counted(sum(result.sizes), "row")
    return {
        "outcome": f"Outcome: {result._tested}, of {rows}.",
        "symmetry": f"One sample of {rows}, whose signs about {result._tested} are flipped.",
        "mean": f"One sample of {rows}, against {result._tested}.",
        "term": f"Term: {result._tested}, of {rows}.",
    }.get(result._question)


def moving(result: Compared) -> list[str]:
    """Say what was resampled, where that is no labels."""
    moves = {
        ("flip",): "What the other terms leave of it is flipped in sign",
        ("flip", "shuffle"): "What the other terms leave of the tested one is flipped and shuffled",
        ("residuals",): "The residuals of the other terms are shuffled",
    }
    sentence = moves[result._moves]
    if result.n_subjects:
        sentence += f", by subject ({result.n_subjects:,} subjects)"
    if result.n_strata:
        sentence += f", within {result.n_strata:,} strata"
    return [f"{sentence}."]


def conclusion(result: Compared) -> str:
    """Answer the question, and say where the evidence lies."""
    words, p = _WORDS[result._question], f"p {relation(result.pvalue)}"
    if result.alternative != "two-sided":
        p += f", one-sided: {result.alternative}"
    if given := result._covariate_names:
        given = f", given {given}" if result._question in ("term", "mean") else f" at equal {given}"
    if (least := result._floor) > ALPHA:
        return f"This study cannot tell ({p}): no data could give it a p-value below {least:.3g}."
    if result.pvalue > ALPHA:
        return f"{words.no.format(result._tested)}{given} ({p}). {words.caveat}"
    sentences = [
        f"{words.yes.format(result._tested)}{given} ({p}).",
        _evidence(result),
        _tighter(result),
    ]
    return " ".join(filter(None, sentences))


def _evidence(result: Compared) -> str:
    """Name the strongest part. One for spread also sees a shift, so it must be confirmed."""
    spread = result.features and result.features.spread
    confirmed = {
        "near_spread": _differ_in_dispersion(result),
        "wide_spread": _differ_in_dispersion(result),
        "feature_spread": bool(spread) and spread.pvalue_adjusted.min() <= ALPHA,  # type: ignore[union-attr]
    }
    parts = result.parts
    if parts[result.best].pvalue_adjusted > ALPHA:
        return "No one part shows it alone."
    ranked = sorted(
        parts, key=lambda a: (a != result.best, parts[a].pvalue_adjusted, -parts[a].statistic)
    )
    named = next((a for a in ranked if confirmed.get(a.partition(",")[0], True)), None)
    if named is None or parts[named].pvalue_adjusted > ALPHA:
        return ""
    strength = "The strongest evidence is" if named == result.best else "There is evidence"
    return f"{strength} for {result._meanings[named]}."


def _differ_in_dispersion(result: Compared) -> bool:
    return result.dispersion_pvalue is not None and result.dispersion_pvalue <= ALPHA


def _tighter(result: Compared) -> str:
    if not _differ_in_dispersion(result) or result.dispersion_pvalue is None:
        return ""
    means = result._dispersions_within
    tight, wide = int(np.argmin(means)), int(np.argmax(means))
    within = ", within strata" if result.n_strata or result.imbalance else ""
    return (
        f"{str(result.names[tight])!r} is tighter than {str(result.names[wide])!r}{within} (p "
        f"{relation(result.dispersion_pvalue)}): the mean distance within it is "
        f"{means[tight]:.4g}, against {means[wide]:.4g}."
    )


def signs(result: Compared) -> str:
    """Say what is subtracted from what."""
    if result._question != "groups":
        return _WORDS[result._question].sign.format(result._tested)
    if result.reference is None:
        return "A difference is the range of the groups' means."
    return f"A difference is {str(result._other_group)!r} less {str(result.reference)!r}."


def _parts(result: Compared, with_meanings: bool) -> Report:
    rows = [
        [
            f"{name}: {result._meanings[name]}" if with_meanings else name,
            f"{z:.2f}",
            format_p(pvalue),
            format_p(adjusted),
        ]
        for name, (z, pvalue, adjusted) in result._parts.items()
    ]
    sizes = []
    if not np.isnan(result.effect_size):
        sizes.append(f"Effect size among near neighbours: {result.effect_size:.3f}.")
    allowed = [*["strata"] * bool(result.n_strata), *["covariates"] * bool(result._covariate_names)]
    share = result.partial_r_squared if allowed else result.r_squared
    if share is not None and 0 <= share <= 1:  # a distance that is not Euclidean can give others
        subjects = dict.fromkeys(["symmetry", "mean"], "The shift explains")
        subjects["groups"] = "The groups explain"
        beyond = f", beyond the {' and '.join(allowed)}" if allowed else ""
        subject = subjects.get(result._question, f"{result._tested} explains")
        sizes.append(f"{subject} {share:.2%} of the squared distances{beyond}.")
    return [[["part", "z", "p", "adjusted p"], *rows], *filter(None, [" ".join(sizes)])]


def _feature_table(result: Compared, mapped: FeatureMap, most: int) -> TextTable:
    table = mapped._rows("feature", most)
    places = mapped._leading(most)
    if mapped is result.features and mapped.highest is not None:
        higher = mapped.highest[places].tolist()
        if result.reference is not None:  # strata and covariates can reverse the plain means
            higher = [
                result._other_group if a > 0 else result.reference
                for a in mapped.difference[places]
            ]
        heading = "highest" if result.reference is None else "higher"
        for row, cell in zip(table, [heading, *short_names(higher, 18)], strict=True):
            row.append(cell)
    return table


def _features(result: Compared, most: int) -> Report:
    if (features := result.features) is None:
        return []
    report: Report = []
    listed = features._listed()
    verb = _WORDS[result._question].features.format(result._tested)
    kinds = {
        verb: features,
        "differ in spread": features.spread,
        f"{verb}, after TFCE": features.tfce,
    }
    for kind, mapped in kinds.items():
        if mapped is None:
            continue
        familywise, by_q = (
            int((a[listed] <= ALPHA).sum()) for a in (mapped.pvalue_adjusted, mapped.qvalue)
        )
        if not (familywise or by_q):
            continue
        with_table = mapped is features or not report
        sign = (
            signs(result)
            if mapped is not features.spread
            else signs(result).replace("means", "sds")
        )
        of_sds = " It is that of the standard deviations." * (
            mapped is features.spread and result.reference is not None
        )
        report.append(
            f"Features that {kind}: {familywise:,} of {len(listed):,} with an adjusted p of at "
            f"most {ALPHA}, and {by_q:,} with such a q-value." + f" {sign}{of_sds}" * with_table
        )
        if with_table:
            report.append(_feature_table(result, mapped, min(most, max(familywise, by_q))))
    if result._lone:
        report.append(result._lone)
    return report or [f"No single feature of the {len(listed):,} stands out."]


def _clusters(result: Compared, most: int) -> Report:
    if (features := result.features) is None or not features._has_neighbours:
        return []
    mapped = features._leading_clusters()
    table = mapped._cluster_table(ALPHA)
    kind = "Clusters of the features that stand out" + " after TFCE" * (mapped is features.tfce)
    if features._threshold is not None:
        kind = f"Clusters of {features._forming}"
        kind += f" whose mass has an adjusted p of at most {ALPHA}"
    formats = {"sign": "+d", "size": ",", "peak": "", "pvalue_adjusted": ".4g", "volume": ",.6g"}
    cells = (
        [without_rounding_error(format(a, formats.get(name, ".1f"))) for a in column[:most]]
        for name, column in table.items()
    )
    worded = {"pvalue_adjusted": "adjusted p", "volume": "mm³", "area": "mm²"}
    headings = [worded.get(a, f"{a} (mm)" if a in "xyz" else a) for a in table]
    rows = [headings, *map(list, zip(*cells, strict=True))]
    return [f"{kind}: {len(table['size']):,}. {signs(result)}", *[rows] * (len(rows) > 1)]


def _every_column(result: Compared) -> Report:
    """Give each column of a table its test, its effect and its shares of missing values."""
    mapped: Any = result.features
    if (
        mapped is None
        or mapped._layout is not None
        or mapped.t is None
        or len(mapped) > _MOST_COLUMNS
    ):
        return []
    columns: dict[str, Any] = {
        "column": map(str, mapped.names),
        "adjusted p": map(format_p, mapped.pvalue_adjusted),
    }
    if mapped.spread is not None:
        columns["of spread"] = map(format_p, mapped.spread.pvalue_adjusted)
    columns["difference"] = (f"{a:.3g}" for a in mapped.difference)
    if np.isfinite(mapped.low).any():
        columns["95% interval"] = map("{:.3g} to {:.3g}".format, mapped.low, mapped.high)
    columns["in sds"] = (f"{a:.2f}" for a in mapped.cohens_d)
    for name, shares in zip(
        mapped._groups, () if mapped._missing is None else mapped._missing, strict=False
    ):
        columns[f"missing in {name}"] = map("{:.1%}".format, shares)
    rows = [
        [a.replace("nan", "-") if at else a for at, a in enumerate(row)]
        for row in zip(*columns.values(), strict=True)
    ]
    complete = " No value is missing." * (mapped._missing is None and bool(mapped._groups))
    return [
        f"{signs(result)}{complete}",
        [list(columns), *(rows[at] for at in mapped._leading(len(rows)))],
    ]


def _direction(result: Compared) -> str:
    """Say which way the features that stand out go."""
    if (mapped := result.features) is None or result._question == "term":
        return ""
    listed = mapped._listed()
    places = listed[(mapped.tfce or mapped).pvalue_adjusted[listed] <= ALPHA]
    if not len(places):
        return "No single feature stands out as higher or lower."
    ways = {
        "outcome": ("falling as {} rises", "rising with {}"),
        "symmetry": ("below {}", "above {}"),
        "mean": ("below {}", "above {}"),
    }.get(result._question)
    if ways is not None:
        words = [ways[int(a > 0)].format(result._tested) for a in mapped.statistic[places]]
    elif result.reference is not None:
        names = result.reference, result._other_group
        words = [f"higher in {str(names[int(a > 0)])!r}" for a in mapped.statistic[places]]
    else:
        words = [
            f"highest in {str(a)!r}"
            for a in (() if mapped.highest is None else mapped.highest[places])
        ]
    counts = "; ".join(f"{size:,} {way}" for way, size in Counter(words).most_common(_FEATURES))
    return counts and f"Features that stand out{' after TFCE' * bool(mapped.tfce)}: {counts}."


def _observations(result: Compared) -> Report:
    mapped = result.observations
    if not (flagged := mapped.pvalue_adjusted <= ALPHA).any():
        return []
    where = f"{np.count_nonzero(flagged):,} of {counted(len(mapped), 'observation')} lie where"
    above = np.count_nonzero(flagged & (mapped.score > 0))
    below = np.count_nonzero(flagged) - above
    if result._question == "outcome":
        return [f"{where} {result._tested} is unusually high ({above:,}) or low ({below:,})."]
    if result._question == "symmetry":
        return [f"{where} the data is denser or thinner than at the mirror image."]
    if result._question == "term":
        return [f"{where} the term is unusually high or low."]
    if result.reference is None:
        return [f"{where} the groups' shares differ from chance."]
    return [
        f"{where} one group is more common than chance gives: {str(result._other_group)!r} around "
        f"{above:,}, and {str(result.reference)!r} around {below:,}."
    ]


def _follow_ups(follow_ups: FollowUps[Any], kind: str, most: int) -> Report:
    if not follow_ups:
        return []
    ranked = sorted(follow_ups.items(), key=lambda item: (item[1].pvalue, -item[1].statistic))[
        :most
    ]
    keys: list[Any] = [key if kind == "pair" else (key,) for key, _ in ranked]
    names = list(dict.fromkeys(name for key in keys for name in key))
    short = dict(zip(names, short_names(names, 18 if kind == "pair" else 30), strict=True))
    table: TextTable = [[kind, "rows", "best part", "R²", "p", "adjusted p", "q"]]
    for key, (_, follow_up) in zip(keys, ranked, strict=True):
        pvalues = map(format_p, (follow_up.pvalue, follow_up.pvalue_adjusted, follow_up.qvalue))
        best = follow_up.best if follow_up.pvalue <= ALPHA else "-"
        share = follow_up.partial_r_squared
        shown_share = f"{share:.3f}" if share is not None and share >= 0 else "-"
        table.append(
            [
                " : ".join(short[name] for name in key),
                f"{sum(follow_up.sizes):,}",
                best,
                shown_share,
                *pvalues,
            ]
        )
    differ = sum((follow_up.pvalue_adjusted or 1) <= ALPHA for follow_up in follow_ups.values())
    shown = f" The first {most} follow." if len(follow_ups) > most else ""
    return [
        f"{kind.title()}s with an adjusted p of at most {ALPHA}: {differ:,} of "
        f"{len(follow_ups):,}.{shown}",
        table,
    ]


def outdated(result: Compared) -> list[str]:
    """Say so of a stored result that was tested by a scheme which did not hold its level."""
    if result._question != "term" or result.adjust is not None:
        return []
    return [
        f"gpuwedge {result.version} could reject most true nulls of a term such as "
        f"{result._tested}. Run it again."
    ]


def _covariates(result: Compared) -> Report:
    if not result.imbalance:
        if result.adjust is None:
            return [*outdated(result)]
        return ["This test is approximate, since the other terms' effects are estimated."]
    rows = [
        [name, f"{before:.2f}", f"{after:.2f}"]
        for name, (before, after) in result.imbalance.items()
    ]
    return [
        f"With covariates the test is approximate. {result.mixed_rows:,} of {sum(result.sizes):,} "
        "rows lie in strata with more than one group. The groups' imbalance, in standard "
        "deviations:",
        [["covariate", "before", "after"], *rows],
    ]


def _measures(result: Compared) -> str:
    """Say what was done to the values, where that is not the default."""
    done = [f" Transform: {result.transform}."] * bool(result.transform)
    done += [" The features' values were summed, and not their ranks."] * (
        result.scores == "values"
    )
    return "".join(done)


def sections(result: Compared, in_full: bool = False) -> list[tuple[str, Report]]:
    """Return each section that has something to say. ``in_full``: all that a report has."""
    most = 10**6 if in_full else _FOLLOW_UPS
    setting = f"{result._setting()} {result._certainty(result.pvalue)}{_measures(result)}"
    by_title: dict[str, Report] = {
        "Conclusion": [conclusion(result)],
        "Kinds of difference": _parts(result, in_full),
        "Features": _features(result, 2 * _FEATURES if in_full else _FEATURES),
        "Clusters": [],
        "Every column": _every_column(result) if in_full else [],
        "Observations": _observations(result),
        "Pairs": _follow_ups(result.pairs, "pair", most),
        "Subsets": _follow_ups(result.subsets, "subset", most),
        "Covariates": _covariates(result),
        "Method": [setting, *result._listed_notes()],
    }
    if in_full or (result.features is not None and result.features._threshold is not None):
        by_title["Clusters"] = _clusters(result, _FOLLOW_UPS if in_full else _FEATURES)
    if in_full:
        opening = f"{conclusion(result)} {_direction(result)}".strip()
        by_title["Conclusion"] = [opening, *result._listed_notes()]
        by_title["Method"] = [methods(result), setting]
    return [(title, section) for title, section in by_title.items() if section or in_full]
