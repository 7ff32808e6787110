"""Files that are refused unread: those that would unpack too far, and foreign formats."""

import gzip
import zipfile
from pathlib import Path

from gpuwedge._core.run import format_bytes
from gpuwedge.io._dataset import suffix

_LEAST_LIMIT = 2 * 10**9
_USUAL_RATIO = 20  # real tables shrink 3 to 10 times
_BEST_GZIP_RATIO = 1032
_PIECE = 2**22


def _limit(path: Path, given: int | None) -> int:
    return given or max(_LEAST_LIMIT, _USUAL_RATIO * path.stat().st_size)


def check_unpacked(path: Path, size: int, given: int | None) -> None:
    """Refuse a file that unpacks to ``size`` bytes, if that is past the limit."""
    if size > (limit := _limit(path, given)):
        raise ValueError(
            f"{path} unpacks to more than the limit of {format_bytes(limit)}. If it really is that "
            "large, raise the limit with --max-unpacked (max_unpacked=), such as 20GB."
        )


def check_zip(path: Path, given: int | None) -> None:
    """Check an archive by its directory. Python never unpacks more than that states."""
    with zipfile.ZipFile(path) as archive:
        check_unpacked(path, sum(member.file_size for member in archive.infolist()), given)


def is_gzip(path: Path) -> bool:
    """Tell by its first bytes whether a file is compressed, whatever its name."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def check_gzip(path: Path, given: int | None) -> None:
    """Check a gzip file by unpacking it a piece at a time, and keeping nothing."""
    if _BEST_GZIP_RATIO * path.stat().st_size > _limit(path, given):
        size = 0
        with gzip.open(path) as file:
            while piece := file.read(_PIECE):
                size += len(piece)
                check_unpacked(path, size, given)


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


def _is_of_fsl(path: Path) -> bool:
    with path.open("rb") as file:
        return b"/NumWaves" in file.read(4096)


def refuse_unread(source: Path | list[Path]) -> None:
    """Raise for a file of such a format, or a folder or a list that holds only such files."""
    files = source if isinstance(source, list) else [source]
    if isinstance(source, Path) and source.is_dir() and suffix(source) != ".zarr":
        files = [file for file in source.iterdir() if file.is_file() and file.name[0] != "."]
    if len(files) == 1 and suffix(files[0]) in (".mat", ".con") and _is_of_fsl(files[0]):
        raise ValueError(
            f"{files[0]} is a design file of FSL, which gpuwedge does not read. Give a table with "
            "a row for each scan as --labels, and name its columns with --group, --outcome or "
            "--covariates. FSL's Vest2Text writes such a table, without its headings."
        )
    for suffixes, (kind, way) in _WAYS_OUT.items():
        if files and all(suffix(file) in suffixes for file in files):
            raise ValueError(f"{files[0]} is {kind}, which gpuwedge does not read. {way}")
