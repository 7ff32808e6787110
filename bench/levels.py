"""Rejection rates at the 5% level where there is no difference, and the effect size's bias."""

import warnings

import numpy as np
from scipy import stats

import gpuwedge as gw
from bench.common import table
from gpuwedge._inference.checks import hub_share

GRAPHS = 12
TESTS = ("original", "weighted", "generalized", "maxtype")


def _asymptotic_levels(graph, m):
    """Return how often each test's asymptotic p-value is at most 0.05 under the null."""
    result = gw.edge_count_test(graph, np.arange(graph.n_nodes) < m, n_resamples=20_000, rng=0)
    levels = []
    for name in TESTS:
        values, times = np.unique(result.tests[name].null_distribution, return_counts=True)
        levels.append(
            times[[result._forms[name].tail(value) <= 0.05 for value in values]].sum() / times.sum()
        )
    return levels


def small_samples(rng):
    for m in (3, 5, 10, 15, 20, 30, 50):
        levels = [
            np.mean(
                [
                    _asymptotic_levels(
                        gw.build_graph(rng.normal(size=(m * times, d)), k=k, rng=0), m
                    )
                    for _ in range(GRAPHS)
                ],
                axis=0,
            )
            for times in (2, 5)
            for d in (2, 50)
            for k in (1, min(5, m // 3))
        ]
        yield (
            m,
            *(
                f"{low:.3f} to {high:.3f}"
                for low, high in zip(np.min(levels, 0), np.max(levels, 0), strict=True)
            ),
        )


def hubs(rng):
    """One point nearer the centre than the others becomes a hub."""
    shares, levels = [], []
    for shrink in np.repeat(np.linspace(0.5, 1, 21), GRAPHS):
        data = rng.normal(size=(150, 100))
        data[0] *= shrink
        graph = gw.build_graph(data, k=int(rng.choice([1, 5])), rng=0)
        shares.append(hub_share(graph.degrees))
        levels.append(_asymptotic_levels(graph, int(rng.choice([30, 75]))))
    edges = [0, 0.1, 0.2, 0.3, 0.5, 0.7, 1]
    for low, high in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        chosen = np.array(levels)[(np.array(shares) > low) & (np.array(shares) <= high)]
        spans = zip(*np.quantile(chosen, [0.05, 0.95], axis=0), strict=True)
        yield f"{low} to {high}", len(chosen), *(f"{a:.3f} to {b:.3f}" for a, b in spans)


def designs(rng, trials=2000):
    site = np.arange(80) // 40
    subject = np.repeat(range(16), np.arange(16) % 4 + 3)
    for name, argument, blocks, labels in [
        (
            "two sites, 80% of each in one group",
            "strata",
            site,
            (np.arange(80) % 40 < 32) ^ (site == 1),
        ),
        ("16 subjects of 3 to 6 rows", "subjects", subject, subject < 7),
    ]:
        rejected = []
        for seed in range(trials):
            effects = rng.normal(size=(blocks.max() + 1, 5))
            graph = gw.build_graph(effects[blocks] + rng.normal(size=(len(blocks), 5)), rng=seed)
            results = (
                gw.edge_count_test(graph, labels, n_resamples=999, rng=seed, **d)
                for d in ({}, {argument: blocks})
            )
            rejected.append([result.pvalue <= 0.05 for result in results])
        yield name, *(f"{rate:.3f}" for rate in np.mean(rejected, axis=0))


def effect_sizes(rng):
    axis = np.linspace(-12, 16, 5000)
    for shift in (0, 1, 2, 4):
        f, g = stats.norm.pdf(axis), stats.norm.pdf(axis, shift)
        divergence = 1 - np.trapezoid(f * g / (f / 3 + 2 * g / 3), axis)
        means = [
            np.mean(
                [
                    gw.two_sample_test(
                        rng.normal(size=(500, d)),
                        rng.normal(size=(1000, d)) + shift * np.eye(d)[0],
                        n_resamples=0,
                        rng=0,
                    ).effect_size
                    for _ in range(40)
                ]
            )
            for d in (1, 2, 10, 100)
        ]
        yield shift, *(f"{value:z.3f}" for value in (divergence, *means))


def main():
    warnings.filterwarnings("ignore", "The asymptotic p-value|The graph says nothing")
    rng = np.random.default_rng(0)
    table(["smaller sample", *TESTS], small_samples(rng))
    table(["hub share", "graphs", *TESTS], hubs(rng))
    table(["design", "plain test", "restricted test"], designs(rng))
    table(["shift", "divergence", "d = 1", "d = 2", "d = 10", "d = 100"], effect_sizes(rng))


if __name__ == "__main__":
    main()
