"""A limit on what a compressed file may unpack to. A few megabytes can hold many gigabytes."""

import gzip
import zipfile
from pathlib import Path

from gpuwedge._core.run import format_bytes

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
