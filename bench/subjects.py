"""Subjects of unequal size: the level with and without equalize=True, and the power it costs."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import gpuwedge as gw
from bench.common import table

TRIALS = 2000
TESTS = "original", "weighted", "weighted_minvar", "generalized", "maxtype"
SIZES = {
    "6 rows against 4": lambda rng: ([6] * 10, [4] * 10),
    "8 rows against 2": lambda rng: ([8] * 10, [2] * 10),
    "6 subjects of 2 to 4 against 18 of 8 to 12": lambda rng: (
        rng.integers(2, 5, 6),
        rng.integers(8, 13, 18),
    ),
    "2 to 10 rows against 5 to 15": lambda rng: (rng.integers(2, 11, 12), rng.integers(5, 16, 12)),
}
SAME_SIZES = {
    "4 to 6 rows": lambda rng: rng.integers(4, 7, (2, 10)),
    "2 to 15 rows": lambda rng: rng.integers(2, 16, (2, 10)),
    "2 to 15 rows, 30 subjects each": lambda rng: rng.integers(2, 16, (2, 30)),
}


def rejections(case):
    """Return each test's rate of rejection at the 5% level."""
    name, strata, effect, shift, equalize, trials = case
    warnings.simplefilter("ignore")
    rng, rejected = np.random.default_rng([strata, effect, len(name)]), []
    for seed in range(trials):
        first, second = (SIZES | SAME_SIZES)[name](rng)
        subject = np.repeat(np.arange(len(first) + len(second)), [*first, *second])
        data = rng.normal(size=(len(subject), 10)) + strata * (subject % 2)[:, None]
        data += 0.5 * effect * rng.normal(size=(subject[-1] + 1, 10))[subject]
        x, y = np.split(data, [sum(first)])
        design = {"subjects": subject, "strata": subject % 2 if strata else None}
        result = gw.two_sample_test(
            x + shift, y, **design, equalize=equalize, n_resamples=199, rng=seed, workers=1
        )
        rejected.append([result.tests[test].pvalue <= 0.05 for test in TESTS])
    return np.mean(rejected, axis=0)


def main():
    designs = list(product(SIZES, (False, True), (False, True)))
    with ProcessPoolExecutor() as pool:
        thinned = pool.map(rejections, [(*design, 0, True, TRIALS) for design in designs])
        plain = pool.map(rejections, [(*design, 0, False, TRIALS // 10) for design in designs])
        table(
            ["sizes", "strata", "subject effect", *TESTS, "default: weighted", "default: maxtype"],
            (
                [*design, *(f"{rate:.3f}" for rate in (*own, other[1], other[4]))]
                for design, own, other in zip(designs, thinned, plain, strict=True)
            ),
        )
        # Only where both groups draw their sizes alike is the default valid, and its power real.
        cases = [
            (name, False, True, 0.25 if "30" in name else 0.4, equalize, TRIALS // 2)
            for name in SAME_SIZES
            for equalize in (False, True)
        ]
        power = np.reshape([rates[1] for rates in pool.map(rejections, cases)], (-1, 2))
        table(
            ["sizes in both groups", "power, default", "power, equalized"],
            ([name, *row.round(2)] for name, row in zip(SAME_SIZES, power, strict=True)),
        )


if __name__ == "__main__":
    main()
