"""The figures of a comparison, which its report and `gpuwedge.plot` share."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._output.map_figures import draw_map, has_map
from gpuwedge._output.style import (
    BLUE,
    GREY,
    PLAIN_TEXT,
    RED,
    colour_bar,
    contrast,
    group_legend,
    legend,
    palette,
    short,
    signed_colours,
)
from gpuwedge._results.compared import FollowUps
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.text import relation

_MOST_ROWS = 30
_MOST_GROUPS = 40


def draw_parts(result: Any, ax: Any, ranges: Host | None = None) -> Any:
    """``ranges`` are those of the permutations, where the result does not hold them."""
    part_results, places = result.parts, np.arange(len(result.parts))
    low, high = (
        np.transpose([result._view["ranges"][a] for a in part_results])
        if ranges is None
        else ranges
    )
    usual = ax.hlines(places, low, high, color=GREY, linewidth=10, alpha=0.6)
    colours = [RED if name == result.best else "black" for name in part_results]
    z = [part.statistic for part in part_results.values()]
    observed = ax.scatter(z, places, s=140, marker="*", c=colours, zorder=3)
    gap = ": " if len(part_results) > 8 else "\n"
    labels = [
        f"{name.replace('_', ' ')}{gap}adjusted p {relation(part.pvalue_adjusted)}"
        for name, part in part_results.items()
    ]
    ax.set_yticks(places, labels, fontsize=10 if len(part_results) <= 4 else 8)
    ax.set(title="Which kind of difference?", xlabel="z-score", ylim=(len(places) - 0.5, -0.5))
    legend(ax, [usual, observed], ["95% of permutations", "observed"])
    return ax


def colourings(result: Comparison) -> list[str]:
    """Return what the observations can be coloured by."""
    if result._view["places"] is None:
        return []
    return ["group", "score"] if result._question == "groups" else ["score"]


def _draw_centres(result: Comparison, ax: Any) -> None:
    centres = result._view.get("centres")  # which early results lack
    if centres is not None and len(centres) <= _MOST_GROUPS:
        colours = palette(len(centres))
        ax.scatter(*centres.T, c=colours, s=220, marker="P", edgecolors="black", zorder=3)


def _axis_title(result: Comparison, axis: int) -> str:
    shares = result._view.get("shares")
    of_what = "relative distance" if shares is None else f"{shares[axis]:.1%} of the variance"
    return f"principal coordinate {axis + 1} ({of_what})"


def draw_observations(result: Comparison, color: str, ax: Any) -> Any:
    rows, places, mapped = result._view["rows"], result._view["places"], result.observations
    if places is None:
        raise ValueError("This test measured no distances, so its observations have no places.")
    style = {"s": np.clip(9000 / len(rows), 4, 36), "rasterized": True}
    if color == "group" and result._question != "groups":
        raise ValueError('This result has no groups. Use color="score".')
    if color == "group":
        order = np.random.default_rng(0).permutation(len(rows))  # so that no group covers another
        colours = palette(len(result.names))[result._design.samples.codes[rows[order]]]
        ax.scatter(*places[order].T, c=colours, linewidths=0, **style)
        _draw_centres(result, ax)
        group_legend(ax, result.names)
    elif (regressor := result._view.get("regressor")) is not None:  # only means were tested
        color = "the tested term"
        dots = ax.scatter(*places.T, c=regressor, cmap="coolwarm", linewidths=0, **style)
        ax.figure.colorbar(dots, ax=ax, shrink=0.75, label="the term, less the others")
    else:
        order = np.argsort(np.abs(mapped.score[rows]))
        scores, ringed = mapped.score[rows[order]], mapped.pvalue_adjusted[rows[order]] <= 0.05
        rings = {"edgecolors": "black", "linewidths": 0.4 * ringed}
        dots = ax.scatter(
            *places[order].T, c=scores, **signed_colours(result, scores), **rings, **style
        )
        colour_bar(ax, dots, result)
    ax.set(xlabel=_axis_title(result, 0), ylabel=_axis_title(result, 1))
    ax.set_title(f"Observations by {color}")
    ax.set_aspect("equal", adjustable="datalim")  # so that distances are true
    return ax


def draw_follow_ups(follow_ups: FollowUps[Comparison], kind: str, ax: Any) -> Any:
    if not follow_ups:
        raise ValueError(f"This comparison has no {kind}.")
    ranked = sorted(follow_ups.items(), key=lambda item: (item[1].pvalue, -item[1].statistic))[
        :_MOST_ROWS
    ]
    keys = [key if kind == "pairs" else (key,) for key, _ in ranked]
    names = list(dict.fromkeys(name for key in keys for name in key))
    shown, places = dict(zip(names, short(names), strict=True)), np.arange(len(keys))
    unadjusted, adjusted = (
        np.array([getattr(a, name) for _, a in ranked]) for name in ("pvalue", "pvalue_adjusted")
    )
    ax.hlines(places, unadjusted, adjusted, color=GREY, linewidth=1)
    plain = ax.scatter(unadjusted, places, s=16, c=GREY, zorder=2)
    dots = ax.scatter(adjusted, places, s=45, c=np.where(adjusted <= 0.05, RED, "black"), zorder=3)
    level = ax.axvline(0.05, color="black", linestyle=":", linewidth=1)
    ax.set_yticks(
        places, [" : ".join(map(shown.__getitem__, key)) for key in keys], fontsize=9, **PLAIN_TEXT
    )
    part = (
        f": the strongest {len(keys)} of {len(follow_ups):,}" if len(follow_ups) > len(keys) else ""
    )
    ax.set(title=f"{kind.title()}{part}", xscale="log", xlim=(min(unadjusted.min(), 0.02) / 2, 1.3))
    ax.set(ylim=(len(keys) - 0.5, -0.5), xlabel="p-value")
    legend(ax, [plain, dots, level], ["p", "adjusted p", "0.05"])
    return ax


def _draw_boxes(ax: Any, summaries: Host, colours: Any) -> None:
    places = np.arange(len(summaries))
    ax.vlines(places, summaries[:, 0], summaries[:, 4], colours, linewidth=1.2)
    ax.vlines(
        places, summaries[:, 1], summaries[:, 3], colours, linewidth=min(22, 70 / len(places))
    )
    ax.scatter(places, summaries[:, 5], s=14, c="white", edgecolors="black", zorder=3)
    ax.set_xlim(-0.6, len(places) - 0.4)


def _draw_feature(result: Comparison, place: int, ax: Any) -> str:
    """Draw one of the leading features. Return what the marks are."""
    view, mapped = result._view, result.features
    assert mapped is not None
    at, summaries = view["leading"][place], view["summaries"][place, :_MOST_GROUPS]
    units = f"after {result.transform}" if result.transform else "in the feature's units"
    ax.set_ylabel(f"value, {units}")
    if result._question == "outcome" and view.get("tested") is not None:
        ax.scatter(view["tested"], view["values"][:, place], s=8, c=BLUE, alpha=0.6, linewidths=0)
        ax.set_xlabel(short([result._tested])[0], **PLAIN_TEXT)
        return "Each dot is an observation"
    if result._question == "outcome":
        _draw_boxes(ax, summaries, BLUE)
        ax.set_xticks(range(len(summaries)), map(str, range(1, len(summaries) + 1)))
        ax.set_xlabel(f"quarter of {short([result._tested])[0]}", **PLAIN_TEXT)
    elif result._question == "groups" and view.get("pairs") is None:
        _draw_boxes(ax, summaries, palette(len(result.names))[: len(summaries)])
        names, turned = short(result.names, 16)[: len(summaries)], {"rotation": 40, "ha": "right"}
        is_long = sum(map(len, names)) > 20
        ax.set_xticks(
            range(len(names)), names, fontsize=9, **turned if is_long else {}, **PLAIN_TEXT
        )
    else:
        assert mapped.low is not None
        assert mapped.high is not None
        if (pairs := view.get("pairs")) is not None:
            gaps = pairs[:, place] * (-1 if result.reference == result.names[0] else 1)
            ax.scatter(np.linspace(-0.3, 0.3, len(gaps)), gaps, s=12, c=GREY)
        ax.vlines(0.5, mapped.low[at], mapped.high[at], "black")
        ax.scatter(0.5, mapped.difference[at], c="black")
        ax.axhline(0, color="black", linestyle=":", linewidth=1)
        ax.set(xticks=[], xlim=(-0.5 if pairs is not None else 0, 1))
        ax.set_ylabel(f"difference, {units}")
        ax.set_xlabel(contrast(result), **PLAIN_TEXT)
        return (
            "Grey: each pair. " * (pairs is not None) + "Black: the estimate and its 95% interval"
        )
    more = f", in the first {_MOST_GROUPS} groups" * (len(result.names) > _MOST_GROUPS)
    return f"Mean, middle half and middle 90%{more}"


def draw_distributions(result: Comparison, ax: Any) -> None:
    """Give each leading feature a panel."""
    mapped, leading = result.features, result._view["leading"]
    assert mapped is not None
    columns = min(len(leading), 1 if len(result.names) > 12 else 2)
    rows = -(-len(leading) // columns)
    for place, (at, name) in enumerate(zip(leading, short(mapped._shown(leading)), strict=True)):
        row, column = divmod(place, columns)
        box = (column + 0.14) / columns, 1 - (row + 0.8) / rows, 0.82 / columns, 0.64 / rows
        marks = _draw_feature(result, place, panel := ax.inset_axes(box))
        of_spread = 1 if mapped.spread is None else mapped.spread.pvalue_adjusted[at]
        adjusted, kind = min((mapped.pvalue_adjusted[at], ""), (of_spread, ", of spread"))
        panel.set_title(f"{name}: adjusted p {relation(adjusted)}{kind}", fontsize=10, **PLAIN_TEXT)
        panel.spines[["top", "right"]].set_visible(False)
        panel.yaxis.label.set_fontsize(8)
    ax.set_axis_off()
    ax.set_title(f"The leading features\n{marks}", fontsize=11)


def draw_features(result: Comparison, ax: Any) -> Any:
    (draw_map if has_map(result) else draw_distributions)(result, ax)
    return ax
