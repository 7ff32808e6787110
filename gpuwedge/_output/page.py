"""``report.html``: one page that needs no other file, and no network."""

import base64
import html
import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

from gpuwedge._core.messages import printable
from gpuwedge._output.figures import (
    colourings,
    draw_features,
    draw_follow_ups,
    draw_observations,
    draw_parts,
)
from gpuwedge._output.map_figures import channel_axis, has_map
from gpuwedge._output.scan_figure import draw_scan, suits_nilearn
from gpuwedge._output.screen_figure import draw_hits
from gpuwedge._output.style import matplotlib
from gpuwedge._output.time_figure import draw_time_course
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.screen import ScreenResult
from gpuwedge._results.text import Report, as_html, relation

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>gpuwedge report</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ddd; margin-top: 2rem; }
section:first-of-type p { background: #fff8e6; padding: 0.5rem 1rem; margin: 0.4rem 0; }
section:first-of-type p:first-child { font-size: 1.2rem; background: #f3f7fa; padding: 1rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.8rem; text-align: right; border-bottom: 1px solid #eee; }
th, td { overflow-wrap: normal; }
th:first-child, td:first-child { text-align: left; overflow-wrap: break-word; max-width: 36rem; }
img { max-width: 100%; }
pre { white-space: pre-wrap; background: #f6f6f6; padding: 0.7rem; }
figure { margin: 1rem 0; break-inside: avoid; }
figcaption { color: #555; font-size: 0.9rem; }
summary { font-size: 1.1rem; font-weight: 600; cursor: pointer; padding: 0.4rem 0; }
@media print {
  body { font-size: 10pt; margin: 0; }
  h2, h3, summary { break-after: avoid; }
  details::details-content { content-visibility: visible; }
  tr, pre { break-inside: avoid; }
  th, td { padding: 0.1rem 0.4rem; }
}
</style></head><body>
"""

_CAPTIONS = {
    "Kinds of difference": "Each part's z-score, beside the range that permutations give. Red: the "
    "strongest.",
    "Features": "Where among the features the evidence lies.",
    "Observations": "The observations along the two principal axes of their distances. A cross "
    "marks a group's centre. A score is that of an observation's neighbourhood. Ringed: an "
    "adjusted p of at most 0.05.",
    "Distance and evidence": "Each group's energy distance from the control, against its p-value. "
    "Permutations stop once a group is a discovery, so those line up.",
    "Pairs": "Each pair's p-value, before and after Holm's adjustment.",
    "Subsets": "Each subset's p-value, before and after Holm's adjustment.",
}
_FOR_PRINT = "Features", "Observations", "Distance and evidence"
_NO_GLYPHS = "The figures' font lacks some characters of your names, which show as boxes there."


def _panels(*panels: Callable[..., Any]) -> Callable[[Any], None]:
    def draw_all(figure: Any) -> None:
        for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
            ax.spines[["top", "right"]].set_visible(False)
            draw(ax=ax)

    return draw_all


def _drawings(
    result: Comparison | ScreenResult, underlay: Any
) -> dict[str, tuple[float, Callable[[Any], None]]]:
    """Return for each section that has a figure: its height, and what draws it."""
    if isinstance(result, ScreenResult):
        return {"Distance and evidence": (5, _panels(partial(draw_hits, result)))}
    many = len(result.names) > 6
    panels = [partial(draw_observations, result, color) for color in colourings(result)]
    wanted = {
        "Kinds of difference": (
            max(3.8, 0.28 * len(result.parts)),
            _panels(partial(draw_parts, result)),
        ),
    }
    if panels:
        wanted["Observations"] = 6.5 if many else 4.8, _panels(*panels)
    if result.features is not None:
        height = 4.4 if has_map(result) else 11 if len(result.names) > 12 else 6
        wanted["Features"] = height, _panels(partial(draw_features, result))
        if suits_nilearn(result.features._where):
            wanted["Features"] = height, partial(draw_scan, result, underlay)
        elif channel_axis(result.features) is not None:
            both = partial(draw_time_course, result), partial(draw_features, result)
            wanted["Features"] = height, _panels(*both)
    for kind, follow_ups in ("pairs", result.pairs), ("subsets", result.subsets):
        if follow_ups:
            height = 1.8 + 0.24 * min(len(follow_ups), 30)
            wanted[kind.title()] = height, _panels(partial(draw_follow_ups, follow_ups, kind))
    return wanted


class Drawn(NamedTuple):
    """The figures of one test."""

    pictures: dict[str, bytes]
    """For each section's title, a PNG file."""
    files: dict[str, bytes]
    """The same by their files' names, and the main ones again as PDF files."""
    failures: list[str]
    remarks: list[str]


def failure_note(what: str, error: Exception) -> str:
    return f"{what} could not be made ({type(error).__name__}: {error!s:.200}). All else was saved."


def _rendered(height: float, draw: Callable[[Any], None], for_print: bool) -> dict[str, bytes]:
    figure = matplotlib("figure").Figure((10, height), layout="constrained")
    draw(figure)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    if not for_print:
        return {"png": png.getvalue()}

    # The layout is settled by now. Without a date, the same result gives the same file.
    figure.set_layout_engine("none")
    pdf = io.BytesIO()
    figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def figures(result: Comparison | ScreenResult, underlay: Any = None) -> Drawn:
    """Draw each section's figure. One that fails takes no other with it."""
    drawn = Drawn({}, {}, [], [])
    if find_spec("matplotlib") is None:
        drawn.remarks.append("There are no figures, since matplotlib is absent.")
        return drawn
    with warnings.catch_warnings(record=True) as given:
        warnings.filterwarnings("always", "Glyph .* missing|Matplotlib currently does not support")
        for title, (height, draw) in _drawings(result, underlay).items():
            try:
                formats = _rendered(height, draw, title in _FOR_PRINT)
            except Exception as error:  # each drawing library has its own
                drawn.failures.append(failure_note(f"The figure {title!r}", error))
                continue
            drawn.pictures[title] = formats["png"]
            for suffix, content in formats.items():
                drawn.files[f"{title.split()[0].lower()}.{suffix}"] = content
    others = [a for a in given if not re.match("Glyph|Matplotlib currently", str(a.message))]
    for warning in others:
        warnings.warn(warning.message, stacklevel=2)
    if len(others) < len(given):
        drawn.remarks.append(_NO_GLYPHS)
    return drawn


def _text(words: object) -> str:
    return html.escape(printable(str(words)))


def _sections(
    sections: Sequence[tuple[str, Report]], pictures: Mapping[str, bytes], tag: str
) -> str:
    parts = []
    for title, section in sections:
        figure = ""
        if title in pictures:
            source = f"data:image/png;base64,{base64.b64encode(pictures[title]).decode()}"
            caption = f"<figcaption>{_text(_CAPTIONS[title])}</figcaption>"
            figure = f'<figure><img alt="{title}" src="{source}">{caption}</figure>'
        if section or figure:
            parts.append(f"<section><{tag}>{title}</{tag}>{as_html(section)}{figure}</section>\n")
    return "".join(parts)


def page(
    result: Any, pictures: Mapping[str | None, Mapping[str, bytes]], notes: Sequence[str]
) -> str:
    """Return the whole page of a test, of terms or of a screen. Users' text is only ever text.

    ``pictures`` has the figures of each term by its name, or those of the one test under None.
    """
    *findings, method = result._sections(in_full=True)
    parts = [
        _HEAD,
        f"<h1>{_text(result._heading)}</h1>\n",
        _sections(findings, pictures.get(None, {}), "h2"),
    ]
    if isinstance(result, Mapping):
        parts.append("<h2>Each term</h2>\n")
        for term, test in result.items():
            of_term = _sections(test._sections(in_full=True)[:-1], pictures.get(term, {}), "h3")
            title = f"The term {_text(term)}: p {_text(relation(test.pvalue))}"
            parts.append(f"<details><summary>{title}</summary>{of_term}</details>\n")
    parts.append(
        _sections([method, ("What was read and assumed", [*result.reading, *notes])], {}, "h2")
    )
    command = result._command or f"gpuwedge.compare(..., rng={result.seed})"
    return "".join(parts) + (
        f"<h2>To run it again</h2><pre>{_text(command)}</pre>"
        f"<p>Seed {result.seed}, gpuwedge {_text(result.version)}.</p></body></html>\n"
    )


def short_page(result: Any) -> str:
    """Return the page of a result that has no sections."""
    heading = f"<h1>{_text(result._heading)}</h1>"
    footer = f"<p>gpuwedge {_text(result.version)}.</p></body></html>\n"
    return f"{_HEAD}{heading}{as_html(result._report())}{footer}"
