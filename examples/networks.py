"""Weekdays against weekends on SIMULATED daily call networks.

It follows the phone-call analysis of Chen, Chen and Su in its sizes and its two distances. The
calls are made up, so the figures are not the paper's.
"""

import numpy as np
from scipy import sparse

import gpuwedge as gw

PEOPLE, WEEKDAYS, WEEKEND_DAYS = 106, 214, 85

rng = np.random.default_rng(0)
acquainted = rng.random((PEOPLE, PEOPLE)) < 0.04
np.fill_diagonal(acquainted, False)
usual = acquainted * rng.gamma(0.5, 0.2, (PEOPLE, PEOPLE))  # the chance that i calls j on a day
at_weekends = usual * rng.lognormal(0, 0.15, usual.shape)  # some pairs call more, others less


def days(chances, count):
    """Return one directed network a day. Some days are much busier than others."""
    activity = rng.lognormal(0, 0.4, count)
    return [sparse.csr_array(rng.random(chances.shape) < busy * chances) for busy in activity]


networks = days(usual, WEEKDAYS) + days(at_weekends, WEEKEND_DAYS)
labels = ["weekday"] * WEEKDAYS + ["weekend"] * WEEKEND_DAYS

print("Simulated call networks")
for metric in ("sqeuclidean", "normalized_frobenius"):
    graph = gw.build_graph(networks, k=15, metric=metric, rng=1)
    print(f"\n{gw.sweep_k(graph, labels, rng=1)}")
    print(f"\nLargest degree of the 9-MST: {graph.up_to(9).diagnostics().max_degree}")
