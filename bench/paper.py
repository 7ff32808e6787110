"""The experiments of Chen, Chen and Su, with figures in out/. All are seeded."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import gpuwedge as gw
from bench.common import OUT, table

TESTS = ("original", "weighted", "generalized")
SHIFTS = {20: 1.0, 50: 1.3, 100: 1.5}  # the length of the difference in means, by dimension
PAPER_TABLE_1 = {
    "weighted": [0.42, 0.46, 0.46, 0.52, 0.57, 0.57, 0.55, 0.50, 0.52],
    "weighted_minvar": [0.36, 0.41, 0.41, 0.50, 0.54, 0.54, 0.53, 0.48, 0.48],
}


def draw(trial, m, n, d, shift, freedom=None, k=5):
    """Return one trial's graph, its labels, and the options that go with them."""
    rng = np.random.default_rng([trial, m, n, d, freedom or 0])
    data = rng.standard_t(freedom, (m + n, d)) if freedom else rng.normal(size=(m + n, d))
    data[m:] += shift / d**0.5
    options = {"rng": trial, "workers": 1, "progress": False}
    return gw.build_graph(data, k=k, **options), np.arange(m + n) < m, options


def pvalues_by_k(trial, names, resamples, **setting):
    graph, labels, options = draw(trial, **setting)
    results = gw.sweep_k(graph, labels, n_resamples=resamples, **options).results.values()
    return [
        [(result.tests[name].pvalue, result.tests[name].pvalue_asymptotic) for result in results]
        for name in names
    ]


def counts(trial, **setting):
    graph, labels, options = draw(trial, **setting)
    found = gw.edge_count_test(graph, labels, n_resamples=1, **options).counts
    return [(found[name].value - found[name].mean, found[name].sd) for name in ("R", "Rw")]


def repeat(pool, function, trials, **setting):
    return np.array(list(pool.map(partial(function, **setting), range(trials), chunksize=25)))


def power(pool, trials):
    rows = []
    for name, freedom in [("normal", None), ("t10", 10), ("t5", 5)]:
        figure = Figure((10, 5.6), layout="constrained")
        axes = figure.subplots(2, 3, sharex=True, sharey=True)
        for row, n in zip(axes, (50, 100), strict=True):
            for ax, (d, shift) in zip(row, SHIFTS.items(), strict=True):
                setting = {"m": 50, "n": n, "d": d, "shift": shift, "freedom": freedom, "k": 15}
                pvalues = repeat(pool, pvalues_by_k, trials, names=TESTS, resamples=999, **setting)
                rates = (pvalues <= 0.05).mean(axis=0)
                for test, rate, style in zip(TESTS, rates, ("s--", "o-", "^:"), strict=True):
                    ax.plot(range(1, 16), rate[:, 0], style, markersize=4, label=test)
                ax.set(
                    title=f"sizes 50/{n}, d = {d}, shift {shift}",
                    ylim=(0, 1),
                    xticks=[1, 5, 10, 15],
                )
                rows.append([name, f"50/{n}", d, *(f"{a:.2f} ({b:.2f})" for a, b in rates[:, 4])])
        axes[0, 0].legend(frameon=False)
        figure.supxlabel("k of the k-MST")
        figure.supylabel(f"power on {name} data, {trials:,} trials")
        figure.savefig(OUT / f"power-{name}.png", dpi=90)
    print("\nPower on the 5-MST by permutation (and asymptotically):")
    table(["data", "sizes", "d", *TESTS], rows)


def variance_boosting(pool, trials):
    found = [repeat(pool, counts, trials, m=50, n=n, d=50, shift=1.3) for n in (50, 100)]
    figure = Figure((8, 3.5), layout="constrained")
    for column, (ax, name) in enumerate(zip(figure.subplots(1, 2), ("R", "Rw"), strict=True)):
        ax.boxplot([each[:, column, 1] for each in found], tick_labels=["50/50", "50/100"])
        ax.set(title=f"null standard deviation of {name}", xlabel="sizes")
    figure.savefig(OUT / "variance-boosting.png", dpi=90)
    before, after = (each.mean(axis=0) for each in found)
    print("\nFrom sizes 50/50 to 50/100 (d = 50, 5-MST):")
    rows = (
        [name, *(f"{x:.2f}" for x in ratios)]
        for name, ratios in zip(("R", "Rw"), after / before, strict=True)
    )
    table(["count", "growth of its distance from the mean", "growth of its sd"], rows)


def table_1(pool, trials):
    setting = {"m": 10, "n": 20, "d": 50, "shift": 2.0, "k": 9}
    pvalues = repeat(
        pool, pvalues_by_k, trials, names=list(PAPER_TABLE_1), resamples=1000, **setting
    )
    rows = []
    for name, rates in zip(PAPER_TABLE_1, (pvalues <= 0.05).mean(axis=0), strict=True):
        found = {"permutation": rates[:, 0], "asymptotic": rates[:, 1]}
        for source, row in {**found, "in the paper": PAPER_TABLE_1[name]}.items():
            rows.append([f"{name}, {source}", *(f"{rate:.2f}" for rate in row)])
    print(f"\nTable 1, power at sizes 10/20, from {trials:,} trials (the paper has 100):")
    table(["k", *map(str, range(1, 10))], rows)


def asymptotic_against_permutation(pool, trials):
    figure, rows = Figure((10, 3.8), layout="constrained"), []
    sizes = [(25, 25), (25, 50), (50, 50), (50, 100), (100, 200)]
    for ax, d in zip(figure.subplots(1, 2, sharey=True), (20, 100), strict=True):
        gaps = []
        for m, n in sizes:
            setting = {"m": m, "n": n, "d": d, "shift": 0.0, "k": 5}
            pvalues = repeat(
                pool, pvalues_by_k, trials, names=["weighted"], resamples=10_000, **setting
            )
            gaps.append(pvalues[:, 0, -1, 1] - pvalues[:, 0, -1, 0])
        ax.boxplot(gaps, tick_labels=[f"{m}/{n}" for m, n in sizes])
        ax.axhline(0, color="grey", linewidth=0.6)
        ax.set(title=f"d = {d}", xlabel="sizes", ylabel="asymptotic less permutation p")
        rows.append([d, *(f"{np.median(np.abs(gap)):.3f}" for gap in gaps)])
    figure.savefig(OUT / "asymptotic.png", dpi=90)
    print("\nMedian gap between the weighted test's two p-values (5-MST, no difference):")
    table(["d", *(f"{m}/{n}" for m, n in sizes)], rows)


def main():
    parser = argparse.ArgumentParser("python -m bench.paper", description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="for each power curve")
    trials = parser.parse_args().trials
    OUT.mkdir(exist_ok=True)
    with ProcessPoolExecutor() as pool:
        power(pool, trials)
        variance_boosting(pool, trials)
        table_1(pool, 4 * trials)
        asymptotic_against_permutation(pool, max(2, trials // 5))


if __name__ == "__main__":
    main()
