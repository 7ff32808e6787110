"""An atlas that the user gives, which names the places of features."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra
from gpuwedge._inputs.layout import Layout, affine_in_millimetres

_GIVE = "Give an image of the regions' numbers, or that and their names as (image, names)."


def load_image(given: Any, what: str) -> Any:
    """Return an image of nibabel, which may be given by its path."""
    if not isinstance(given, str | os.PathLike):
        return given
    path = Path(given).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"{what}: {path} does not exist.")
    try:
        return import_extra("nibabel", "io", f"Reading an {what}").load(path)
    except ImportError:
        raise
    except Exception as error:  # each format has its own
        raise ValueError(f"{what}: {path} is no image: {error}") from error


def _in_volume(image: Any, layout: Layout, features: Host) -> Host:
    """Look each place up in the atlas's nearest voxel, so that the two grids may differ."""
    places = layout.millimetres()
    volume = np.asarray(image.dataobj)
    if places is None:
        raise ValueError("The atlas is a volume, but the features have no places in millimetres.")
    if volume.shape[3:] not in ((), (1,)):
        raise ValueError(f"The atlas has shape {volume.shape}, and must be one volume. {_GIVE}")
    affine = affine_in_millimetres(image.affine, units_of(image))
    to_voxels = np.linalg.inv(affine)
    voxels = np.rint(places[features] @ to_voxels[:3, :3].T + to_voxels[:3, 3]).astype(np.int64)
    is_inside = ((voxels >= 0) & (voxels < volume.shape[:3])).all(axis=1)
    regions = np.zeros(len(features))
    regions[is_inside] = volume[tuple(voxels[is_inside].T)].ravel()
    return regions


def units_of(image: Any) -> str:
    """Return those of an image's affine. Only NIfTI states any, and its code may be undefined."""
    try:
        return str(image.header.get_xyzt_units()[0])
    except AttributeError:
        return "unknown"
    except KeyError:  # the code of time may be the undefined one
        codes = {1: "meter", 2: "mm", 3: "micron"}
        return codes.get(int(image.header["xyzt_units"]) % 8, "unknown")


def _in_array(regions: Host, layout: Layout, features: Host, vertices: Host | None) -> Host:
    if regions.shape == layout.shape:
        return regions[layout.indices()][features]
    if vertices is not None and regions.ndim == 1 and len(regions) > vertices.max():
        return regions[vertices[features]]
    raise ValueError(f"The atlas has shape {regions.shape}, but an observation has {layout.shape}.")


def labels_at(atlas: Any, layout: Layout, features: Host, vertices: Host | None) -> Host:
    """Return the region of some features: its name, or else its number.

    ``vertices`` has each feature's, on a mesh.
    """
    names: Any = None
    if isinstance(atlas, Mapping) and "maps" in atlas:  # as nilearn fetches one
        names = atlas.get("labels")
        if names is not None and "indices" in atlas:
            names = dict(zip(map(int, atlas["indices"]), names, strict=True))
        atlas = atlas["maps"]
    elif isinstance(atlas, tuple) and len(atlas) == 2:
        atlas, names = atlas
    image = load_image(atlas, "atlas")
    if hasattr(image, "agg_data"):  # a GIFTI image
        names = names or image.labeltable.get_labels_as_dict() or None
        image = image.darrays[0].data
    if hasattr(image, "affine"):
        regions = _in_volume(image, layout, features)
    else:
        regions = _in_array(np.asarray(image), layout, features, vertices)

    if regions.dtype.kind in "OUT":
        return regions.astype(object)
    if (regions != np.rint(regions)).any():
        raise ValueError(f"The atlas holds fractions, as a map of probabilities does. {_GIVE}")
    numbers = regions.astype(np.int64)
    if names is None:
        return numbers
    by_number = names if isinstance(names, Mapping) else dict(enumerate(names))
    return np.array([str(by_number.get(number, number)) for number in numbers.tolist()], object)
