"""Figures of the features in their places: volumes, pictures, matrices and surfaces."""

from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import ALPHA
from gpuwedge._inputs.adjacency import Adjacency
from gpuwedge._output.style import PLAIN_TEXT, colour_bar, matplotlib, short, signed_colours
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.maps import FeatureMap

_ANATOMY = "left to right", "back to front", "bottom to top"


def _mesh(result: Comparison) -> Adjacency | None:
    neighbours = None if result.features is None else result.features._neighbours
    return neighbours if neighbours and neighbours.kind == "mesh" else None


def has_map(result: Comparison) -> bool:
    """Tell whether the features can be drawn in their places."""
    layout = result.features and result.features._where
    return bool(_mesh(result) or (layout and layout.n_axes in (2, 3) and not layout.is_surface))


def channel_axis(mapped: FeatureMap) -> int | None:
    """Return the axis of the channels: the one with names, or that an adjacency was given for."""
    layout = mapped._where
    if len(layout.shape) != 2 or layout.n_axes != 2 or layout.symmetric:
        return None
    if len(layout.named_axes) == 1:
        return layout.named_axes[0]
    pairs = mapped._neighbours.pairs
    if mapped._neighbours.kind != "matrix" or pairs is None or layout.named_axes:
        return None

    # Along time, neighbours are next to each other. So they are on a line of channels.
    steps = [np.abs(np.diff(places[pairs], axis=0)).max(initial=0) for places in layout.indices()]
    return int(np.argmin(layout.shape) if steps[0] == steps[1] else np.argmax(steps))


def standing_out(mapped: Any) -> tuple[Host, str]:
    """Return which features are marked, and by which p-value."""
    if mapped._cluster_pvalue is not None:
        return mapped._cluster_pvalue <= ALPHA, f"adjusted p of cluster mass ≤ {ALPHA}"
    after = " after TFCE" * (mapped.tfce is not None)
    return (mapped.tfce or mapped).pvalue_adjusted <= ALPHA, f"adjusted p{after} ≤ {ALPHA}"


def shown_values(result: Comparison) -> tuple[Host, str]:
    """Return what a map's colours stand for, and its name. Early results have no t."""
    mapped: Any = result.features
    if mapped.t is None:
        return mapped.statistic, "z-score"
    largest = np.abs(mapped.t[np.isfinite(mapped.t)]).max(initial=1)
    name = "F" if np.isnan(mapped.low).all() else "t"
    return np.nan_to_num(mapped.t, posinf=largest, neginf=-largest), name


def colour_scale(cmap: Any, vmin: float, vmax: float) -> Any:
    return matplotlib("cm").ScalarMappable(matplotlib("colors").Normalize(vmin, vmax), cmap)


def _draw_plane(ax: Any, planes: list[Host], colours: dict[str, Any]) -> Any:
    z, stands_out, mean = planes
    ax.imshow(mean, cmap="gray", alpha=0.3, interpolation="nearest")
    opacity = np.nan_to_num(np.abs(z) / 3).clip(0, 1)
    image = ax.imshow(z, alpha=opacity, interpolation="nearest", **colours)
    if np.nan_to_num(stands_out).any() and min(z.shape) > 1:
        fine = np.kron(np.nan_to_num(stands_out), np.ones((4, 4)))  # lines then follow the pixels
        axes = ((np.arange(size) - 1.5) / 4 for size in fine.shape[::-1])
        ax.contour(*axes, fine, [0.5], colors="black", linewidths=0.9)
    return image


def _label_axes(ax: Any, mapped: FeatureMap) -> None:
    layout = mapped._where
    words = ["node", "node"] if layout.symmetric else ["first axis (index)", "second axis (index)"]
    if (channels := channel_axis(mapped)) is not None:
        words[channels] = "channel (index)"
        words[1 - channels] = "time (index)"
    for at, axis in enumerate([ax.yaxis, ax.xaxis]):
        names = layout.axes[at] if len(layout.axes) == 2 else None
        axis.set_label_text(words[at] if names is None else words[at].removesuffix(" (index)"))
        if names is not None:
            ticks = range(0, len(names), -(-len(names) // (8 if at else 20)))
            shown = (f"{a:.3g}" if isinstance(a := names[tick], float) else a for tick in ticks)
            axis.set_ticks(ticks, short(shown, 12), **PLAIN_TEXT)
    if max(layout.shape) > 3 * min(size for size in layout.shape if size > 4 or layout.n_axes == 2):
        ax.set_aspect("auto")


def _draw_array(result: Comparison, ax: Any) -> None:
    """Draw a picture or a matrix as it is, and a volume as three slices through its peak."""
    mapped: Any = result.features
    layout, (marked, by), leading = mapped._where, standing_out(mapped), mapped._leading(1)
    values, name = shown_values(result)
    underlay = result._view["mean"] * (1 if channel_axis(mapped) is None else np.nan)
    arrays = values, 1.0 * marked, underlay, np.arange(len(mapped)) * 1.0
    volumes = [layout.unfolded(array, np.nan) for array in arrays]
    is_scan = layout.millimetres() is not None and layout.n_axes == 3
    if is_scan:
        from nibabel.orientations import apply_orientation, io_orientation

        volumes = [apply_orientation(a, io_orientation(layout.header["affine"])) for a in volumes]
    *volumes, numbers = (volume.squeeze() for volume in volumes)
    peak, colours = np.argwhere(numbers == leading[0])[0], signed_colours(result, values)
    if len(peak) == 2 or layout.colour_axis is not None:
        axis = layout.colour_axis
        image = _draw_plane(
            ax, [a if axis is None else a.take(peak[axis], axis) for a in volumes], colours
        )
        _label_axes(ax, mapped)
    else:
        ax.set_axis_off()
        for axis in range(3):
            view = ax.inset_axes((axis / 3 + 0.08, 0.1, 0.24, 0.85))
            image = _draw_plane(view, [a.take(peak[axis], axis).T for a in volumes], colours)
            words = [_ANATOMY[at] if is_scan else f"axis {at}" for at in range(3) if at != axis]
            view.set_xlabel(f"{words[0]} (voxels)", fontsize=8)
            view.set_ylabel(f"{words[1]} (voxels)", fontsize=8, labelpad=1)
            view.tick_params(labelsize=7)
            view.invert_yaxis()
    colour_bar(ax, image, result, name=name)
    place = ", ".join(f"{a[leading[0]]:.3g}" for a in mapped._coordinates().values())
    place = f"({place}) mm" if place else mapped._shown(leading)[0]
    where = "Through the peak" if layout.n_axes == 3 else "The peak is"
    ax.set_title(f"{where} at {place}\nOutlined: {by}", fontsize=11, **PLAIN_TEXT)


def _draw_surface(result: Comparison, mesh: Any, ax: Any) -> None:
    """Draw a mesh from its left and from its right. The nearer faces are painted last."""
    mapped: Any = result.features
    (marked, by), z = standing_out(mapped), np.zeros(len(mesh.vertices))
    values, name = shown_values(result)
    z[mesh.vertex_of] = values * (marked if marked.any() else 1)
    corners, colours = mesh.vertices[mesh.faces], signed_colours(result, values)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = 0.45 + 0.55 * np.abs(normals[:, 0]) / (np.linalg.norm(normals, axis=1) + 1e-30)
    scale = colour_scale(**colours)
    of_faces = np.take_along_axis(z[mesh.faces], np.abs(z[mesh.faces]).argmax(1)[:, None], 1)[:, 0]
    paints = scale.to_rgba(of_faces)[:, :3] * light[:, None]
    across = (
        [0, 1 if np.ptp(corners[..., 1]) else 2]
        if not np.ptp(corners[..., 1:], axis=(0, 1)).all()
        else [1, 2]
    )
    ax.set_axis_off()
    for left, side, sign in (0.05, "left", -1), (0.56, "right", 1):
        view, order = (
            ax.inset_axes((left, 0.1, 0.43, 0.8)),
            np.argsort(sign * corners[..., 0].mean(1)),
        )
        style = {
            "facecolors": paints[order],
            "antialiaseds": False,
            "linewidths": 0,
            "rasterized": True,
        }
        view.add_collection(
            matplotlib("collections").PolyCollection(corners[order][..., across], **style)
        )
        view.autoscale()
        labels = [f"{'xyz'[at]}, {_ANATOMY[at]} (mm)" for at in across]
        view.set(aspect="equal", title=f"From the {side}", xlabel=labels[0], ylabel=labels[1])
        view.xaxis.set_inverted(sign < 0)
    colour_bar(ax, scale, result, name=name)
    ax.set_title(f"Coloured: {by}" if marked.any() else f"No vertex has an {by}", fontsize=11)


def draw_map(result: Comparison, ax: Any) -> None:
    """Draw the t of the features in their places."""
    if (mesh := _mesh(result)) is not None:
        _draw_surface(result, mesh, ax)
    else:
        _draw_array(result, ax)
