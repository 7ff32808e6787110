"""A `Comparison` in words and tables. Each sentence claims only what was measured."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuwedge._core.messages import ALPHA, counted, short_names
from gpuwedge._output.text import Report, TextTable, format_p, relation, tightness

if TYPE_CHECKING:
    from gpuwedge._results.comparison import Comparison, FollowUps

_FEATURES, _FOLLOW_UPS = 5, 20  # that are printed


def conclusion(result: "Comparison") -> str:
    """Say whether the groups differ, and in what."""
    p = f"p {relation(result.pvalue)}"
    named = not any(map(str.isdigit, result.imbalance))
    given = f" at equal {', '.join(result.imbalance) if named else 'covariates'}"
    given *= bool(result.imbalance)
    if (least := result._design.least_pvalue(result.n_resamples)) > ALPHA:
        return f"This study cannot tell ({p}): no data could give it a p-value below {least:.3g}."
    if result.pvalue > ALPHA:
        return (
            f"No difference shows between the groups{given} ({p}). That does not prove them alike: "
            "a difference may be too small for groups of this size."
        )
    sentences = f"The groups differ{given} ({p})."
    if result.parts[result.best].pvalue_adjusted > ALPHA:
        sentences += " No one part shows it alone."
    sentences += f" The strongest evidence is for {result._meanings[result.best]}."
    return sentences + tightness(result.names, result._dispersions)


def _parts(result: "Comparison") -> Report:
    rows = [
        [name, f"{z:.2f}", format_p(pvalue), format_p(adjusted)]
        for name, (z, pvalue, adjusted) in result._parts.items()
    ]
    sizes = f"Effect size among near neighbours: {result.effect_size:.3f}. "
    sizes += f"The groups explain {result.r_squared:.2%} of the squared distances."
    return [[["part", "z", "p", "adjusted p"], *rows], sizes]


def _features(result: "Comparison", most: int) -> Report:
    if (features := result.features) is None:
        return []
    report: Report = []
    kinds = {"location": features, "spread": features.spread, "location, after TFCE": features.tfce}
    for kind, mapped in kinds.items():
        if mapped is None:
            continue
        familywise, by_q = (
            int((a <= ALPHA).sum()) for a in (mapped.pvalue_adjusted, mapped.qvalue)
        )
        if familywise or by_q:
            report.append(
                f"Features that differ in {kind}: {familywise:,} of {len(mapped):,} with an "
                f"adjusted p of at most {ALPHA}, and {by_q:,} with such a q-value."
            )
        if (familywise or by_q) and (kind == "location" or len(report) == 1):
            report.append(mapped._rows("feature", min(most, max(familywise, by_q))))
    if result._lone:
        report.append(result._lone)
    return report or [f"No single feature of the {len(features):,} stands out."]


def _observations(result: "Comparison") -> Report:
    mapped = result.observations
    if not (flagged := mapped.pvalue_adjusted <= ALPHA).any():
        return []
    where = f"{np.count_nonzero(flagged):,} of {counted(len(mapped), 'observation')} lie where"
    if len(result.names) > 2:
        return [f"{where} the groups' shares differ from chance."]
    first, second = (repr(str(name)) for name in result.names)
    richer = np.count_nonzero(flagged & (mapped.score > 0))
    return [
        f"{where} one group is more common than chance gives: {first} around {richer:,}, and "
        f"{second} around {np.count_nonzero(flagged) - richer:,}."
    ]


def _follow_ups(follow_ups: "FollowUps", kind: str, most: int) -> Report:
    if not follow_ups:
        return []
    ranked = sorted(follow_ups.items(), key=lambda item: (item[1].pvalue, -item[1].statistic))[
        :most
    ]
    keys: list[Any] = [key if kind == "pair" else (key,) for key, _ in ranked]
    names = list(dict.fromkeys(name for key in keys for name in key))
    short = dict(zip(names, short_names(names, 18 if kind == "pair" else 30), strict=True))
    table: TextTable = [[kind, "rows", "best part", "p", "adjusted p", "q"]]
    for key, (_, follow_up) in zip(keys, ranked, strict=True):
        pvalues = map(format_p, (follow_up.pvalue, follow_up.pvalue_adjusted, follow_up.qvalue))
        best = follow_up.best if follow_up.pvalue <= ALPHA else "-"
        table.append(
            [" : ".join(short[name] for name in key), f"{sum(follow_up.sizes):,}", best, *pvalues]
        )
    differ = sum((follow_up.pvalue_adjusted or 1) <= ALPHA for follow_up in follow_ups.values())
    shown = f" The first {most} follow." if len(follow_ups) > most else ""
    return [
        f"{kind.title()}s with an adjusted p of at most {ALPHA}: {differ:,} of "
        f"{len(follow_ups):,}.{shown}",
        table,
    ]


def _covariates(result: "Comparison") -> Report:
    if not result.imbalance:
        return []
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


def sections(result: "Comparison", in_full: bool = False) -> list[tuple[str, Report]]:
    """Return each section that has something to say, with its title."""
    most = 10**6 if in_full else _FOLLOW_UPS
    by_title: dict[str, Report] = {
        "Conclusion": [conclusion(result)],
        "Kinds of difference": _parts(result),
        "Features": _features(result, 4 * _FEATURES if in_full else _FEATURES),
        "Observations": _observations(result),
        "Pairs": _follow_ups(result.pairs, "pair", most),
        "Subsets": _follow_ups(result.subsets, "subset", most),
        "Covariates": _covariates(result),
        "Method": [
            f"{result._setting()} {result._certainty(result.pvalue)}",
            *result._listed_notes(),
        ],
    }
    return [(title, section) for title, section in by_title.items() if section or in_full]
