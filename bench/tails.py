"""How far the weighted test's normal and corrected tails are from the permutation tail."""

import argparse
import math
import sys
from functools import partial
from itertools import product

import numpy as np
from scipy.optimize import brentq

import gpuwedge as gw
from bench.common import table
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._engine import LocalEngine
from gpuwedge._formulas.tails import HigherMoments, corrected_pvalue
from gpuwedge._formulas.weights import count_job, weighted_edges
from gpuwedge._inputs.options import check_run
from gpuwedge._permutation import ExactTails, TailEvent, permutation_test

SIZES = [(50, 50), (50, 100), (500, 500), (100, 900), (100, 2900)]
LIMITS = {1e-3: 1.5, 1e-5: 3.0}


def ratios(m, n, d, k, resamples, seed):
    """Return the permutation tail over each curve's p-value, where that first falls to a level.

    The statistic moves in steps, and only the values on them are ever given a p-value.
    """
    data = np.random.default_rng(seed).standard_normal((m + n, d))
    graph, labels = gw.build_graph(data, k=k, rng=0), np.arange(m + n) < m
    result = gw.edge_count_test(graph, labels, n_resamples=1)
    form, step = result._forms["weighted"], math.gcd(m, n)
    higher = HigherMoments(graph.edges, graph.degrees, m, n)
    nominal, extra, sd = [], (), math.sqrt(form.variance)
    for p, curve in product(LIMITS, (form.tail, partial(corrected_pvalue, higher, form))):
        z = brentq(lambda z, curve=curve, p=p: curve(z) - p, 0, 30)
        gap = step * math.ceil((form.mean + z * sd) / step) - form.mean
        nominal.append(curve(gap / sd))
        extra += (TailEvent(((0, form),), (gap**2 / form.variance).as_integer_ratio()),)
    null = PermutationScheme.of(result._design, resamples, 0)
    job = count_job([weighted_edges(graph)], result._design.unit_of, null.bit_sampling())
    engine = LocalEngine(check_run("auto", None, None, None), None, np.inf)
    hits = permutation_test(job, ExactTails(extra, len(graph.edges), 0), null, engine).exceedances
    return [hit / resamples / p for hit, p in zip(hits, nominal, strict=True)]


def main():
    parser = argparse.ArgumentParser("python -m bench.tails", description=__doc__)
    parser.add_argument("--resamples", type=float, default=4e7)
    parser.add_argument("--seed", type=int, default=0, help="of the data")
    options, missed = parser.parse_args(), []

    def rows():
        for (m, n), d, k in product(SIZES, (2, 100), (1, 5, 15)):
            found = ratios(m, n, d, k, int(options.resamples), options.seed)
            cells = [f"{value:.2f}" for value in found]
            for at, limit in zip((1, 3), LIMITS.values(), strict=True):
                if not 1 / limit <= found[at] <= limit:
                    cells[at] += " **missed**"
                    missed.append(at)
            yield f"{m}/{n:,}", d, k, *cells

    table(
        ["sizes", "d", "k", "normal, 10⁻³", "corrected, 10⁻³", "normal, 10⁻⁵", "corrected, 10⁻⁵"],
        rows(),
    )
    return f"Targets missed: {len(missed)}" if missed else 0


if __name__ == "__main__":
    sys.exit(main())
