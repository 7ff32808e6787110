"""From the columns that users give a role, to a design. Python and the command line share this.

A *role* is "labels", "outcome", "strata", "subjects", "by" or a covariate. `resolve_columns` joins
each role's values to the rows, and decides once whether they are numbers or categories.
`resolve_design` then makes the design of those typed columns.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from decimal import Decimal
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any, cast

import numpy as np

from gpuwedge._core.arrays import Host, to_host
from gpuwedge._core.messages import DesignWarning, InputWarning, listing, warn
from gpuwedge._inputs.columns import COVARIATE, role_word
from gpuwedge._inputs.containers import is_container
from gpuwedge._inputs.crossing import crossed, split_strata
from gpuwedge._inputs.design import Design, as_design, design_without_groups
from gpuwedge._inputs.formula import Formula
from gpuwedge._inputs.frames import Frame, as_frame, refuse_repeats
from gpuwedge._inputs.labels import (
    Cells,
    Factor,
    Samples,
    as_factor,
    column_name,
    missing_rows,
    names_in,
)
from gpuwedge._inputs.mixed import dates_in
from gpuwedge._inputs.names import Names, is_id_title
from gpuwedge._inputs.numbers import decimal_mark, is_number, parse, parse_all

_MOST_PLAIN_GROUPS = 10  # more different numbers than these may be a score
_CODES_FOR_MISSING = -9999, -999, -99, -9, -1, 99, 999, 9999
_SECONDS_A_DAY = 86_400
_NUMBERS = float, Real, Decimal  # a float is a Real, but is far quicker to tell


def covariate_roles(covariates: Any) -> dict[str, Any]:
    """Return each covariate by its role, in a form that labels may have."""
    roles: dict[str, Any] = {}
    for name, values in _named_covariates(covariates):
        roles[unused_role(COVARIATE + str(name), roles)] = values
    return roles


def unused_role(role: str, taken: Collection[str]) -> str:
    """Number a role whose name another column has already."""
    numbered = (f"{role} ({number})" for number in range(2, len(taken) + 3))
    return next(name for name in chain([role], numbered) if name not in taken)


def _named_covariates(covariates: Any) -> list[tuple[Any, Any]]:
    """Take the covariates apart. Those without a name are numbered from 1."""
    if covariates is None:
        return []
    if isinstance(covariates, str):
        return [(covariates, covariates)]
    if isinstance(covariates, Mapping):
        by_name = all(np.ndim(a) or isinstance(a, Mapping) for a in covariates.values())
        return list(covariates.items()) if by_name else [(1, covariates)]
    if (frame := as_frame(covariates)) is not None:
        return table_columns(frame)
    if isinstance(covariates, list | tuple):
        if all(isinstance(a, str) for a in covariates) and len(set(covariates)) == len(covariates):
            return [(name, name) for name in covariates]
        are_columns = all(getattr(a, "shape", ()) or isinstance(a, Cells) for a in covariates)
        if are_columns and len(covariates) < len(covariates[0]):
            return [(column_name(a) or at, a) for at, a in enumerate(covariates, 1)]
    if np.ndim(covariates) == 2:
        is_list = isinstance(covariates, list | tuple)
        return list(
            enumerate((np.array(covariates, object) if is_list else to_host(covariates)).T, 1)
        )
    return [(column_name(covariates) or 1, covariates)]


def formula_roles(
    formula: Formula, table: Any, data: Any, blocks: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a formula's variables as covariates, beside the strata and subjects in ``blocks``.

    A name is looked up in the table. Otherwise it stays a name, of a column of the data.
    """
    variables = formula.variables
    blocks = split_strata(blocks)
    block_names = [given for given in blocks.values() if isinstance(given, str)]
    columns = columns_by_name(table, [*variables, *block_names])
    unknown = [name for name in variables if name not in columns]
    if unknown and not is_container(data) and as_frame(data) is None:
        raise ValueError(
            f"The formula names {listing(unknown)}, but the table has "
            f"{listing(columns, 20) or 'no columns'}. A name with spaces or signs needs "
            "backticks, as in `my age`."
        )
    roles = {}
    for role, given in blocks.items():
        roles[role] = columns.get(given, given) if isinstance(given, str) else given
    for name in variables:
        roles[COVARIATE + name] = columns.get(name, name)
    return roles


def columns_by_name(table: Any, wanted: Collection[str]) -> dict[str, Any]:
    """Return the columns of a data frame or a dict, in a form that labels may have."""
    if table is None or isinstance(table, Mapping):
        return {str(name): values for name, values in (table or {}).items()}
    if (frame := as_frame(table)) is None:
        raise TypeError(f"table must be a data frame or a dict of columns; got {table!r:.60}.")
    refuse_repeats("table", frame.titles)
    return {str(name): column for name, column in table_columns(frame, wanted)}


def table_columns(frame: Frame, wanted: Collection[str] = ()) -> list[tuple[Any, Frame]]:
    """Return each column of values in a table, beside the columns that name its rows.

    A heading such as "SITE_ID" does not make a column one of names. It must tell the rows apart.
    """
    ids = [at for at, title in enumerate(frame.titles) if is_id_title(str(title))]
    names = {at: Names.of(frame.columns[at]) for at in ids}
    keys = [at for at in ids if names[at].is_unique and not names[at].has_fractions]
    if not keys and len(ids) > 1:  # such as a subject and a session
        together = set(zip(*(names[at].text for at in ids), strict=True))
        keys = ids if len(together) == len(frame.columns[0]) else []
    others = [at for at, title in enumerate(frame.titles) if at not in keys or title in wanted]
    if not others:
        keys, others = [], keys
    return [(frame.titles[at], frame.at([*keys, at])) for at in others]


def names_listed(names: Any) -> list[Any]:
    """Return the names of columns in an argument that takes none, one or several."""
    if names is None:
        return []
    return [names] if isinstance(names, str | int) else list(names)


def resolve_columns(
    given: Mapping[str, Any],
    size: int,
    rows: list[Names],
    categorical: Any = None,
    labels_are: str = "labels",
) -> dict[str, Factor]:
    """Give each row its values, the labels first. ``labels_are``: the caller's word for those."""
    return type_columns(join_columns(given, size, rows, labels_are), categorical)


def _joined(
    name: str, values: Any, size: int, rows: list[Names], partly: bool, block: Any
) -> Factor:
    """Join values by the rows' names. A sheet with a row for each ``block`` is joined by that."""
    listed = [set(names.text) for names in names_in(values) if len(names) != size]
    if isinstance(block, Factor) and listed:
        of_blocks = Names.of([block.values[code] for code in block.codes], block.name)
        if any(set(of_blocks.text) <= names for names in listed):
            rows = [of_blocks, *rows]
    return as_factor(name, values, size, rows, partly)


def join_columns(
    given: Mapping[str, Any],
    size: int,
    rows: list[Names],
    labels_are: str = "labels",
    may_lack: bool = False,
) -> dict[str, Factor]:
    """Do the first half of `resolve_columns`. ``may_lack``: some rows may have no value."""
    given = split_strata(given)
    block = given.get("subjects") if given.get("subjects") is not None else given.get("strata")
    roles = sorted((a for a in given if a == "labels" or given[a] is not None), key="labels".__ne__)
    columns = {}
    for role in roles:
        word = role_word(role, column_name(given[role]), labels_are)
        columns[role] = _joined(word, given[role], size, rows, may_lack, block)
        is_lacking = missing_rows(columns[role])
        if is_lacking.any() and not may_lack:
            raise ValueError(
                f"{word} has a missing value at position {is_lacking.argmax()}. Fill it in, or "
                "drop that observation, as missing='drop' does in compare, associate and anova."
            )
    return columns


def type_columns(joined: Mapping[str, Factor], categorical: Any = None) -> dict[str, Factor]:
    """Do the second half: decide which columns hold numbers."""
    columns = crossed(joined)
    declared = names_listed(categorical)
    covariates = [role.removeprefix(COVARIATE) for role in columns if role.startswith(COVARIATE)]
    if unknown := [name for name in declared if str(name) not in covariates]:
        raise ValueError(
            f"categorical names {listing(unknown)}, but the covariates are "
            f"{listing(covariates) or 'none'}."
        )
    for name in covariates:
        column = columns[COVARIATE + name]
        is_declared = column.categorical or name in map(str, declared)
        typed = column._replace(categorical=True) if is_declared else typed_column(name, column)
        if column.categorical and dates_in(name, column.values) is not None:
            # AnnData declares all text that repeats, so this may not be meant.
            note = f"Took the dates of the covariate {name!r} as categories, as they are declared."
            typed = typed._replace(notes=(*typed.notes, note))
        columns[COVARIATE + name] = typed
    if (outcome := columns.get("outcome")) is not None:
        columns["outcome"] = _as_outcome(outcome)
    return columns


def _as_outcome(column: Factor) -> Factor:
    name = column.name or "outcome"
    if column.order is not None and not all(isinstance(value, Real) for value in column.values):
        note = f"Numbered the outcome {name!r} from 0 in its order: {listing(column.order, 20)}."
        ranks = [column.order.index(value) for value in column.values]
        column = column._replace(values=ranks, notes=(*column.notes, note))
    typed = typed_column(name, column._replace(categorical=False), "outcome")
    if typed.categorical:
        raise ValueError(
            f"The outcome {name!r} holds text, such as {listing(column.values, 3)}. It must be "
            "numbers. For categories, use compare."
        )
    return typed


def check_outcome(columns: Mapping[str, Factor]) -> None:
    """Refuse an outcome that cannot be permuted."""
    outcome = columns["outcome"]
    name = outcome.name or "outcome"
    if not np.ptp(outcome.values):
        raise ValueError(f"The outcome {name!r} is constant, so nothing can depend on it.")
    subjects = columns.get("subjects")
    if subjects is None:
        return
    if len(np.unique(subjects.codes * len(outcome.values) + outcome.codes)) > len(subjects.values):
        raise ValueError(
            f"The outcome {name!r} varies within a subject. subjects= is for one value each. To "
            "test within subjects, pass them as strata= instead."
        )


def typed_column(name: str, column: Factor, role: str = "covariate") -> Factor:
    """Decide whether an undeclared column holds numbers, which dates become, or categories.

    Where that is a guess which could change the answer, a note says how it was taken.
    """
    what, values = f"{role} {name!r}", column.values
    numeric = [isinstance(a, _NUMBERS) or (isinstance(a, str) and is_number(a)) for a in values]
    if not all(numeric) and (seconds := dates_in(f"The {what}", values)) is not None:
        days = column._replace(values=(seconds / _SECONDS_A_DAY).tolist())
        note = f"Took the dates of the {what} as their numbers of days."
        return _noted(days, note, name) if role == "covariate" else days._replace(notes=(note,))
    if not all(numeric):
        if 2 * sum(numeric) > len(values):
            words = listing((a for a, number in zip(values, numeric, strict=True) if not number), 3)
            raise ValueError(
                f"The {what} has numbers, and also {words}. Make those numbers, or leave their "
                "rows out."
                + f" If all are categories, use {_declaring(name)}."
                * (role == "covariate")
            )
        return column._replace(categorical=True)
    if any(isinstance(value, str) for value in values):
        if not column.written:
            note = f"Took the {what} as categories, since its numbers are given as text."
            return column._replace(categorical=True, notes=(*column.notes, note))
        mark = column.decimal or decimal_mark(Path(what), [values], None)
        values = parse_all(values, mark)[0].tolist()
    numbers = np.array(values, np.float64)
    if not np.isfinite(numbers).all():
        raise ValueError(f"The {what} has a value that is not finite.")
    _check_for_missing_code(what, numbers)
    column = column._replace(values=numbers.tolist(), written=False)
    if 2 < len(numbers) <= len(column.codes) / 2 and (numbers == np.round(numbers)).all():
        note = f"Took the {what} as a measurement, from {numbers.min():g} to {numbers.max():g}."
        return _noted(column, note, name) if role == "covariate" else column
    return column


def _declaring(name: str) -> str:
    return f"categorical=[{name!r}] (--categorical)"


def _noted(column: Factor, note: str, name: str) -> Factor:
    note = f"{note} If its values stand for categories, use {_declaring(name)}."
    return column._replace(notes=(*column.notes, note))


def _check_for_missing_code(what: str, numbers: Host) -> None:
    """Warn of a value such as 999 or -9 that lies far outside all others."""
    for code in np.intersect1d(numbers, _CODES_FOR_MISSING):
        others = numbers[numbers != code]
        if len(others) < 3:
            return
        low, high = others.min(), others.max()
        is_far = max(low - code, code - high) > high - low
        if is_far or (code < -1 and low >= 0) or (code == -1 and low > 1):
            warn(
                f"The {what} has the value {code:g}, and all others lie from {low:g} to {high:g}. "
                "It was taken as a number. If it stands for a missing one, leave those rows out.",
                InputWarning,
            )


def _as_measurement(value: Any) -> float | None:
    """Return the number in a label, which may be written as "23,5", "89+" or "<5"."""
    if isinstance(value, str):
        return parse(value.strip("<>≤≥=+ ").replace(",", "."), ".")
    return float(value) if isinstance(value, Real | Decimal) else None


def refuse_measurements(labels: Factor) -> None:
    """Raise if the labels are numbers such as ages, and no groups."""
    rows = len(labels.codes)
    values = list(map(_as_measurement, labels.values))
    is_text = not labels.written and any(isinstance(value, str) for value in labels.values)
    if labels.categorical or is_text or None in values:
        return
    numbers = sorted(cast(set[float], set(values)))
    size = len(numbers)
    counting = numbers in (list(range(size)), list(range(1, size + 1)))
    if size > (max(7, rows // 3) if counting else max(7, min(rows // 3, 20))):
        raise ValueError(
            f"groups has {size:,} different numbers, from {numbers[0]:g} to "
            f"{numbers[-1]:g}. They look like a measurement, such as ages, and not like "
            "groups. Test them with associate, or pass them as covariates. If they are groups, "
            "give them as text, or list them with --only."
        )


def as_groups(labels: Factor, what: str) -> Samples:
    """Split observations into two or more samples, in the order in which their labels appear."""
    if not 2 <= len(labels.values) < 2**16:
        raise ValueError(
            f"{what} must hold from 2 to 65,535 distinct values; found {len(labels.values):,}: "
            f"{listing(labels.values)}."
        )
    return Samples(labels.codes.astype(np.uint16), tuple(labels.values), labels.matched)


def as_samples(labels: Factor) -> Samples:
    """Split observations into two samples. Sample 1 is the value that appears first."""
    if len(labels.values) != 2:
        raise ValueError(
            f"labels must hold exactly two distinct values; found {len(labels.values)}: "
            f"{listing(labels.values)}.{' For more, use k_sample_test.' * (len(labels.values) > 2)}"
        )
    return Samples(labels.codes.astype(np.uint8), tuple(labels.values), labels.matched)


def check_scores(labels: Factor) -> Factor:
    """Warn if the groups are many different numbers, whose order the test will ignore."""
    values = labels.values
    are_numbers = None not in map(_as_measurement, values)
    are_named = not labels.written and all(isinstance(a, str) and is_number(a) for a in values)
    are_named &= not any("," in str(value) for value in values)  # that is how users ask for groups
    if labels.categorical or not are_numbers or are_named or len(values) <= _MOST_PLAIN_GROUPS:
        return labels
    note = (
        f"Took the {len(values):,} different numbers as groups, in no order. They look like a "
        "measurement. For a score or a dose, associate (gpuwedge associate) has more power."
    )
    warn(note, InputWarning)
    return labels._replace(categorical=True, notes=(*labels.notes, note))


def _check_matching(name: str, column: Factor, labels: Factor) -> None:
    """Warn of a covariate that numbers pairs: each of its values has one row of every group."""
    n_values, n_groups = len(column.values), len(labels.values)
    cells = np.unique(column.codes * n_groups + labels.codes)
    if n_values > 5 and len(cells) == n_values * n_groups == len(column.codes):
        warn(
            f"Each value of the covariate {name!r} has one row of every group, as a subject or a "
            f"matched set would. If so, pass it as strata (--strata), which has far more power.",
            DesignWarning,
        )


def _check_nesting(name: str, column: Factor, labels: Factor) -> None:
    """Warn of a covariate that numbers subjects: each value has several rows, all in one group."""
    sizes = np.bincount(column.codes)
    n_cells = len(np.unique(column.codes * len(labels.values) + labels.codes))
    if not column.categorical and len(labels.values) < len(sizes) == n_cells and sizes.min() > 1:
        warn(
            f"Each value of the covariate {name!r} has several rows, all in one group, as the "
            "number of a subject would. If it is one, pass it as subjects= (--subjects) instead.",
            DesignWarning,
        )


def resolve_design(columns: Mapping[str, Factor], many: bool, labels_are: str = "labels") -> Design:
    """Return the design of some typed columns. ``many`` allows more than two groups."""
    labels = columns["labels"]
    samples = as_groups(labels, labels_are) if many else as_samples(labels)
    design = as_design(samples, columns.get("strata"), columns.get("subjects"))
    if "strata" not in columns and labels.matched:
        for name, column in covariates_of(columns).items():
            _check_matching(name, column, labels)
    if "subjects" not in columns and labels.matched:
        for name, column in covariates_of(columns).items():
            _check_nesting(name, column, labels)
    return _with_joins(design, columns)


def resolve_blocks(columns: Mapping[str, Factor], n_rows: int) -> Design:
    """Return the design of typed columns that hold no labels."""
    design = design_without_groups(n_rows, columns.get("strata"), columns.get("subjects"))
    return _with_joins(design, columns)


def _with_joins(design: Design, columns: Mapping[str, Factor]) -> Design:
    """Record how each column found its rows, and what was assumed in that."""
    matched = {role: column.matched for role, column in columns.items() if column.matched}
    notes = tuple(dict.fromkeys(note for column in columns.values() for note in column.notes))
    return replace(design, matched=matched, notes=notes)


def covariates_of(columns: Mapping[str, Factor]) -> dict[str, Factor]:
    """Return the covariates by their names."""
    return {a.removeprefix(COVARIATE): b for a, b in columns.items() if a.startswith(COVARIATE)}


def too_small(columns: Mapping[str, Factor]) -> Host:
    """Tell which groups have only one row, or only one subject."""
    codes = columns["labels"].codes
    if "subjects" in columns:
        subjects = columns["subjects"].codes
        codes = codes[np.unique(codes * (subjects.max() + 1) + subjects, return_index=True)[1]]
    return np.bincount(codes) < 2
