"""Results as people read them. A report is a list of paragraphs and tables."""

import html
import textwrap
from typing import Any

from gpuwedge._core.messages import printable

Table = list[list[str]]
Report = list[str | Table]

_SMALLEST = 1e-300


def format_p(pvalue: float | None) -> str:
    """Write a p-value. One that underflows is a bound, never 0."""
    if pvalue is None:
        return "-"
    return f"< {_SMALLEST:g}" if pvalue < _SMALLEST else f"{pvalue:.4g}"


def relation(pvalue: float) -> str:
    """Write a p-value after its sign, "=" or "<"."""
    return format_p(pvalue) if pvalue < _SMALLEST else f"= {format_p(pvalue)}"


def _certainty(pvalue: float, resamples: int, exact: bool) -> str:
    from scipy.special import betaincinv

    if exact:
        return f"The p-value is exact: all {resamples:,} labellings were counted."
    hits = round(pvalue * (resamples + 1)) - 1
    low = betaincinv(hits, resamples - hits + 1, 0.025) if hits else 0.0  # Clopper and Pearson's
    high = betaincinv(hits + 1, resamples - hits, 0.975) if hits < resamples else 1.0
    text = (
        f"The p-value is from {resamples:,} permutations; its 95% Monte Carlo interval is "
        f"{low:.3g} to {high:.3g}."
    )
    return text if hits else f"{text} It sits at its floor of 1/{resamples + 1:,}."


def _setting(result: Any) -> str:
    (first, second), (m, n) = result.names, result.sizes
    design = "".join(
        f" {phrase.format(number)}"
        for number, phrase in (
            (result.n_subjects, "Labels move by subject ({:,} subjects)."),
            (result.n_strata, "Labels move within {:,} strata."),
        )
        if number
    )
    if result._design.rows is not None:
        design += (
            f" Equalized: used {len(result.rows):,} of {result._design.n_given:,} rows, and moved "
            "labels only between subjects that kept equally many."
        )
    ways = {"name": "by name", "order": "by order", "column": "as a column of the data"}
    if matched := [f"{name} {ways[how]}" for name, how in result.matched.items()]:
        design += f" Matched to the rows: {', '.join(matched)}."
    return (
        f"Samples: {str(first)!r} ({m:,}) and {str(second)!r} ({n:,}).{design}\n"
        f"{repr(result.graph).strip('<>')}. Back end: {result.backend}. Seed: {result.seed}."
    )


def of_result(result: Any) -> Report:
    """Describe an `EdgeCountResult`."""
    chosen = result.tests[result.test]
    if not result.n_resamples:
        remarks = ["The p-value is asymptotic."]
    else:
        remarks = [_certainty(result.pvalue, result.n_resamples, result.exact)]
    at_floor = not result.exact and result.pvalue * (result.n_resamples + 1) < 1.5
    if at_floor and chosen.pvalue_corrected is not None:
        remarks.append(
            "With the null's exact shape taken into account, the tail is estimated as "
            f"pvalue_corrected {relation(chosen.pvalue_corrected)}."
        )
    elif at_floor and result.n_resamples:
        remarks.append("More resamples would resolve a smaller one.")
    if result.pvalue_crossmatch is not None:
        remarks.append(f"Exact cross-match p {relation(result.pvalue_crossmatch)}.")
    tests = [
        [
            name,
            f"{test.statistic:.4f}",
            *map(format_p, (test.pvalue_permutation, test.pvalue_asymptotic)),
        ]
        for name, test in result.tests.items()
    ]
    counts = [
        [name, f"{c.value:,.{2 * (name == 'Rw')}f}", f"{c.mean:,.2f}", f"{c.sd:,.2f}", f"{c.z:.3f}"]
        for name, c in result.counts.items()
    ]
    return [
        f"Edge-count test ({result.test}): statistic = {result.statistic:.4f}, "
        f"p {relation(result.pvalue)}, effect size = {result.effect_size:.3f}\n{_setting(result)}",
        [["test", "statistic", "permutation p", "asymptotic p"], *tests],
        [["count", "value", "mean", "sd", "z"], *counts],
        " ".join(remarks),
        *(f"Note: {note}" for note in result.notes),
    ]


def of_sweep(sweep: Any) -> Report:
    """Describe a `SweepResult`."""
    last = sweep.results[sweep.ks[-1]]
    rows = [
        [str(k), *(format_p(test.pvalue) for test in result.tests.values())]
        for k, result in sweep.results.items()
    ]
    return [
        f"Edge-count test ({sweep.test}) at the best k = {sweep.best_k}: statistic = "
        f"{sweep.statistic:.4f}, p {relation(sweep.pvalue)} over all k\n{_setting(last)}",
        [["k", *last.tests], *rows],
        _certainty(sweep.pvalue, last.n_resamples, last.exact),
        *(f"Note: {note}" for note in last.notes),
    ]


def as_text(report: Report) -> str:
    """Lay a report out for a terminal."""

    def table(rows: Table) -> str:
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in rows)
        return "\n".join("  ".join(line) for line in lines)

    def paragraph(text: str) -> str:
        return "\n".join(
            textwrap.fill(printable(line), 100, break_on_hyphens=False)
            for line in text.splitlines()
        )

    return "\n\n".join(paragraph(part) if isinstance(part, str) else table(part) for part in report)


def as_html(report: Report) -> str:
    """Lay a report out for a notebook. Users' labels stay plain text, to MathJax too."""

    def escape(text: str) -> str:
        return "<br>".join(
            html.escape(printable(line)).replace("$", "<span>$</span>") for line in text.split("\n")
        )

    def table(rows: Table) -> str:
        lines = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
        )
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"

    parts = (f"<p>{escape(part)}</p>" if isinstance(part, str) else table(part) for part in report)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
