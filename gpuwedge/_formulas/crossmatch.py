"""Rosenbaum's exact cross-match p-value."""

import numpy as np


def crossmatch_pvalue(between: int, m: int, n: int) -> float:
    """Return the chance of at most so many mixed pairs, where all nodes but at most one are paired.

    With a0, a1 and a2 pairs that hold 0, 1 and 2 of sample 1, there are 2**a1 I! / (a0! a1! a2!)
    labellings of I pairs. For odd N the single node is in either sample.
    """
    from scipy.special import gammaln, logsumexp

    paired = [(m, n)] if (m + n) % 2 == 0 else [(m - 1, n), (m, n - 1)]
    mixed, logs = [], []
    for first, second in paired:
        a1 = np.arange(first % 2, min(first, second) + 1, 2)
        factorials = gammaln(np.stack([a1, (first - a1) // 2, (second - a1) // 2]) + 1)
        mixed.append(a1)
        logs.append(a1 * np.log(2) - factorials.sum(axis=0))
    ways = np.concatenate(logs)
    return min(
        1.0, float(np.exp(logsumexp(ways[np.concatenate(mixed) <= between]) - logsumexp(ways)))
    )
