"""``report.html``: one page that needs no other file, and no network."""

import base64
import html
import importlib.util
import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from gpuwedge._core.messages import printable
from gpuwedge._output.figures import (
    draw_features,
    draw_follow_ups,
    draw_observations,
    draw_parts,
    shows_image,
)
from gpuwedge._output.style import matplotlib
from gpuwedge._output.text import as_html

if TYPE_CHECKING:
    from gpuwedge._results.comparison import Comparison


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
section:first-of-type p { font-size: 1.2rem; background: #f3f7fa; padding: 1rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.8rem; text-align: right; border-bottom: 1px solid #eee; }
th:first-child, td:first-child { text-align: left; }
img { max-width: 100%; }
pre { white-space: pre-wrap; background: #f6f6f6; padding: 0.7rem; }
</style></head><body>
<h1>Do the groups differ?</h1>
"""


def _figure(title: str, height: float, panels: Sequence[Callable[..., Any]]) -> str:
    figure = matplotlib("figure").Figure((10, height), layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        ax.spines[["top", "right"]].set_visible(False)
        draw(ax=ax)
    figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    picture = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{title}" src="data:image/png;base64,{picture}">'


def _figures(result: "Comparison") -> dict[str, str]:
    """Return the figure of each section that has one."""
    if importlib.util.find_spec("matplotlib") is None:
        return {"Kinds of difference": "<p>There are no figures, since matplotlib is absent.</p>"}
    many = len(result.names) > 6
    panels = [partial(draw_observations, result, color) for color in ("group", "score")]
    wanted = {
        "Kinds of difference": (3.8, [partial(draw_parts, result)]),
        "Observations": (6.5 if many else 4.8, panels),
    }
    if result.features is not None:
        is_image = shows_image(result)
        wanted["Features"] = 4 if is_image else 7 if many else 5.5, [partial(draw_features, result)]
    for kind, follow_ups in ("pairs", result.pairs), ("subsets", result.subsets):
        if follow_ups:
            height = 1.6 + 0.24 * min(len(follow_ups), 30)
            wanted[kind.title()] = height, [partial(draw_follow_ups, follow_ups, kind)]
    return {title: _figure(title, *figure) for title, figure in wanted.items()}


def page(result: "Comparison") -> str:
    """Return the whole page. Users' text is only ever text."""
    figures, parts = _figures(result), [_HEAD]
    sections = result._sections(in_full=True)
    sections.insert(1, ("What was read and assumed", list(result.reading)))
    for title, section in sections:
        if section or title in figures:
            parts.append(
                f"<section><h2>{title}</h2>{as_html(section)}{figures.get(title, '')}</section>\n"
            )
    command = result._command or f"gpuwedge.compare(..., rng={result.seed})"
    parts.append(
        f"<h2>To run it again</h2><pre>{html.escape(printable(command))}</pre>"
        f"<p>Seed {result.seed}, gpuwedge {html.escape(str(result.version))}.</p></body></html>\n"
    )
    return "".join(parts)
