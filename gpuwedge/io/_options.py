"""What a user may say about a file that does not say it itself."""

from collections.abc import Sequence
from dataclasses import dataclass

from gpuwedge._inputs.names import Names
from gpuwedge._inputs.options import check_flag, check_size


@dataclass
class Options:
    """The keywords of `read`."""

    drop: Sequence[str] = ()
    keep: Sequence[str] = ()
    id: str | Sequence[str] | None = None
    drop_incomplete: bool = False
    drop_unlabelled: bool = False
    keep_na: bool = False
    key: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    max_unpacked: int | None = None
    transpose: bool = False
    mixed: bool = False
    _listed: Sequence[Sequence[Names]] = ()
    """The columns of the label files, by which a table's column of IDs can be recognised."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character; got {self.delimiter!r}.")
        if self.max_unpacked is not None:
            self.max_unpacked = check_size("max_unpacked", self.max_unpacked)
        if check_flag("transpose", self.transpose) & check_flag("mixed", self.mixed):
            raise ValueError(
                "A table of mixed columns cannot be transposed. Save it the other way."
            )
        self.drop = [self.drop] if isinstance(self.drop, str) else self.drop
        self.keep = [self.keep] if isinstance(self.keep, str) else self.keep

    @property
    def ids(self) -> list[str]:
        """The columns that the user has named as the key."""
        return [self.id] if isinstance(self.id, str) else list(self.id or ())

    @property
    def columns(self) -> list[str]:
        """The columns that the user has named."""
        return [*self.keep, *self.drop, *self.ids]
