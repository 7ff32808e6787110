"""From observations to exact distances, and to each row's nearest neighbours.

`points` (the built-in metrics) and `host` (all others) make *tiles* of exact distances.
Where a matrix product can bound them from below (`screen`), that comes first, and exact distances
are computed only for the pairs that survive. `scan` reduces tiles to short lists as they are made,
and `search` offers the result to the graph algorithms.

Lengths are in working units until `Search.report` converts them. The conversion never
changes their order.
"""
