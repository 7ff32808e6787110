"""Which features differ: slices through a map, or else the leading features by group."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._inputs.layout import Layout
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.report import relation
from gpuwedge.plot._style import PLAIN_TEXT, axes_for, palette, short

_MOST_GROUPS = 40


def shows_image(result: Comparison) -> bool:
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
    height = max(len(own) for own in slices)
    gaps = [(((height - len(own)) // 2, (height - len(own) + 1) // 2), (1, 1)) for own in slices]
    return np.hstack(
        [np.pad(a, gap, constant_values=np.nan) for a, gap in zip(slices, gaps, strict=True)]
    )


def _upright(volume: Host, layout: Layout) -> Host:
    """Turn a scan's axes to run to the right, the front and the top."""
    if layout.header is None or volume.ndim != 3:
        return volume.squeeze()
    from nibabel.orientations import apply_orientation, io_orientation

    return apply_orientation(volume, io_orientation(layout.header["affine"])).squeeze()


def _draw_image(result: Comparison, ax: Any) -> None:
    found = result.features
    assert found is not None
    assert found._layout is not None
    layout, adjusted = Layout(*found._layout), (found.tfce or found).pvalue_adjusted
    arrays = found.statistic, 1.0 * (adjusted <= 0.05), result._view["mean"]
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
        " less ".join(short(result.names, 14)) if len(result.names) == 2 else "between the groups"
    )
    label.set(text=f"z, {sign}", **PLAIN_TEXT)
    place = found._shown(found._leading(1))[0]
    ax.set_title(f"Through the peak at {place}\nOutlined: adjusted p ≤ 0.05", fontsize=11)
    ax.set_axis_off()


def _draw_distributions(result: Comparison, ax: Any) -> None:
    found, leading = result.features, result._view["leading"]
    assert found is not None
    assert found.spread is not None
    summaries, colours = result._view["summaries"][:, :_MOST_GROUPS], palette(len(result.names))
    groups, labels = np.arange(summaries.shape[1]), []
    for band, (own, at, name) in enumerate(
        zip(summaries, leading, short(found._shown(leading)), strict=True)
    ):
        low, high = np.nanmin(own), np.nanmax(own)
        heights = 0.8 * (own - low) / (high - low or 1) - band - 0.4
        ax.vlines(groups, heights[:, 0], heights[:, 4], colours[groups], linewidth=1.2)
        width = min(24, 150 / len(groups))
        ax.vlines(groups, heights[:, 1], heights[:, 3], colours[groups], linewidth=width)
        ax.scatter(groups, heights[:, 5], s=14, c="white", edgecolors="black", zorder=3)
        ax.axhline(-band - 0.5, color="0.85", linewidth=0.8)
        adjusted, kind = min(
            (found.pvalue_adjusted[at], ""), (found.spread.pvalue_adjusted[at], ", of spread")
        )
        labels.append(f"{name}\n{low:.3g} to {high:.3g}\nadjusted p {relation(adjusted)}{kind}")
    ax.set_yticks(-np.arange(len(leading)), labels, fontsize=9, **PLAIN_TEXT)
    turned = {"rotation": 40, "ha": "right"} if len(groups) > 3 else {}
    ax.set_xticks(groups, short(result.names)[: len(groups)], fontsize=9, **turned, **PLAIN_TEXT)
    ax.set(xlim=(-0.6, len(groups) - 0.4), ylim=(0.5 - len(leading), 0.5))
    more = f", in the first {_MOST_GROUPS} groups" if len(result.names) > _MOST_GROUPS else ""
    ax.set_title(f"The leading features{more}\nMean, middle half and middle 90%", fontsize=11)


def features(result: Comparison, *, ax: Any = None) -> Any:
    """Draw where among the features the groups differ.

    For scans and pictures that is the map of z-scores through its peak, over the mean image.
    Otherwise it is the leading features' distributions in each group.

    Parameters
    ----------
    result : Comparison
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> x, y = np.random.default_rng(0).normal(size=(2, 40, 5))
    >>> gw.plot.features(gw.compare({"x": x + 1, "y": y})).get_title()[:20]
    'The leading features'
    """
    if isinstance(result, Comparison) and result.features is None:
        raise ValueError(
            "This comparison has no features to draw: distances and objects have none."
        )
    ax = axes_for(ax, result, Comparison)
    (_draw_image if shows_image(result) else _draw_distributions)(result, ax)
    return ax
