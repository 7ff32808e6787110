"""Formats that gpuwedge does not read, and how to export each to one that it does."""

from pathlib import Path

from gpuwedge.io._dataset import suffix

_AS_NIFTI = "Convert it to NIfTI with {}."
_WAYS_OUT = {
    (".biom",): (
        "a BIOM table",
        "Export it with 'biom convert -i FILE -o table.tsv --to-tsv', and add --transpose.",
    ),
    (".qza", ".qzv"): (
        "a QIIME 2 archive",
        "Unpack it with 'qiime tools export --input-path FILE --output-path FOLDER'.",
    ),
    (".zarr",): (
        "a Zarr store",
        "In Python, pass anndata.read_zarr(path) or dask.array.from_zarr(path), or save it as "
        ".h5ad or .npy.",
    ),
    (".brik", ".head"): ("an AFNI dataset", _AS_NIFTI.format("3dAFNItoNIFTI")),
    (".mnc",): ("a MINC volume", _AS_NIFTI.format("mnc2nii")),
    (".dcm", ".dicom"): ("a DICOM file", _AS_NIFTI.format("dcm2niix")),
    (".nrrd", ".mha", ".mhd"): ("an ITK volume", _AS_NIFTI.format("SimpleITK's WriteImage")),
    (".loom",): ("a Loom file", "Open it with anndata.io.read_loom, and save it as .h5ad."),
    (".rds", ".rdata", ".rda"): ("a file of R", "Export the table from R with write.csv."),
    (".mat",): ("a MATLAB file", "Open it with scipy.io.loadmat, and save the array as .npy."),
    (".nc",): ("a netCDF file", "In Python, pass xarray.open_dataarray(path), or save it as .npy."),
    (".xls", ".ods"): ("an older or open spreadsheet", "Save it as .xlsx or .csv."),
    (".sav", ".dta", ".sas7bdat"): ("a file of SPSS, Stata or SAS", "Export it as .csv."),
}


def refuse_unread(source: Path | list[Path]) -> None:
    """Raise for a file of such a format, or a folder or a list that holds only such files."""
    files = source if isinstance(source, list) else [source]
    if isinstance(source, Path) and source.is_dir() and suffix(source) != ".zarr":
        files = [file for file in source.iterdir() if file.is_file() and file.name[0] != "."]
    for suffixes, (kind, way) in _WAYS_OUT.items():
        if files and all(suffix(file) in suffixes for file in files):
            raise ValueError(f"{files[0]} is {kind}, which gpuwedge does not read. {way}")
