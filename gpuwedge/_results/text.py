"""Results as people read them. A report is a list of paragraphs and tables."""

import html
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from gpuwedge._core.messages import printable

TextTable = list[list[str]]
Report = list[str | TextTable]

_SMALLEST = 1e-300


def format_p(pvalue: float | None) -> str:
    """Write a p-value. One that underflows is a bound, never 0."""
    if pvalue is None:
        return "-"
    return f"< {_SMALLEST:g}" if pvalue < _SMALLEST else f"{pvalue:.4g}"


def relation(pvalue: float) -> str:
    """Write a p-value after its sign, "=" or "<"."""
    return format_p(pvalue) if pvalue < _SMALLEST else f"= {format_p(pvalue)}"


def tightness(names: Sequence[object], dispersions: Sequence[tuple[float, float]]) -> str:
    """Name the tightest group, if its dispersion is clearly below the widest one's."""
    if not dispersions:
        return ""
    order = sorted(range(len(names)), key=dispersions.__getitem__)
    (low, low_error), (high, high_error) = dispersions[order[0]], dispersions[order[-1]]
    if high - low <= (2 + math.log2(len(names))) * math.hypot(low_error, high_error):
        return ""
    tight, wide = (repr(str(names[order[end]])) for end in (0, -1))
    return (
        f" {tight} is tighter than {wide}: the mean distance within it is {low:.4g}, "
        f"against {high:.4g}."
    )


def as_text(report: Report) -> str:
    """Lay a report out for a terminal."""

    def table(rows: TextTable) -> str:
        rows = [list(map(printable, row)) for row in rows]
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

    def table(rows: TextTable) -> str:
        lines = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
        )
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"

    parts = (f"<p>{escape(part)}</p>" if isinstance(part, str) else table(part) for part in report)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def without_rounding_error(name: Any) -> Any:
    """Shorten the numbers in a name, such as a time of 0.29200000000000004."""
    if not isinstance(name, str):
        return name
    return re.sub(r"\d\.\d{13,}\b", lambda number: f"{float(number[0]):.10g}", name)
