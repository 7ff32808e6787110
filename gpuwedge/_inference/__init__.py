"""From a graph and labels to statistics and p-values. Start reading at `run`.

Terms
-----
unit
    What carries a label: a subject, or else one observation.
labelling
    One way to give the units their labels. Under the *null* hypothesis, all labellings that keep
    each stratum's group sizes are equally likely. A null with strata or subjects is *restricted*.
R1, R2
    The summed weights of the edges within sample 1 and within sample 2. Without weights, they
    count those edges.
moments
    The exact means and covariances of such sums over all labellings.
threshold
    An exact fraction that stands for a statistic's value, and rises with the evidence.
tail event
    "A labelling is at least as extreme as the observed one". Its frequency is the p-value.

Each test is a *problem* (`problems/`). It says which sums to take, and which statistics to make of
them. `run` drives them all. Nothing here knows which back end takes the sums.
"""

from gpuwedge._inference import legacy

legacy.register()
