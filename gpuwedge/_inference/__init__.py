"""The analyses: from a `Study` to a result. Each is a function named ``run_*``.

The public functions and the command line call the same ones. `_permutation` defines units and
permutations.

`compare`, `associate` and `anova` each state a `question`, which `steps` answers:

null        `nulls` says what moves under the null hypothesis, and allows for the covariates.
measure     `measure` makes the geometry. It sees no labels.
statistics  `parts` turns the geometry into forms, and `forms` sums them under each resample.
describe    `describe` adds the maps and the sizes of effects, and builds the result.

`models` splits a formula into such questions. `edge_tests` has the paper's test and its relatives.
`multiscale` serves one released function, and nothing builds on it.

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
regressor
    What a resample moves: a group's indicator, an outcome, or a sign.
part
    One statistic, which looks for one kind of difference.
form
    A part's statistic, ready to be computed for a batch of resamples.
map
    A statistic for each feature or neighbourhood, with p-values that allow for their number.
"""

from gpuwedge._inference.edge_tests import legacy

legacy.register()
