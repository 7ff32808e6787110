"""Results that an earlier release pickled still open, and still compute what is on demand."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import gpuwedge as gw

# The pickle holds `results()`, each with its `to_dict()` and null distributions at that time.
VERSION_1 = Path(__file__).parent / "data" / "results-v1.pickle"


def results():
    node = np.arange(30)
    graph = gw.build_graph(np.column_stack([node**2 % 31, node**3 % 37]), k=2, rng=0)
    cycle = gw.Graph([(i, (i + 1) % 30) for i in node], 30)
    labels, options = node % 5 < 2, {"n_resamples": 19, "rng": 1, "kappa": 1.14, "backend": "numpy"}
    return {
        "plain": gw.edge_count_test(graph, labels, **options),
        "strata": gw.edge_count_test(graph, labels, strata=node % 4, **options),
        "regular": gw.edge_count_test(cycle, labels, **options),
        "sweep": gw.sweep_k(graph, labels, **options),
    }


def nearly(value):
    """Tails come from the system's and SciPy's functions, whose last digits may differ."""
    if isinstance(value, dict):
        return {key: nearly(part) for key, part in value.items()}
    return pytest.approx(value, rel=1e-9, abs=0) if isinstance(value, float) else value


def known_keys(found, stored):
    """Later releases may add entries."""
    if isinstance(stored, dict):
        return {key: known_keys(found[key], part) for key, part in stored.items()}
    return found


@pytest.mark.parametrize("case", ["plain", "strata", "regular", "sweep"])
def test_a_pickle_of_version_1_opens_whole(case):
    stored, plain, nulls = pickle.loads(VERSION_1.read_bytes())[case]
    assert stored == results()[case]
    for result in (stored, pickle.loads(pickle.dumps(stored))):
        assert known_keys(result.to_dict(), plain) == nearly(plain)
        assert f"{result.statistic:.4f}" in str(result)
        for name, null in nulls.items():
            assert result.tests[name].null_distribution.tolist() == null
