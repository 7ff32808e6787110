"""How far the weighted test's normal and corrected tails are from the permutation tail."""

import argparse
import sys
from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
from scipy.optimize import brentq

import gpuwedge as gw
from bench.common import gaussian, table
from gpuwedge._engine import LocalEngine
from gpuwedge._inference.analysis import check_settings, run_test
from gpuwedge._inference.permutation import Question
from gpuwedge._inputs.design import as_design
from gpuwedge._inputs.labels import as_samples
from gpuwedge._inputs.options import check_run

SIZES = [(50, 50), (50, 100), (500, 500), (100, 900), (100, 2900)]
LIMITS = {1e-3: 1.5, 1e-5: 3.0}


def ratios(m, n, d, k, resamples):
    """Return the permutation tail over the nominal one, where each curve gives each p-value."""
    graph, labels = gw.build_graph(gaussian(m + n, d), k=k, rng=0), np.arange(m + n) < m
    test = gw.edge_count_test(graph, labels, n_resamples=1).tests["weighted"]
    curves = test._form.tail, lambda z: test._triples.corrected_tail(test._form, z)
    points = [(p, brentq(lambda z, f=f, p=p: f(z) - p, 0, 30)) for p in LIMITS for f in curves]
    extra = tuple(Question(((0, test._form),), Fraction(z) ** 2) for _, z in points)
    engine, hits = LocalEngine(check_run("auto", None, None, None), None, np.inf), []

    def with_extra_questions(plan):
        tally = engine.tally(replace(plan, questions=plan.questions + extra))
        hits.extend(tally.hits[-len(extra) :])
        return tally

    settings = check_settings(as_design(as_samples(labels, m + n)), "weighted", 1, resamples, 0)
    run_test(graph, settings, with_extra_questions, engine.name)
    return [hit / resamples / p for hit, (p, _) in zip(hits, points, strict=True)]


def main():
    parser = argparse.ArgumentParser("python -m bench.tails", description=__doc__)
    parser.add_argument("--resamples", type=float, default=4e7)
    resamples, missed = int(parser.parse_args().resamples), []

    def rows():
        for (m, n), d, k in product(SIZES, (2, 100), (1, 5, 15)):
            found = ratios(m, n, d, k, resamples)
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
