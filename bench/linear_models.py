"""The power of `associate` against many kinds of dependence.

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


SECTIONS = {power: ["associate", "distance correlation", "HSIC", "largest r", "share of the best"]}

if __name__ == "__main__":
    main(SECTIONS, *sys.argv[1:])
