"""Maps as images of nibabel, which overlay the scans that they came from."""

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
        cifti = nibabel.cifti2
        parser = cifti.parse_cifti2.Cifti2Parser()
        parser.parse(string=header["xml"])
        axes = [parser.header.get_axis(at) for at in (0, 1)]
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
    kind = nibabel.Nifti1Image if max(values.shape) < 2**15 else nibabel.Nifti2Image
    image = kind(values, header["affine"])
    image.header.set_xyzt_units("mm")
    image.set_sform(header["affine"], header["space"] or "aligned")
    return image


_CIFTI_INTENTS = {
    ".dscalar.nii": "ConnDenseScalar",
    ".pscalar.nii": "ConnParcelScalr",
    ".dconn.nii": "ConnDense",
    ".pconn.nii": "ConnParcels",
}


def file_suffix(layout: Layout) -> str:
    """Return the extension of a map's file."""
    if layout.kind == "cifti":
        assert layout.header is not None
        parcels = b"CIFTI_INDEX_TYPE_PARCELS" in layout.header["xml"]
        return f".{'p' if parcels else 'd'}{'scalar' if len(layout.shape) == 1 else 'conn'}.nii"
    return {"array": ".npy", "nifti": ".nii.gz", "mgh": ".mgz", "gifti": ".func.gii"}[layout.kind]
