"""Pictures of results. They need matplotlib, which the extra ``plot`` installs.

`report` returns a Figure with all the plots that suit a result. Each of the others draws on ``ax``,
or on a new figure, and returns the Axes.
"""

from gpuwedge.plot._comparison import observations, pairs, subsets
from gpuwedge.plot._features import features
from gpuwedge.plot._graph import graph
from gpuwedge.plot._groups import z_table
from gpuwedge.plot._null import null_distribution
from gpuwedge.plot._parts import parts
from gpuwedge.plot._report import report
from gpuwedge.plot._two_samples import plane, pvalues_by_k

__all__ = [
    "features",
    "graph",
    "null_distribution",
    "observations",
    "pairs",
    "parts",
    "plane",
    "pvalues_by_k",
    "report",
    "subsets",
    "z_table",
]
