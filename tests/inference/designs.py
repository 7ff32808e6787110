"""Small random designs, and what the tests of levels share."""

import warnings
from contextlib import contextmanager
from itertools import product

import numpy as np

KINDS = ["plain", "strata", "subjects", "both"]


def small_design(kind, n_groups, rng):
    """Return group numbers in order of first appearance, and keywords of strata and subjects."""
    units = {2: 9, 3: 8, 4: 8}[n_groups] + 2 * (kind in ("strata", "both"))
    groups, strata = np.arange(units) % n_groups, np.zeros(units, int)
    if kind in ("strata", "both"):
        strata[5:] = 1 + rng.integers(2, size=units - 5)
    rows = np.arange(units)
    if kind in ("subjects", "both"):
        rows = np.append(rows, rng.integers(units, size=6))
    design = {"strata": strata[rows] if strata.any() else None}
    return groups[rows], design | {"subjects": rows if len(rows) > units else None}


@contextmanager
def tiny_designs():
    """Silence the warnings that designs small enough to enumerate deserve."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The graph says|This design|strata has only|The subjects'"
        )
        yield


def assert_level(pvalues, exact=True):
    """Each column rejects 10% of the time, within four standard errors. Ties may lower that."""
    rates, error = np.mean(np.less_equal(pvalues, 0.1), axis=0), 0.3 / len(pvalues) ** 0.5
    assert np.all(rates <= 0.1 + 4 * error), rates
    assert np.all(rates >= (0.1 - 4 * error if exact else 0.01)), rates


def all_permutations(labels, design):
    """Yield the rows' labels under every permutation that the design allows."""
    rows = np.arange(len(labels))
    unit = rows if design["subjects"] is None else design["subjects"]
    leaders = np.unique(unit, return_index=True)[1]
    strata = 0 * leaders if design["strata"] is None else design["strata"][leaders]
    blocks = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
    for choice in product(*(_arrangements(labels[leaders[own]].tolist()) for own in blocks)):
        of_units = np.empty(len(leaders), int)
        of_units[np.concatenate(blocks)] = np.concatenate(choice)
        yield of_units[unit]


def _arrangements(labels):
    if not labels:
        return [()]
    rests = {a: labels[: labels.index(a)] + labels[labels.index(a) + 1 :] for a in set(labels)}
    return [(first, *more) for first, rest in rests.items() for more in _arrangements(rest)]


def assert_valid(pvalues):
    """Given the p-value of every permutation, check P(p <= level) <= level at every level."""
    ordered = np.sort(pvalues)
    shares = np.searchsorted(ordered, ordered, side="right") / len(ordered)
    assert np.all(shares <= ordered + 1e-12), (shares - ordered).max()
