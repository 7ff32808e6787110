"""The level and the power of `compare` with covariates.

Covariates are standard normal. The log odds of the first group rise with their sum. Under the null
they act on the data in one of several ways, and the groups do not differ at equal covariates.
"""

import argparse

import numpy as np
from scipy.special import softmax

import gpuwedge as gw
from bench.common import rejection_rates, table

WEAK, MODERATE, STRONG = 0.5, 1.0, 1.5  # log odds for one standard deviation
USUAL = {
    "acts": "linearly",
    "number": 3,
    "confounding": STRONG,
    "shape": (120, 100),
    "design": None,
}
CASES = [
    *({"acts": a} for a in ("linearly", "with a kink", "in a U shape", "on the variance")),
    *({"acts": a} for a in ("on a few features", "not at all")),
    *({"number": 1, "acts": a} for a in ("linearly", "in a U shape")),
    *({"number": 8, "acts": a} for a in ("linearly", "on the variance", "on a few features")),
    *({"number": number, "confounding": WEAK} for number in (1, 8)),
    *({"design": a} for a in ("three groups", "sites", "subjects", "precomputed")),
    {"shape": (60, 100_000)},
]
COSTLY_CASES = [  # and their share of the trials
    ({"shape": (60, 100_000), "number": 8, "acts": "not at all"}, 0.3),
    *(({"shape": (20_000, 6), "acts": a}, 0.1) for a in ("with a kink", "on the variance")),
]


def study(rng, acts, number, confounding, shape, design):
    """Return the noise, the data, the groups and the options."""
    n, d = shape
    units = np.arange(n) // 3 if design == "subjects" else np.arange(n)
    z = rng.normal(size=(units[-1] + 1, number))
    score = (z**2 - 1 if acts == "in a U shape" else z).sum(axis=1) / np.sqrt(number)
    site = np.arange(len(z)) % 3 - 1 if design == "sites" else 0 * score
    slopes = [1, 0, 0.5] if design == "three groups" else [1, 0]
    chances = softmax(np.outer(confounding * score + site, slopes), axis=1).cumsum(axis=1)
    groups = (rng.random((len(z), 1)) > chances).sum(axis=1)
    noise = rng.standard_normal((n, d), np.float32)
    if design == "subjects":
        noise += 0.5 * rng.normal(size=(len(z), d))[units]
    bent = {"with a kink": 2 * np.maximum(z, 0), "in a U shape": z**2 - 1}.get(acts, z)
    loadings = 0.5 * rng.normal(size=(number, d)) / np.sqrt(number)
    if acts == "on a few features":
        loadings = np.where(np.arange(d) < 3, 1.5 / np.sqrt(number), 0) * np.ones((number, 1))
    data = noise + (bent @ loadings + site[:, None])[units].astype(np.float32)
    if acts in ("on the variance", "not at all"):
        data = noise * np.exp(0.2 * score[units, None] * (acts == "on the variance"))
    options = {"covariates": z[units], "strata": site if design == "sites" else None}
    return (
        noise,
        data,
        groups[units],
        options | {"subjects": units if design == "subjects" else None},
    )


def _pvalues(trial, data, groups, **options):
    try:
        result = gw.compare(data, groups, **options, n_resamples=199, rng=trial, workers=1)
    except ValueError as error:
        if "do not overlap" not in str(error):
            raise
        return 1, 1, 0
    return result.pvalue, 1 if result.features is None else result.features.pvalue_adjusted.min(), 1


def null(trial, **case):
    _, data, groups, options = study(np.random.default_rng(trial), **case)
    if case["design"] == "precomputed":
        data, options["metric"] = gw.pairwise_distances(data), "precomputed"
    return _pvalues(trial, data, groups, **options)


def shifted(trial, **case):
    noise, data, groups, options = study(np.random.default_rng(trial), **case)
    shift = 0.16 * (groups == 0)[:, None]
    return _pvalues(trial, data + shift, groups, **options)[0], _pvalues(
        trial, noise + shift, groups
    )[0]


def _name(case):
    full = USUAL | case
    strength = {WEAK: "weak", MODERATE: "moderate", STRONG: "strong"}[full["confounding"]]
    return (
        full["acts"],
        f"{full['number']}, {strength}",
        "{:,} x {:,}".format(*full["shape"]),
        full["design"] or "",
    )


def main():
    parser = argparse.ArgumentParser("python -m bench.covariates", description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    trials = parser.parse_args().trials
    about = ["the covariates act", "number, confounding", "shape", "design"]

    def powers():
        for case in (
            {"confounding": WEAK},
            {"confounding": MODERATE},
            {"number": 1},
            {},
            {"number": 8},
        ):
            ours, plain = rates(shifted, trials // 4, **USUAL | case)
            yield *_name(case), f"{ours:.2f}", f"{plain:.2f}", f"{ours / plain:.2f}"

    def levels():
        for case, share in [*((case, 1) for case in CASES), *COSTLY_CASES]:
            times = max(1, round(trials * share))
            yield *_name(case), f"{times:,}", *rates(null, times, **USUAL | case).round(3)

    with rejection_rates() as rates:
        table([*about, "trials", "test", "any feature", "refused"], levels())
        table([*about, "power", "plain, without their effect", "ratio"], powers())


if __name__ == "__main__":
    main()
