"""A benchmark reports no time for a wrong answer."""

import numpy as np
import pytest

import gpuwedge as gw
from bench.common import gaussian, mst, permuting, random_graph, seconds


def test_a_graph_of_the_wrong_rows_is_not_timed():
    data = gaussian(200, 5)
    job = mst(data)
    with pytest.raises(AssertionError, match="answer is wrong"):
        job.check(gw.build_graph(np.roll(data, 1, axis=0)))
    assert seconds(job) > 0


def test_other_permutations_are_not_timed():
    graph, labels = random_graph(100, 30)
    job = permuting(graph, labels, 999)
    with pytest.raises(AssertionError, match="answer is wrong"):
        job.check(gw.edge_count_test(graph, labels, n_resamples=999, rng=1))
    assert seconds(job) > 0


def test_a_job_without_a_check_is_refused():
    with pytest.raises(TypeError, match="not checked"):
        seconds(lambda: gw.build_graph(range(9)))
