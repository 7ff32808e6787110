"""Small random designs, and what the tests of levels share."""

import warnings
from contextlib import contextmanager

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
