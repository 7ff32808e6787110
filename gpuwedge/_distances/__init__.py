"""From observations to exact distances, and to each row's nearest neighbours.

Terms
-----
tile
    The distances between a few hundred rows and a few hundred others. No more is held at a time.
length
    A distance in working units, which may be scaled or squared. `Search.report` converts lengths to
    the metric's own units, and never changes their order.
lower bound
    A cheap number that is proven not to exceed a length. Most pairs are ruled out by theirs.
candidates
    A row's nearest neighbours so far, with the length up to which that list is proven complete.
tier
    How tight the lower bounds are: 0 is float32, 1 is float64, and 2 is the exact lengths.

Steps
-----
`data` pairs the observations with their metric, and `preprocess` checks and scales their values.
`points` (the built-in metrics) and `host` (all others) make tiles of exact lengths. `bounds` makes
tiles of lower bounds, and `sparse` makes both for sparse rows. `tiles.top_k` keeps each row's least
entries as the tiles are made. On the CPU, `screen` does both at once for sums of squares, in int16.
`search` computes the exact lengths of those, and offers them to the graph algorithms.
"""
