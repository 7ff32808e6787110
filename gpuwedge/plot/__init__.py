"""Pictures of results. They need matplotlib, which the extra ``plot`` installs.

`report` returns a Figure with all the plots that suit a result. Each of the others draws on ``ax``,
or on a new figure, and returns the Axes.
"""

from gpuwedge.plot._comparison import features, observations, pairs, parts, subsets, time_course
from gpuwedge.plot._edge_tests import graph, null_distribution, plane, pvalues_by_k, z_table
from gpuwedge.plot._report import report
from gpuwedge.plot._screen import hits

__all__ = [
    "features",
    "graph",
    "hits",
    "null_distribution",
    "observations",
    "pairs",
    "parts",
    "plane",
    "pvalues_by_k",
    "report",
    "subsets",
    "time_course",
    "z_table",
]
