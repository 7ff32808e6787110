"""The formulas of the edge-count tests. They run no permutations, and know of no result.

`weights` gives a graph's edges whole weights. `moments` has the exact means and covariances of
their sums, and `statistics` the five tests of two samples. `corrected` and `crossmatch` are two
more p-values. `local` scores each observation, and `repeats` weighs repeated rows.

`_inference` defines the terms, and runs the tests. Results call these formulas for the members that
they compute on first use.
"""
