"""From statistics to p-values.

`permutation` runs the labellings, and `tails` counts the extreme ones. `corrected` and `crossmatch`
give p-values without resampling. The asymptotic ones belong to their `statistics`.
"""
