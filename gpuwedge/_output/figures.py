"""The figures of a comparison, which its report and `gpuwedge.plot` share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inputs.layout import Layout
from gpuwedge._output.style import BLUE, GREY, PLAIN_TEXT, RED, group_legend, legend, palette, short
from gpuwedge._output.text import relation

if TYPE_CHECKING:
    from gpuwedge._results.comparison import Comparison, FollowUps

_MOST_ROWS = 30
_MOST_GROUPS = 40


def _other(result: "Comparison") -> Any:
    return result.names[result.names.index(result.reference) - 1]


def draw_parts(result: Any, ax: Any, ranges: Host | None = None) -> Any:
    """``ranges`` are those of the permutations, where the result does not hold them."""
    part_results, places = result.parts, np.arange(len(result.parts))
    low, high = (
        np.transpose([result._view["ranges"][a] for a in part_results])
        if ranges is None
        else ranges
    )
    usual = ax.hlines(places, low, high, color=GREY, linewidth=10, alpha=0.6)
    colours = [RED if name == result.best else BLUE for name in part_results]
    z = [part.statistic for part in part_results.values()]
    observed = ax.scatter(z, places, s=140, marker="*", c=colours, zorder=3)
    labels = [
        f"{name.replace('_', ' ')}\nadjusted p {relation(part.pvalue_adjusted)}"
        for name, part in part_results.items()
    ]
    ax.set_yticks(places, labels, fontsize=10 if len(part_results) <= 4 else 8)
    ax.set(title="Which kind of difference?", xlabel="z-score", ylim=(len(places) - 0.5, -0.5))
    legend(ax, [usual, observed], ["95% of permutations", "observed"])
    return ax


def draw_observations(result: "Comparison", color: str, ax: Any) -> Any:
    rows, places, mapped = result._view["rows"], result._view["places"], result.observations
    style = {"s": np.clip(9000 / len(rows), 4, 36), "rasterized": True}
    if color == "group":
        order = np.random.default_rng(0).permutation(len(rows))  # so that no group covers another
        colours = palette(len(result.names))[result._design.samples.codes[rows[order]]]
        ax.scatter(*places[order].T, c=colours, linewidths=0, **style)
        group_legend(ax, result.names)
    else:
        order = np.argsort(np.abs(mapped.score[rows]))
        scores, ringed = mapped.score[rows[order]], mapped.pvalue_adjusted[rows[order]] <= 0.05
        limit, two = max(4.0, np.abs(scores).max()), len(result.names) == 2
        scale = {"cmap": "coolwarm", "vmin": -limit} if two else {"cmap": "YlOrRd", "vmin": 0}
        rings = {"edgecolors": "black", "linewidths": 0.4 * ringed}
        dots = ax.scatter(*places[order].T, c=scores, vmax=limit, **scale, **rings, **style)
        label = (
            f"z: more of {short([_other(result)])[0]}" if result.reference is not None else "score"
        )
        ax.figure.colorbar(dots, ax=ax, shrink=0.8).ax.yaxis.label.set(text=label, **PLAIN_TEXT)
    ax.set(title=f"Observations by {color}", xticks=[], yticks=[])
    return ax


def draw_follow_ups(follow_ups: "FollowUps", kind: str, ax: Any) -> Any:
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
    dots = ax.scatter(adjusted, places, s=45, c=np.where(adjusted <= 0.05, RED, BLUE), zorder=3)
    level = ax.axvline(0.05, color="black", linestyle=":", linewidth=1)
    ax.set_yticks(
        places, [" : ".join(map(shown.__getitem__, key)) for key in keys], fontsize=9, **PLAIN_TEXT
    )
    part = (
        f": the strongest {len(keys)} of {len(follow_ups):,}" if len(follow_ups) > len(keys) else ""
    )
    ax.set(title=f"{kind.title()}{part}", xscale="log", xlim=(min(unadjusted.min(), 0.02) / 2, 1.3))
    ax.set_ylim(len(keys) - 0.5, -0.5)
    legend(ax, [plain, dots, level], ["p", "adjusted p", "0.05"])
    return ax


def shows_image(result: "Comparison") -> bool:
    """Tell whether the features lie on a grid."""
    layout = result.features and result.features._layout
    return bool(layout) and Layout(*layout).is_grid  # type: ignore[misc]


def _views(volume: Host, peak: tuple[int, ...], layout: Layout) -> Host:
    """Return a picture as it is, or three slices through a peak side by side."""
    if volume.ndim == 3 and layout.kind == "array" and volume.shape[2] <= 4:
        return volume[:, :, peak[2]]  # the colour in which the peak lies
    if volume.ndim == 2:
        return volume
    slices = [volume.take(peak[axis], axis).T[::-1] for axis in range(3)]
    height = max(len(view) for view in slices)
    gaps = [(((height - len(view)) // 2, (height - len(view) + 1) // 2), (1, 1)) for view in slices]
    return np.hstack(
        [np.pad(a, gap, constant_values=np.nan) for a, gap in zip(slices, gaps, strict=True)]
    )


def _upright(volume: Host, layout: Layout) -> Host:
    """Turn a scan's axes to run to the right, the front and the top."""
    if layout.header is None or volume.ndim != 3:
        return volume.squeeze()
    from nibabel.orientations import apply_orientation, io_orientation

    return apply_orientation(volume, io_orientation(layout.header["affine"])).squeeze()


def _draw_image(result: "Comparison", ax: Any) -> None:
    mapped = result.features
    assert mapped is not None
    assert mapped._layout is not None
    layout, adjusted = Layout(*mapped._layout), (mapped.tfce or mapped).pvalue_adjusted
    arrays = mapped.statistic, 1.0 * (adjusted <= 0.05), result._view["mean"]
    volumes = [_upright(layout.unfolded(values, np.nan), layout) for values in arrays]
    peak = np.unravel_index(np.nanargmax(np.abs(volumes[0])), volumes[0].shape)
    z, stands_out, mean = (_views(volume, tuple(map(int, peak)), layout) for volume in volumes)
    limit = max(4.0, float(np.nanmax(np.abs(z))))
    ax.imshow(mean, cmap="gray", alpha=0.35, interpolation="nearest")
    colours = (
        {"cmap": "RdBu_r", "vmin": -limit}
        if len(result.names) == 2
        else {"cmap": "Reds", "vmin": 0}
    )
    opacity = np.nan_to_num(np.abs(z) / 3).clip(0, 1)
    image = ax.imshow(z, vmax=limit, alpha=opacity, interpolation="nearest", **colours)
    if np.nanmax(stands_out) and min(z.shape) > 1:
        fine = np.kron(
            np.nan_to_num(stands_out), np.ones((4, 4))
        )  # so that lines follow the voxels
        axes = ((np.arange(size) - 1.5) / 4 for size in fine.shape[::-1])
        ax.contour(*axes, fine, [0.5], colors="black", linewidths=0.9)
    label = ax.figure.colorbar(image, ax=ax, shrink=0.7).ax.yaxis.label
    sign = (
        " less ".join(short([_other(result), result.reference], 14))
        if len(result.names) == 2
        else "between the groups"
    )
    label.set(text=f"z, {sign}", **PLAIN_TEXT)
    place = mapped._shown(mapped._leading(1))[0]
    ax.set_title(f"Through the peak at {place}\nOutlined: adjusted p ≤ 0.05", fontsize=11)
    ax.set_axis_off()


def _draw_distributions(result: "Comparison", ax: Any) -> None:
    mapped, leading = result.features, result._view["leading"]
    assert mapped is not None
    assert mapped.spread is not None
    summaries, colours = result._view["summaries"][:, :_MOST_GROUPS], palette(len(result.names))
    groups, labels = np.arange(summaries.shape[1]), []
    for band, (of_feature, at, name) in enumerate(
        zip(summaries, leading, short(mapped._shown(leading)), strict=True)
    ):
        low, high = np.nanmin(of_feature), np.nanmax(of_feature)
        heights = 0.8 * (of_feature - low) / (high - low or 1) - band - 0.4
        ax.vlines(groups, heights[:, 0], heights[:, 4], colours[groups], linewidth=1.2)
        width = min(24, 150 / len(groups))
        ax.vlines(groups, heights[:, 1], heights[:, 3], colours[groups], linewidth=width)
        ax.scatter(groups, heights[:, 5], s=14, c="white", edgecolors="black", zorder=3)
        ax.axhline(-band - 0.5, color="0.85", linewidth=0.8)
        adjusted, kind = min(
            (mapped.pvalue_adjusted[at], ""), (mapped.spread.pvalue_adjusted[at], ", of spread")
        )
        labels.append(f"{name}\n{low:.3g} to {high:.3g}\nadjusted p {relation(adjusted)}{kind}")
    ax.set_yticks(-np.arange(len(leading)), labels, fontsize=9, **PLAIN_TEXT)
    turned = {"rotation": 40, "ha": "right"} if len(groups) > 3 else {}
    ax.set_xticks(groups, short(result.names)[: len(groups)], fontsize=9, **turned, **PLAIN_TEXT)
    ax.set(xlim=(-0.6, len(groups) - 0.4), ylim=(0.5 - len(leading), 0.5))
    more = f", in the first {_MOST_GROUPS} groups" if len(result.names) > _MOST_GROUPS else ""
    ax.set_title(f"The leading features{more}\nMean, middle half and middle 90%", fontsize=11)


def draw_features(result: "Comparison", ax: Any) -> Any:
    (_draw_image if shows_image(result) else _draw_distributions)(result, ax)
    return ax
