"""The analyses: from a `Study` to a result. Each is a function named ``run_*``.

Each prepares its statistics, hands them to `permutation_test`, and builds the result. The public
functions and the command line call the same ones. `_permutation` defines units and permutations.

Terms
-----
R1, R2
    The summed weights of the edges within sample 1 and within sample 2. Without weights, they
    count those edges.
moments
    The exact means and covariances of such sums over all permutations.
restricted
    Said of a null hypothesis with strata or subjects.
geometry
    The graph, the distances and the features' scores of the pooled sample.
part
    One statistic of `compare` or of the multiscale test, which looks for one kind of difference.
form
    A part's statistic, ready to be computed for a batch of permutations.
map
    A statistic for each feature or neighbourhood, with p-values that allow for their number.

For `compare`, read `comparison`, then `parts` and `forms`.
"""

from gpuwedge._inference import legacy

legacy.register()
