"""The one driver of all permutation tests. Nothing here knows which back end takes the sums.

Terms
-----
unit
    What carries a label: a subject, or else one observation.
permutation
    One way to give the units their labels. Under the null hypothesis, all that keep each stratum's
    group sizes are equally likely. A *scheme* says which of them are taken.
job
    The sums that a back end takes under each permutation.
tail event
    "A permutation is at least as extreme as the observed labels". Each time that one holds is an
    *exceedance*, and their share is the p-value.

`driver` has `permutation_test`, and `tails` the tail events of the edge tests.
"""
