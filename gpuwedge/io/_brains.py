"""One observation with its geometry, and the formats of scans and brain surfaces.

Those are read through nibabel: NIfTI, Analyze pairs, MGH, CIFTI and GIFTI.

A file holds one or more *maps*: volumes, or values on a surface. Each map can be an observation.
"""

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra
from gpuwedge._inputs.atlas import units_of
from gpuwedge.io._dataset import decoding, suffix
from gpuwedge.io._unpacking import check_unpacked

_MOST_VALUES = 2**29  # of one observation: a volume of 800 voxels a side


class Image(NamedTuple):
    """Values, with what must agree between pictures for them to be comparable."""

    source: str
    values: Host
    affine: Host | None = None
    is_image: bool = False
    coding: str | None = None
    """What the dtype does not say about an image's scale, such as "12-bit" or "CMYK"."""
    geometry: Mapping[str, Any] | None = None
    """For a surface: what says where its values lie, such as its hemisphere. None is unknown."""
    kind: str = "array"
    header: Mapping[str, Any] | None = None
    """These two are for its `Layout`."""


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse an absurd size, before anything is decoded."""
    if not 0 < math.prod(shape) <= _MOST_VALUES:
        raise ValueError(
            f"{path} claims a size of {' x '.join(map(str, shape))}. An observation may have from "
            f"1 to {_MOST_VALUES:,} values."
        )


def upright(values: Host, orientation: int, down: int = 0, across: int = 1) -> Host:
    """Undo an orientation tag of TIFF or Exif. ``down`` and ``across`` are the image's axes."""
    if orientation in (5, 6, 7, 8):
        values = np.swapaxes(values, down, across)
    if orientation in (2, 3, 6, 7):
        values = np.flip(values, across)
    return np.flip(values, down) if orientation in (3, 4, 7, 8) else values


_KINDS = {
    ".nii": "NIfTI file",
    ".mgz": "MGH file",
    ".mgh": "MGH file",
    ".gii": "GIFTI file",
    ".hdr": ".hdr and .img pair",
    ".img": ".hdr and .img pair",
}
SUFFIXES = tuple(_KINDS)
_HEMISPHERE = re.compile(r"(?:^|[._-])(?:([lr])h[._]|hemi-([lr])[._]|([lr])\.)", re.IGNORECASE)

_TEMPLATES = {10 * 4**order + 2 for order in range(3, 8)}
"""The numbers of vertices of FreeSurfer's templates, which it may fold, as 1707 x 1 x 6."""

Maps = tuple[int, Callable[[int], Image]]
"""The number of a file's maps, and a function that reads one."""


def _hemisphere(path: Path) -> str | None:
    """Both hemispheres of a template have equally many vertices, so only the name may tell."""
    match = _HEMISPHERE.search(path.name)
    return match and {"l": "CortexLeft", "r": "CortexRight"}["".join(match.groups("")).lower()]


def _refuse_labels(path: Path) -> None:
    raise ValueError(
        f"{path} holds the numbers of regions, which are no measurements. It can be a mask."
    )


def _volumes(path: Path, scan: Any) -> Maps:
    shape = tuple(map(int, scan.shape))
    check_size(path, shape[:3])
    if math.prod(shape[4:]) > 1:
        raise ValueError(f"{path} has shape {shape}; scans must have three or four axes.")
    # FreeSurfer keeps a surface's values as a column of voxels, with the subject's own affine.
    on_surface = shape[1:3] == (1, 1) or (shape[1:2] == (1,) and math.prod(shape[:3]) in _TEMPLATES)
    is_mgh = type(scan).__name__ == "MGHImage"

    space = int(scan.header["sform_code"]) if hasattr(scan, "get_sform") else 0
    header = {"affine": scan.affine, "space": space, "on_surface": on_surface}
    if hasattr(scan, "get_sform"):
        header |= {"sform": scan.get_sform(), "qform": scan.header.get_qform(coded=True)}
        header["units"] = units_of(scan)
        header["has_odd_units"] = int(scan.header["xyzt_units"]) % 8 > 3
        header["is_nifti_2"] = type(scan).__name__.startswith("Nifti2")
    about: dict[str, Any] = {"kind": "mgh" if is_mgh else "nifti", "header": header}

    def read(number: int) -> Image:
        where = (..., number, *[0] * (len(shape) - 4)) if len(shape) > 3 else ...
        values = np.asarray(scan.dataobj[where])
        if on_surface:
            values = values.ravel() if is_mgh and shape[1:3] == (1, 1) else values
            return Image("", values, geometry={"hemisphere": _hemisphere(path)}, **about)
        return Image("", values, scan.affine, **about)

    return math.prod(shape[3:]), read


def _cifti(path: Path, scan: Any, as_mask: bool) -> Maps:
    maps, places = map(scan.header.get_axis, (0, -1 % len(scan.shape)))
    if type(maps).__name__ == "LabelAxis" and not as_mask:
        _refuse_labels(path)
    about: dict[str, Any] = {"kind": "cifti", "header": {"xml": scan.header.to_xml()}}
    if type(maps).__name__ in ("BrainModelAxis", "ParcelsAxis"):  # a connectome is one observation
        check_size(path, scan.shape)
        geometry = {"set of brain locations": places, "set of rows": maps}
        return 1, lambda _: Image("", np.asarray(scan.dataobj), geometry=geometry, **about)
    check_size(path, scan.shape[1:])
    geometry = {"set of brain locations": places}
    if type(places).__name__ == "BrainModelAxis" and places.surface_mask.all():
        # The medial wall is left out. A mesh of both hemispheres has one after the other.
        sizes = {name: places.nvertices[name] for name in dict.fromkeys(places.name)}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
        about["header"]["vertices"] = places.vertex + [starts[name] for name in places.name]
        about["header"]["n_vertices"] = sum(sizes.values())
    return scan.shape[0], lambda at: Image(
        "", np.asarray(scan.dataobj[at]), geometry=geometry, **about
    )


def _gifti(path: Path, scan: Any, as_mask: bool) -> Maps:
    if scan.get_arrays_from_intent("label") and not as_mask:
        _refuse_labels(path)
    triangles = scan.get_arrays_from_intent("triangle")
    nodes = scan.get_arrays_from_intent("node index")  # which vertices the values belong to
    arrays = [array for array in scan.darrays if array not in [*triangles, *nodes]]
    if not arrays:
        raise ValueError(f"{path} holds no values.")
    stated = (holder.meta.get("AnatomicalStructurePrimary") for holder in (scan, *arrays))
    mesh = (
        hashlib.sha256(triangles[0].data.astype(np.int64).tobytes()).digest() if triangles else None
    )
    geometry = {"hemisphere": next(filter(None, stated), _hemisphere(path)), "mesh": mesh}
    geometry["set of vertices"] = nodes[0].data.astype(np.int64).tobytes() if nodes else None
    header = {"hemisphere": geometry["hemisphere"], "vertices": nodes[0].data if nodes else None}
    return len(arrays), lambda at: Image(
        "", np.squeeze(arrays[at].data), geometry=geometry, kind="gifti", header=header
    )


def _surface_image(image: Any) -> Maps:
    """Take nilearn's SurfaceImage. Its hemispheres become one mesh, the left one first."""
    parts = sorted(image.data.parts)
    values = np.concatenate([image.data.parts[part] for part in parts])
    values = values.reshape(len(values), -1)
    meshes = [image.mesh.parts[part] for part in parts]
    starts = np.cumsum([0, *(len(mesh.coordinates) for mesh in meshes)])
    vertices = np.concatenate([mesh.coordinates for mesh in meshes])
    faces = np.concatenate([a.faces + start for a, start in zip(meshes, starts, strict=False)])
    header = {"hemisphere": None, "vertices": None, "mesh": (vertices, faces)}
    geometry = {"mesh": hashlib.sha256(faces.astype(np.int64).tobytes()).digest()}
    return values.shape[1], lambda at: Image(
        "", values[:, at], geometry=geometry, kind="gifti", header=header
    )


def path_of(image: Any, name: str) -> Path:
    """Return an image's file, or else the name that stands for it in messages."""
    return Path(getattr(image, "get_filename", str)() or name)


def maps_of(path: Path, scan: Any, as_mask: bool = False) -> Iterator[tuple[int, Image]]:
    """Yield each map of a nibabel image, with the number of all. ``path`` names the image."""
    if hasattr(scan, "mesh"):
        size, read = _surface_image(scan)
    elif hasattr(scan, "darrays"):
        size, read = _gifti(path, scan, as_mask)
    elif hasattr(scan, "nifti_header"):
        size, read = _cifti(path, scan, as_mask)
    else:
        size, read = _volumes(path, scan)
    if not size:
        raise ValueError(f"{path} holds no values.")
    for number in range(size):
        source = f"{path} (volume {number})" if size > 1 else str(path)
        yield size, read(number)._replace(source=source)


def read_maps(
    path: Path, max_unpacked: int | None, as_mask: bool = False
) -> Iterator[tuple[int, Image]]:
    """Yield each map of a file, with the number of all."""
    kind = _KINDS[suffix(path)]
    nibabel = import_extra("nibabel", "io", f"Reading a {kind}")
    with decoding(path, kind):
        if suffix(path) == ".gii":
            scan = nibabel.load(path)
        else:
            scan = nibabel.load(path, mmap=False, keep_file_open=True)
            if path.name.lower().endswith("gz"):
                check_size(path, tuple(map(int, scan.shape[:3])))
                unpacked = math.prod(map(int, scan.shape)) * scan.get_data_dtype().itemsize
                check_unpacked(path, unpacked, max_unpacked)
        yield from maps_of(path, scan, as_mask)
