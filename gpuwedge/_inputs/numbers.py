"""Numbers as people write them: with decimal commas, thousands separators and true minus signs."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from gpuwedge._core.arrays import Host

MISSING = frozenset(["", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", ".", "-", "?"])

_WORDS = {"true": 1.0, "false": 0.0}
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_TIDY |= {0xFEE0 + ord(sign): sign for sign in "+,-.0123456789"}  # their full-width forms
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{2,3}})*[{other} ']\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def parse(cell: str, decimal: str) -> float | None:
    """Return a cell's number, NaN if it is missing, or None if it is text."""
    cell = cell.translate(_TIDY)
    if _FORMS[decimal].fullmatch(cell):
        return float(re.sub(f"[^{decimal}\\deE+-]", "", cell).replace(",", "."))
    word = cell.lower()
    if word.lstrip("+-") in ("inf", "infinity"):
        return float(word)
    return np.nan if word in MISSING else _WORDS.get(word)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any((value := parse(cell, mark)) is not None and value == value for mark in ".,")


def parse_all(cells: Sequence[str], decimal: str) -> tuple[Host, list[int]]:
    """Return the numbers, with NaN for all other cells, and the places of those that are text."""
    if decimal == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, np.float64), []
    values = [parse(cell, decimal) for cell in cells]
    return np.array(values, np.float64), [at for at, value in enumerate(values) if value is None]


def decimal_mark(path: Path, columns: Iterable[Sequence[str]], delimiter: str | None) -> str:
    """Return the mark that the cells prove, or refuse to guess."""
    columns = list(columns)
    if delimiter != ";" and not any("," in "".join(column) for column in columns):
        return "."
    proof: dict[str, str] = {}
    doubtful = None
    for column in columns:
        for cell in column:
            if "." in cell or "," in cell:
                fits = [
                    mark for mark, form in _FORMS.items() if form.fullmatch(cell.translate(_TIDY))
                ]
                if len(fits) == 1:
                    proof.setdefault(fits[0], cell)
                elif fits:
                    doubtful = cell
    if len(proof) == 2:
        raise ValueError(
            f"{path} mixes decimal marks, as in {proof['.']!r} and {proof[',']!r}. Use one of "
            "them, or leave a column that is no feature out with --drop."
        )
    if doubtful and not proof:
        raise ValueError(
            f"{path} is ambiguous: the mark in {doubtful!r} may be a decimal one, or may separate "
            "thousands. Name the decimal mark: --decimal . or --decimal ,"
        )
    return next(iter(proof), ".")
