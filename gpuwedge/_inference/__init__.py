"""From a graph and labels to statistics and p-values. All of it is back-end neutral.

R1 and R2 are the numbers of edges within sample 1 and within sample 2. Everything else is a
function of those two, of their exact `moments`, and of how often the null reaches them.
"""
