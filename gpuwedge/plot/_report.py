"""All the plots of a result on one page."""

import textwrap
from functools import partial
from typing import Any

from gpuwedge._core.messages import printable
from gpuwedge._output.figures import colourings
from gpuwedge._output.style import PLAIN_TEXT, matplotlib, short
from gpuwedge._results.base import Result
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.edge_count import SweepResult
from gpuwedge._results.findings import conclusion
from gpuwedge._results.k_sample import KSampleResult
from gpuwedge._results.multiscale import MEANINGS, MultiscaleResult
from gpuwedge._results.text import relation
from gpuwedge.plot._comparison import features, observations, pairs, parts, subsets
from gpuwedge.plot._edge_tests import graph, null_distribution, plane, pvalues_by_k, z_table


def _of_comparison(result: Comparison) -> Any:
    panels: list[Any] = [parts, *[features] * (result.features is not None)]
    panels += [partial(observations, color=color) for color in colourings(result)]
    panels += [
        draw
        for draw, follow_ups in ((pairs, result.pairs), (subsets, result.subsets))
        if follow_ups
    ]
    rows = -(-len(panels) // 2)
    figure = matplotlib("figure").Figure((13, (4.6 if len(result.names) <= 6 else 6) * rows))
    figure.set_layout_engine("constrained")
    for draw, part in zip(panels, figure.subfigures(rows, 2).ravel(), strict=False):
        draw(result, ax=part.subplots())
    figure.suptitle(
        textwrap.fill(printable(conclusion(result)), 130), fontweight="bold", **PLAIN_TEXT
    )
    return figure


def report(result: Result, data: Any = None, sweep: SweepResult | None = None) -> Any:
    """Draw a result on one page: its graph, its null distribution, and what kind of difference.

    Parameters
    ----------
    result : Comparison, EdgeCountResult, KSampleResult or MultiscaleResult
        A `Comparison` holds all that it needs, and shows its parts, features and observations.
    data : array_like or tuple, optional
        The pooled observations, or ``(x, y)``. Without them, the graph is laid out by its edges.
    sweep : SweepResult, optional
        Adds the p-values against k.

    Returns
    -------
    matplotlib.figure.Figure
        It needs no display: call its ``savefig``.

    See Also
    --------
    graph, null_distribution, plane, z_table, parts, pvalues_by_k : Its panels.

    Examples
    --------
    >>> import gpuwedge as gw
    >>> len(gw.plot.report(gw.two_sample_test(range(20), range(10, 40), rng=1)).axes)
    3
    """
    if isinstance(result, Comparison):
        return _of_comparison(result)
    figure = matplotlib("figure").Figure((11, 9) if sweep else (16, 4.8), layout="constrained")
    axes = figure.subplots(*((2, 2) if sweep else (1, 3))).ravel()
    graph(result, data, ax=axes[0])
    null_distribution(result, ax=axes[1])
    if isinstance(result, KSampleResult):
        z_table(result, ax=axes[2])
        title = f"{len(result.names):,} samples of {sum(result.sizes):,} rows in all"
    else:
        two: Any = result
        first, second = (f"{a} ({b:,})" for a, b in zip(short(two.names), two.sizes, strict=True))
        if isinstance(result, MultiscaleResult):
            parts(result, ax=axes[2])
            title = f"{first} against {second}: p {relation(result.pvalue)}"
            title += f", {MEANINGS[result.best]}" * (result.pvalue <= 0.05)
        else:
            plane(two, ax=axes[2])
            title = f"{first} against {second}: effect size {two.effect_size:.3f}"
    if sweep:
        pvalues_by_k(sweep, ax=axes[3])
    figure.suptitle(title, fontweight="bold", **PLAIN_TEXT)
    return figure
