"""Pairs of samples that differ. Each function changes only the first m of N rows.

``s`` is √(300 / N). It shrinks each difference as the samples grow, so that power stays in between.
"""

from functools import cache, partial

import numpy as np
from scipy.ndimage import gaussian_filter


def shift(rng, m, n, s):
    data = rng.normal(size=(n, 100))
    data[:m] += 0.075 * s
    return data


def spread(rng, m, n, s):
    data = rng.normal(size=(n, 100))
    data[:m] *= 1 + 0.025 * s
    return data


def heavy(rng, m, n, s):
    data = rng.normal(size=(n, 100)) / np.sqrt(rng.chisquare(3, (n, 1)) / 3)
    data[:m] += 0.11 * s
    return data


def correlation(rng, m, n, s):
    data, rho = rng.normal(size=(n, 50)), 0.3 * s**0.5
    for feature in range(1, 50):
        data[:m, feature] = rho * data[:m, feature - 1] + (1 - rho**2) ** 0.5 * data[:m, feature]
    return data


def blobs(rng, m, n, s):
    data, rho = rng.normal(size=(n, 2)), 0.8 * s**0.5
    data[:m, 1] = rho * data[:m, 0] + (1 - rho**2) ** 0.5 * data[:m, 1]
    return data + 10 * rng.integers(3, size=(n, 2))


def lesion(rng, m, n, s):
    def smooth(images):
        return gaussian_filter(images, (0, 1.5, 1.5), mode="wrap")

    scale = np.linalg.norm(smooth(np.eye(1, 576).reshape(1, 24, 24)))
    data = smooth(rng.normal(size=(n, 24, 24))) / scale
    data[:m, 9:15, 9:15] += 0.4 * s
    return data.reshape(n, -1)


def few_features(rng, m, n, s):
    data = rng.standard_normal((n, 500), np.float32)
    data[:m, :3] += 0.47 * s
    return data


def small_lesion(rng, m, n, s):
    def smooth(images):
        return gaussian_filter(images, (0, 1.5, 1.5), mode="wrap")

    scale = np.linalg.norm(smooth(np.eye(1, 1600).reshape(1, 40, 40)))
    data = smooth(rng.normal(size=(n, 40, 40))) / scale + rng.normal(0, 0.5, (n, 40, 40))
    data[:m, 19:22, 19:22] += 0.5 * s
    return data.reshape(n, -1)


def quiet_direction(rng, m, n, s):
    fixed = np.random.default_rng(0)
    loadings, direction = fixed.normal(size=(5, 60)), fixed.normal(size=60)
    data = rng.normal(size=(n, 5)) @ loadings + rng.normal(size=(n, 60))
    data[:m] += 0.75 * s * direction / np.linalg.norm(direction)
    return data


def few_variances(rng, m, n, s):
    data = rng.normal(size=(n, 200))
    data[:m, :3] *= 1 + 0.42 * s
    return data


def mixed_units(rng, m, n, s):
    data = rng.normal(size=(n, 30))
    data[:m, :15] += 0.15 * s
    return data * np.geomspace(1, 100, 30)


def outliers(rng, m, n, s):
    data = rng.normal(size=(n, 50))
    data[:m] += 0.1 * s
    return data * np.where(rng.random((n, 1)) < 0.03, 30, 1)


def mixture(rng, sigma):
    """Four components at (±20, ±20). In the first 500 of 1,000 rows, one has this sd."""
    component = rng.integers(4, size=1000)
    sds = np.where((component == 0) & (np.arange(1000) < 500), sigma, 1)
    centres = 20 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    return centres[component] + rng.normal(size=(1000, 2)) * sds[:, None]


def perturbed_uniform(rng, d, amplitude):
    """500 rows with a smooth bump and dip in each of 2^d cells, and 500 uniform ones."""

    def bump(v):
        return np.exp(-1 / np.maximum(1 - v * v, 1e-9))

    proposed, signs = rng.random((3000, d)), rng.choice([-1, 1], (2,) * d)
    cell = (2 * proposed).astype(int)
    u = 2 * proposed - cell - 1
    waves = (bump(4 * u + 3) - bump(4 * u + 1)).prod(axis=1)
    density = 1 + amplitude * np.e**d * signs[tuple(cell.T)] * waves
    return np.vstack([proposed[2 * rng.random(3000) < density][:500], rng.random((500, d))])


# The better of MMD-FUSE and MMDAgg, from the results that Biggs, Schrab and Gretton (2023) stored.
PUBLISHED = {
    "mixture, sd 1.6": (partial(mixture, sigma=1.6), 0.675),
    "mixture, sd 0.7": (partial(mixture, sigma=0.7), 0.51),
    "perturbed uniform, d = 1": (partial(perturbed_uniform, d=1, amplitude=0.4), 0.88),
    "perturbed uniform, d = 2": (partial(perturbed_uniform, d=2, amplitude=0.8), 0.885),
}


@cache
def _digits():
    from sklearn.datasets import load_digits

    return load_digits()


def blurred_digits(rng, m, n, s):
    images = rng.permutation(_digits().images)[:n]
    images[:m] += 0.17 * s**0.5 * (gaussian_filter(images[:m], (0, 1, 1)) - images[:m])
    return images.reshape(n, -1)


def more_of_one_digit(rng, m, n, s):
    order = rng.permutation(len(_digits().data))
    eights = order[_digits().target[order] == 8][: round(0.2 * s * m)]
    return _digits().data[np.append(eights, rng.permutation(np.setdiff1d(order, eights)))[:n]]


def lognormal_shift(rng, m, n, s):
    logs = rng.normal(size=(n, 30))
    logs[:m] += 0.1 * s
    return np.exp(logs)


def skewness(rng, m, n, s):
    """Both samples have mean 0 and variance 1."""
    data, shape = rng.normal(size=(n, 5)), 3 / s
    data[:m] = (rng.gamma(shape, size=(m, 5)) - shape) / shape**0.5
    return data


def binary_rates(rng, m, n, s):
    rates = np.full((n, 60), 0.2)
    rates[:m, :10] += 0.085 * s
    return (rng.random((n, 60)) < rates).astype(float)


def binary_dependence(rng, m, n, s):
    data = rng.integers(2, size=(n, 20)).astype(float)
    copied = rng.random((m, 10)) < 0.35 * s**0.5
    data[:m, 10:] = np.where(copied, data[:m, :10], data[:m, 10:])
    return data


def _counts(rng, means):
    depth = rng.lognormal(0, 0.3, (len(means), 1))
    return np.log1p(rng.negative_binomial(2, 2 / (2 + depth * means)))


def counts_of_some_genes(rng, m, n, s):
    means = np.tile(np.geomspace(0.1, 10, 200), (n, 1))
    means[:m, ::10] *= 1 + 0.3 * s
    return _counts(rng, means)


def counts_of_a_rare_type(rng, m, n, s):
    means = np.tile(np.geomspace(0.1, 10, 200), (n, 1))
    means[: round(0.08 * s * m), ::5] *= 8
    return _counts(rng, means)


ALTERNATIVES = {
    draw.__name__.replace("_", " "): draw
    for draw in (
        *(shift, spread, heavy, correlation, blobs, lesion),
        *(few_features, small_lesion, quiet_direction, few_variances, mixed_units, outliers),
        *(blurred_digits, more_of_one_digit, lognormal_shift, skewness),
        *(binary_rates, binary_dependence, counts_of_some_genes, counts_of_a_rare_type),
    )
}
