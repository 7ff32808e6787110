"""The level and the power of `associate`, of one sample, and of an interaction.

Usage: python -m bench.linear_models [trials] [section ...]
"""

import sys

import numpy as np
from scipy.spatial.distance import pdist, squareform

import gpuwedge as gw
from bench.statements import RUN, _orders, _rank_of_first, main

N = 120
KINDS = (
    *("linear, dense", "linear, sparse", "y = x²", "x = y²", "sinusoid", "spiral"),
    *("sd of x", "sd of y", "XOR", "heavy tails"),
)


def dependent(rng, kind):
    d = {"linear, sparse": 200, "sinusoid": 3, "XOR": 5, "spiral": 2}.get(kind, 30)
    x = rng.standard_t(2, (N, d)) if kind == "heavy tails" else rng.normal(size=(N, d))
    noise, first, total = rng.normal(size=N), x[:, 0], x.sum(axis=1) / d**0.5
    y = {
        "linear, dense": 0.5 * total + noise,
        "linear, sparse": 0.4 * first + noise,
        "y = x²": 0.3 * first**2 + noise,
        "sinusoid": np.sin(4 * first) + 0.3 * noise,
        "XOR": 0.9 * np.sign(first * x[:, 1]) + noise,
        "sd of y": noise * np.exp(0.45 * first),
        "heavy tails": 0.3 * total + rng.standard_t(2, N),
        "spiral": rng.uniform(0, 1, N),
    }.get(kind, noise)
    if kind == "x = y²":
        x[:, :3] += 0.22 * y[:, None] ** 2
    elif kind == "sd of x":
        x *= np.exp(0.04 * y)[:, None]
    elif kind == "spiral":
        x += 1.5 * y[:, None] * np.column_stack([np.cos(12 * y), np.sin(12 * y)])
    return x, y


def against_peers(trial, kind):
    """Return our p-value, and those of distance correlation, HSIC and the largest correlation."""
    rng = np.random.default_rng(trial)
    x, y = dependent(rng, kind)
    orders, centring = _orders(rng, N), np.eye(N) - 1 / N
    of_x, of_y = squareform(pdist(x)), np.abs(y - y[:, None])

    def kernel_test(left, right):
        left = centring @ left @ centring
        return _rank_of_first(np.array([np.vdot(left, right[a][:, a]) for a in orders]))

    gaussians = (np.exp(-((a / np.median(a)) ** 2)) for a in (of_x, of_y))
    largest = np.abs(y[orders] @ (centring @ x / x.std(axis=0))).max(axis=1)
    peers = kernel_test(of_x, of_y), kernel_test(*gaussians), _rank_of_first(largest)
    return [gw.associate(x, y, rng=trial, **RUN).pvalue, *peers]


def power(rates, trials):
    for kind in KINDS:
        ours, *peers = rates(against_peers, trials // 2, kind=kind)
        yield kind, ours, *peers, ours / max(peers)


def _pvalues(result):
    return [result.pvalue, result.features.pvalue_adjusted.min()]


def confounded(trial, n, case, effect=0.0):
    rng = np.random.default_rng([trial, n])
    c, x, y = (
        rng.normal(size=(n, 3 if case == "three" else 1)),
        rng.normal(size=(n, 30)),
        rng.normal(size=n),
    )
    x += effect * np.outer(y, rng.normal(size=30))
    u = c.sum(axis=1) / c.shape[1] ** 0.5
    if case.startswith("variances"):
        x, y = x * np.exp(0.4 * u)[:, None], y * np.exp(0.4 * u)
    trend = {"U shape": u**2 / 1.4, "step": 2.0 * (u > 0.3)}.get(case, u)
    x, y = x + np.outer(trend, rng.normal(0, 0.7, 30)), y + trend
    y = np.exp(y) if case == "skewed" else y
    strata = np.arange(n) // 8 if case.endswith("sites") else None
    return _pvalues(gw.associate(x, y, covariates=c, strata=strata, rng=trial, **RUN))


def interaction(trial, n, case, effect=0.0):
    rng = np.random.default_rng([trial, n])
    group = 1.0 * (np.arange(n) < n // 4)
    c, x = rng.normal(size=n) + group * (case != "balanced"), rng.normal(size=(n, 30))
    x = np.exp(0.7 * x) if case == "skewed" else x
    x *= {"sd by group": 1 + group, "sd by covariate": np.exp(0.4 * c)}.get(case, 1 + 0 * c)[
        :, None
    ]
    for term, size in (group, 1), (c**2 if case == "curved" else c, 0.7), (group * c, effect):
        x += np.outer(term, rng.normal(0, size, 30))
    table = {"g": group.astype(str), "c": c}
    return _pvalues(gw.anova(x, "g * c", table, test=["g:c"], rng=trial, **RUN)["g:c"])


def _levels(function, cases, effect):
    def section(rates, trials):
        for n in 40, 120:
            levels = np.array([rates(function, trials, n=n, case=case) for case in cases])
            found = rates(function, trials // 2, n=n, case=cases[0], effect=effect / n**0.5)
            yield f"{n} rows", *levels[:, 0], levels[:, 1].max(), found[0]

    section.__name__ = function.__name__
    return section, [*cases, "map, worst", "power"]


SECTIONS = dict(
    [
        (power, ["associate", "distance correlation", "HSIC", "largest r", "share of the best"]),
        _levels(
            confounded,
            ["linear", "U shape", "step", "skewed", "variances", "variances, sites", "three"],
            1.1,
        ),
        _levels(
            interaction,
            ["confounded", "balanced", "curved", "skewed", "sd by group", "sd by covariate"],
            2.7,
        ),
    ]
)

if __name__ == "__main__":
    main(SECTIONS, *sys.argv[1:])
