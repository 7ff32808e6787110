"""A benchmark's answer is checked against the plain NumPy path before its time counts.

That path would take hours on the largest jobs. So a graph is checked on some of its rows, and a
test on its first permutations, or else on its first few thousand rows.
"""

import warnings

import numpy as np
from scipy import sparse

import gpuwedge as gw

PLAIN = {"backend": "numpy", "client": None, "progress": False}
FIRST_ROWS, FIRST_PERMUTATIONS = 3600, 512


class Checked:
    """A job, and the function that raises if its answer is wrong."""

    def __init__(self, run, check):
        self._run, self._check = run, check

    def __call__(self):
        return self._run()

    def check(self, answer):
        """Check the first answer in full. Later ones may not differ from it."""
        summary = _summary(answer)
        if self._check is not None:
            with warnings.catch_warnings(action="ignore"):
                self._check(answer)
            self._check, self._first = None, summary
        require(summary == self._first, "it changes from run to run")


def _summary(answer):
    if isinstance(answer, gw.Graph):
        return float(answer.lengths.sum()), int(answer.edges[:, 1].sum())
    if isinstance(answer, gw.Terms):
        return list(map(_summary, answer.values()))
    if isinstance(answer, gw.ScreenResult | gw.TailEstimate):
        return answer.to_dict()
    return answer.statistic, answer.pvalue


def require(holds, fault):
    if not holds:
        raise AssertionError(f"A benchmark's answer is wrong: {fault}.")


def check_graph(graph, data):
    """Some rows' edges have their true lengths, and in an exact graph lead to their nearest."""
    data = data.get() if hasattr(data, "get") else data
    n, work = graph.n_nodes, data.nnz if sparse.issparse(data) else data.size
    rows = np.random.default_rng(0).choice(n, int(np.clip(2**27 // work, 1, min(n, 24))), False)
    options = {"metric": graph.metric, "working_memory": "64MB", "progress": False}
    plain = PLAIN if not sparse.issparse(data) else {}  # which would write out all zeros
    distances = gw.pairwise_distances(data[rows], data, **options | plain)
    for row, to_all in zip(rows, distances, strict=True):
        at_row = (graph.edges == row).any(axis=1)
        others, lengths = graph.edges[at_row].sum(axis=1) - row, graph.lengths[at_row]
        require(np.allclose(lengths, to_all[others], rtol=1e-9), f"the edges of row {row}")
        if graph.kind != "mdp" and not graph.approximate:
            nearest = np.delete(to_all, row).min()
            require(np.isclose(lengths.min(), nearest, rtol=1e-9), f"the nearest to row {row}")


def check_permutations(result, plain):
    """``plain`` is the same test, with fewer resamples."""
    require(result.statistic == plain.statistic, "the statistic")
    for name, test in plain.tests.items():
        first = result.tests[name].null_distribution[: plain.n_resamples]
        require(np.array_equal(first, test.null_distribution[: len(first)]), f"the {name} null")


def check_on_first_rows(test, n, backend):
    """``test`` takes some rows' numbers and options."""
    rows, options = np.arange(min(n, FIRST_ROWS)), {"n_resamples": FIRST_PERMUTATIONS}
    tuned = {} if backend == "dask" else {"backend": backend}
    require(test(rows, **options | tuned) == test(rows, **options | PLAIN), "on the first rows")
