"""Maps as images of nibabel, which overlay the scans that they came from."""

import warnings
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host
from gpuwedge._core.messages import import_extra
from gpuwedge._inputs.layout import Layout


def as_image(values: Host, layout: Layout, title: str) -> Any:
    """Give values in the shape of one observation its geometry. A plain array has none."""
    if layout.header is None:
        return values
    nibabel, header = import_extra("nibabel", "io", "Writing a map of scans"), layout.header
    values = values.astype(np.float32)
    if layout.kind == "cifti":
        cifti, axes = nibabel.cifti2, _cifti_axes(layout)
        if values.ndim == 1:
            values, axes[0] = values[None], cifti.ScalarAxis([title])
        image = cifti.Cifti2Image(values, axes)
        image.nifti_header.set_intent(_CIFTI_INTENTS[file_suffix(layout)])
        return image
    if layout.kind == "gifti":
        gifti, arrays = nibabel.gifti, []
        if header["vertices"] is not None:
            arrays.append(gifti.GiftiDataArray(header["vertices"], "NIFTI_INTENT_NODE_INDEX"))
        arrays.append(gifti.GiftiDataArray(values, meta={"Name": title}))
        stated = (
            {"AnatomicalStructurePrimary": header["hemisphere"]} if header["hemisphere"] else {}
        )
        return gifti.GiftiImage(darrays=arrays, meta=gifti.GiftiMetaData(stated))
    if layout.kind == "mgh":
        return nibabel.MGHImage(
            values.reshape(*values.shape, *[1] * (3 - values.ndim)), header["affine"]
        )
    is_long = header.get("is_nifti_2", max(values.shape) >= 2**15)
    with warnings.catch_warnings(action="ignore"):  # of FreeSurfer's way to store a surface
        image = (nibabel.Nifti2Image if is_long else nibabel.Nifti1Image)(values, header["affine"])
    image.header.set_xyzt_units(header.get("units", "mm"))
    qform, code = header.get("qform", (None, 0))
    if code:
        image.set_qform(qform, int(code))
    # Only a format without these codes, as Analyze is, gets one that it did not have.
    space = header["space"] if "sform" in header else "aligned"
    image.set_sform(header["sform"] if code else header["affine"], space)
    return image


_CIFTI_INTENTS = {
    ".dconn.nii": 3001,
    ".pconn.nii": 3003,
    ".dscalar.nii": 3006,
    ".pscalar.nii": 3008,
    ".pdconn.nii": 3009,
    ".dpconn.nii": 3010,
}


def _cifti_axes(layout: Layout) -> list[Any]:
    assert layout.header is not None
    parser = import_extra(
        "nibabel", "io", "Writing a map of scans"
    ).cifti2.parse_cifti2.Cifti2Parser()
    parser.parse(string=layout.header["xml"])
    return [parser.header.get_axis(at) for at in (0, 1)]


def file_suffix(layout: Layout) -> str:
    """Return the extension of a map's file."""
    if layout.kind == "cifti":
        rows, columns = (
            "p" if type(a).__name__ == "ParcelsAxis" else "d" for a in _cifti_axes(layout)
        )
        if len(layout.shape) == 1:
            return f".{columns}scalar.nii"
        return f".{columns}{rows * (rows != columns)}conn.nii"
    return {"array": ".npy", "nifti": ".nii.gz", "mgh": ".mgz", "gifti": ".func.gii"}[layout.kind]
