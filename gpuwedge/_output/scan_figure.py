"""Slices of scans over an underlay, drawn by nilearn."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import ALPHA, import_extra
from gpuwedge._inputs.atlas import load_image, units_of
from gpuwedge._inputs.layout import Layout, affine_in_millimetres
from gpuwedge._output.map_figures import colour_scale, shown_values, standing_out
from gpuwedge._output.style import colour_bar, signed_colours
from gpuwedge._results.comparison import Comparison

_MOST_PEAKS = 3
_ROW = 3  # inches
_VOXEL_SIZES = 0.05, 50  # mm: nilearn is made for brains
_MNI = 4  # NIfTI's code for that space


def suits_nilearn(layout: Layout) -> bool:
    """Tell whether nilearn is installed, and can draw such scans."""
    if layout.n_axes != 3 or layout.affine is None or not find_spec("nilearn"):
        return False
    sizes = np.linalg.norm(layout.affine[:3, :3], axis=0)
    return bool(_VOXEL_SIZES[0] <= sizes.min() and sizes.max() <= _VOXEL_SIZES[1])


def _image(volume: Host, affine: Any) -> Any:
    nibabel = import_extra("nibabel", "io", "Drawing scans")
    return nibabel.Nifti1Image(volume.astype(np.float32), affine)


def _underlay(result: Comparison, layout: Layout, given: Any) -> Any:
    """Return the given one; or the template of scans in MNI space; or else the mean scan."""
    if given is not None:
        image = load_image(given, "underlay")
        return _image(image.get_fdata(), affine_in_millimetres(image.affine, units_of(image)))
    if (layout.header or {}).get("space") == _MNI:
        return import_extra("nilearn.datasets", "brains", "Drawing scans").load_mni152_template(2)
    if result._question in ("symmetry", "mean"):  # their mean is the effect, and shows no anatomy
        return _image(layout.unfolded(np.ones(layout.size), 0), layout.affine)
    return _image(layout.unfolded(result._view["mean"], 0), layout.affine)


def draw_scan(result: Comparison, underlay: Any, figure: Any) -> None:
    """Draw three slices through the peak of each leading cluster."""
    plotting = import_extra("nilearn.plotting", "brains", "Drawing scans")
    mapped = result.features
    assert mapped is not None
    layout = mapped._where
    marked, by = standing_out(mapped)
    peaks = mapped._leading_clusters()._cluster_table(ALPHA) if mapped._has_neighbours else {}
    if not marked.any() or not peaks:
        peaks = {axis: a[mapped._leading(1)] for axis, a in mapped._coordinates().items()}
    places = np.transpose([peaks[axis] for axis in "xyz"])[:_MOST_PEAKS]

    values, name = shown_values(result)
    colours = signed_colours(result, values)
    shown = _image(layout.unfolded(values * (marked if marked.any() else 1), 0), layout.affine)
    below = _underlay(result, layout, underlay)
    height = 0.5 + _ROW * len(places)
    figure.set_layout_engine("none")
    figure.set_figheight(height)
    for row, place in enumerate(places):
        plotting.plot_stat_map(
            shown,
            below,
            tuple(place),
            figure=figure,
            axes=(0, (len(places) - 1 - row) * _ROW / height, 0.88, (_ROW - 0.2) / height),
            dim=0.6,
            colorbar=False,
            draw_cross=False,
            black_bg=False,
            resampling_interpolation="nearest",
            **colours,
        )
    bar = figure.add_axes((0.9, 0.5 - 1.3 / height, 0.015, 2.4 / height))
    colour_bar(None, colour_scale(**colours), result, bar, name)
    title = f"Coloured: {by}" if marked.any() else f"All voxels are coloured. None has an {by}"
    figure.suptitle(f"{title}. Slices through the peaks, in mm.", y=1 - 0.1 / height, fontsize=11)
