"""Plain, slow definitions. They share only the tie-breaking hash with the package.

`moments_of_degrees` is no definition: it lets tests make up graphs.
"""

from fractions import Fraction
from itertools import combinations, product

import numpy as np

from gpuwedge._core.order import Keys, pair_hash
from gpuwedge._formulas.moments import Scatter, unrestricted_moments


def ordered_sum(terms):
    """Sum the last axis in 32 interleaved lanes, then fold them."""
    lanes = np.zeros((*terms.shape[:-1], 32))
    for feature in range(terms.shape[-1]):
        lanes[..., feature % 32] += terms[..., feature]
    for half in (16, 8, 4, 2, 1):
        lanes = lanes[..., :half] + lanes[..., half:]
    return lanes[..., 0]


def euclidean(data):
    data = np.asarray(data, np.float64)
    return np.sqrt(ordered_sum((data[:, None] - data) ** 2))


def sorted_pairs(matrix, seed):
    i, j = np.triu_indices(len(matrix), 1)
    order = np.lexsort((pair_hash(Keys.from_seed(seed).ties, i, j), matrix[i, j]))
    return list(zip(i[order].tolist(), j[order].tolist(), strict=True))


def kruskal(matrix, k, seed):
    """Return {edge: level} of k successive minimum spanning forests."""
    levels, pairs = {}, sorted_pairs(matrix, seed)
    for level in range(1, k + 1):
        tree, missing = list(range(len(matrix))), len(matrix) - 1
        for i, j in pairs:
            if tree[i] != tree[j] and (i, j) not in levels:
                old, new = tree[i], tree[j]
                tree = [new if t == old else t for t in tree]
                levels[i, j] = level
                if not (missing := missing - 1):
                    break
    return levels


def neighbours(matrix, k, seed):
    levels, seen = {}, [0] * len(matrix)
    for i, j in sorted_pairs(matrix, seed):
        seen[i], seen[j] = seen[i] + 1, seen[j] + 1
        if min(seen[i], seen[j]) <= k:
            levels[i, j] = min(seen[i], seen[j])
    return levels


def levels_of(graph):
    return dict(zip(map(tuple, graph.edges.tolist()), graph.levels.tolist(), strict=True))


def permutations(in_first, strata=None, subjects=None):
    """Return every permutation of the design, as rows of flags."""
    n = len(in_first)
    strata = np.zeros(n) if strata is None else np.asarray(strata)
    subjects = np.arange(n) if subjects is None else np.asarray(subjects)
    choices = []
    for stratum in np.unique(strata):
        own = strata == stratum
        choices.append(combinations(np.unique(subjects[own]), len(set(subjects[own & in_first]))))
    return np.array([np.isin(subjects, sum(chosen, ())) for chosen in product(*choices)])


def arrangements(groups, strata=None, subjects=None):
    """Return every permutation of any number of groups, as rows of group numbers."""
    groups = np.asarray(groups)
    strata = np.zeros(len(groups)) if strata is None else np.asarray(strata)
    subjects = np.arange(len(groups)) if subjects is None else np.asarray(subjects)
    _, leaders, unit_of = np.unique(subjects, return_index=True, return_inverse=True)

    def orders(labels):
        if not labels:
            yield ()
        for label in set(labels):
            rest = list(labels)
            rest.remove(label)
            yield from ((label, *others) for others in orders(rest))

    blocks = [np.flatnonzero(strata[leaders] == stratum) for stratum in np.unique(strata)]
    each = [orders(groups[leaders[block]].tolist()) for block in blocks]
    found = np.array([sum(chosen, ()) for chosen in product(*each)])
    return found[:, np.argsort(np.concatenate(blocks))][:, unit_of]


def tables(weights, groups):
    """Return the summed weights between each two groups, for each row of group numbers."""
    member = np.eye(groups.max() + 1)[groups]
    sums = np.swapaxes(member, -1, -2) @ weights @ member
    return sums / (1 + np.eye(sums.shape[-1]))


def z_scores(values):
    """Return the z-scores of equally likely values; zeros if they do not vary."""
    sd = values.std(axis=0)
    varies = sd > 1e-9 * np.abs(values).max()
    return np.where(varies, values - values.mean(axis=0), 0) / np.where(varies, sd, 1)


def mahalanobis(values):
    """Return the squared distances of equally likely rows from their mean, and their rank."""
    vectors, lengths, _ = np.linalg.svd(z_scores(values), full_matrices=False)
    kept = lengths > 1e-6
    return len(values) * (vectors[:, kept] ** 2).sum(axis=1), int(kept.sum())


def tail_share(values, own):
    """Return the share of the values that reach one of them, up to rounding."""
    return np.mean(values >= values[own] - 1e-8)


def nearest_links(matrix, k):
    """Return the edges of the k-NNL, by the rule of Chen and Zhang."""
    matrix, n, edges = matrix.copy(), len(matrix), set()
    used = matrix.max() + 1
    for _ in range(k):
        piece, taken = np.arange(n), set()
        while len(set(piece)) > 1:
            leaving = np.where(piece[:, None] != piece, matrix, np.inf)
            least = np.array([leaving[piece == own].min() for own in piece])
            for i, j in np.argwhere(leaving == least[:, None]).tolist():
                taken.add((min(i, j), max(i, j)))
                piece[piece == piece[i]] = piece[j]
        for i, j in taken:
            matrix[i, j] = matrix[j, i] = used
        edges |= taken
    return sorted(edges)


def within(edges, flags):
    first, second = flags[..., edges[:, 0]], flags[..., edges[:, 1]]
    return (first & second).sum(axis=-1), (~first & ~second).sum(axis=-1)


def signed_squares(values):
    """Return z * |z| for each of equally likely integers, exactly; None if they are all equal."""
    gaps = [len(values) * int(value) - int(values.sum()) for value in values]
    scatter = sum(gap * gap for gap in gaps)
    return [Fraction(len(gaps) * gap * abs(gap), scatter) for gap in gaps] if scatter else None


def exact_levels(r1, r2, m, n, kappa=1):
    """Return, for each test, fractions that order the permutations as its statistic does."""
    zeros = [Fraction(0)] * len(r1)
    weighted, difference = signed_squares(n * r1 + m * r2), signed_squares(r1 - r2)
    a, b = ([len(r) * int(x) - int(r.sum()) for x in r] for r in (r1, r2))
    aa, ab, bb = (
        sum(x * y for x, y in zip(u, v, strict=True)) for u, v in ((a, a), (a, b), (b, b))
    )
    if aa * bb != ab * ab:
        forms = (bb * x * x - 2 * ab * x * y + aa * y * y for x, y in zip(a, b, strict=True))
        generalized = [Fraction(len(a) * form, aa * bb - ab * ab) for form in forms]
    else:
        generalized = list(map(abs, signed_squares(r1) or signed_squares(r2) or zeros))
    maxtype = [Fraction(kappa) ** 2 * level for level in weighted or zeros]
    return {
        "original": signed_squares(r1 + r2) or zeros,
        "weighted": weighted or zeros,
        "weighted_minvar": signed_squares((n - 1) * r1 + (m - 1) * r2) or zeros,
        "generalized": generalized,
        "maxtype": list(map(max, maxtype, map(abs, difference))) if difference else maxtype,
    }


def moments_of_degrees(degrees, m, n, weight=1):
    size, squares = weight * int(degrees.sum()) // 2, weight**2 * int(degrees @ degrees)
    return unrestricted_moments(Scatter.of_sums(m + n, size, weight * size, squares), m, n)


def datasets(n, rng):
    """Data of the kinds that break spanning-tree code."""
    gaussian = rng.normal(size=(n, 12))
    outlier = gaussian.astype(np.float32)
    outlier[3] *= 1e6
    side = int(n**0.5)
    return {
        "gaussian": gaussian,
        "clustered": gaussian + 30 * rng.normal(size=(6, 12))[rng.integers(6, size=n)],
        "tight far clusters": 1e-6 * gaussian + 1e6 * rng.integers(2, size=(n, 1)),
        "heavy tails": rng.standard_cauchy(size=(n, 40)),
        "duplicated": gaussian[rng.integers(4, size=n) ** 2 * rng.integers(2, size=n)],
        "binary": rng.integers(2, size=(n, 6), dtype=np.uint8),
        "lattice": np.argwhere(np.ones((side, side))),
        "lattice of tenths": np.argwhere(np.ones((side, side))) * 0.1,
        "badly scaled": gaussian * 10.0 ** np.arange(-18, 18, 3) + 1e15,
        "outlier": outlier,
        "hub": np.vstack([np.zeros(n - 1), 0.3 * np.eye(n - 1)]),
    }
