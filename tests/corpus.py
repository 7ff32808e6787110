"""Seeded calls of every public function, on plain and awkward designs.

``tests/data/corpus.json`` has their results, and says which release gave each. To add a case, or to
record a result that a release corrects, name it:

    python -m tests.corpus "compare, pairs"
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial.distance import pdist

import gpuwedge as gw
from tests.figures import figures

FILE = Path(__file__).parent / "data" / "corpus.json"


def _rows(n, *shape, law="standard_normal", groups=2):
    """Return rows whose first group differs a little, so that no p-value sits at its floor."""
    values = getattr(np.random.default_rng(n), law)(size=(n, *shape))
    values[::groups] += 1.5 / np.sqrt(n)
    return values


def _counts(n, d, rate=1.0):
    rng = np.random.default_rng(d)
    return rng.poisson(rate * rng.lognormal(size=d), (n, d)) + np.eye(n, d, dtype=int)[:, ::-1]


def _labels(n, groups=2):
    return np.arange(n) % groups


def _two(function, data, **options):
    return partial(function, data[::2], data[1::2], **options)


def _on_graph(function, n=60, **options):
    def call(**run):
        return function(gw.build_graph(_rows(n, 4), k=4, rng=2), _labels(n), **options, **run)

    return call


def _compare(data, groups=2, **options):
    labels = _labels(data.shape[0], groups) if isinstance(groups, int) else groups
    return partial(gw.compare, data, labels, **options)


def _with_gaps(data):
    data.ravel()[::17] = np.nan
    return data


def _with_outlier(data):
    data[3] += 1e4
    return data


_UNEQUAL_SUBJECTS = np.repeat(np.arange(24), np.arange(24) % 5 + 2)
_AGES = np.random.default_rng(1).normal(size=3100) + 0.4 * _labels(3100)

_ANOVA = partial(gw.anova, _rows(66, 6), "g * age", {"g": list("abc" * 22), "age": _AGES[:66]})

CASES = {
    **{
        f"distances, {metric}": partial(gw.pairwise_distances, _counts(20, 40) + 0.5, metric=metric)
        for metric in ("euclidean", "cityblock", "cosine", "correlation", "braycurtis", "gower")
    },
    "graph, trees": partial(gw.build_graph, _rows(300, 20)),
    "graph, neighbours": partial(gw.build_graph, _rows(200, 9), "knn", weights="rank"),
    "graph, matching": partial(gw.build_graph, _rows(41, 3), "mdp", k=2),
    "graph, ties": partial(gw.build_graph, _counts(150, 4)),
    "graph, approximate": partial(gw.build_graph, _rows(5100, 4), k=2, approximate=True),
    "two samples": _two(gw.two_sample_test, _rows(120, 10)),
    "two samples, unequal": partial(gw.two_sample_test, _rows(8, 3), _rows(90, 3), weights="rank"),
    "two samples, enumerated": _two(gw.two_sample_test, _rows(10, 2)),
    "two samples, pairs": _two(gw.two_sample_test, _rows(60, 5), strata=np.arange(60) % 30),
    "edge counts, subjects": _on_graph(gw.edge_count_test, subjects=np.arange(60) % 20),
    "sweep": _on_graph(gw.sweep_k, strata=np.arange(60) // 10),
    "discrete": _two(gw.discrete_test, _counts(200, 2)),
    "discrete, union": _two(gw.discrete_test, _counts(90, 2), method="union", k=1),
    "k samples": partial(gw.k_sample_test, _rows(96, 6), _labels(96, 4), compare="all"),
    "k samples, strata": _on_graph(gw.k_sample_test, strata=np.arange(60) // 6),
    "k samples, many": partial(gw.k_sample_test, _rows(150, 3), _labels(150, 30)),
    "multiscale": _two(gw.multiscale_test, _rows(150, 12)),
    "multiscale, strata": _two(gw.multiscale_test, _rows(80, 4), strata=np.arange(80) % 8),
    "multiscale, subjects": _two(gw.multiscale_test, _rows(120, 4), subjects=np.arange(120) // 4),
    "multiscale, outlier": _two(gw.multiscale_test, _with_outlier(_rows(70, 4))),
    "multiscale, landmarks": _two(gw.multiscale_test, _rows(3100, 5)),
    "compare": _compare(_rows(140, 15)),
    "compare, eight a group": _compare(_rows(16, 6)),
    "compare, enumerated": _compare(_rows(10, 3)),
    "compare, unequal": _compare(_rows(100, 8), np.arange(100) % 10 == 0),
    "compare, four groups": _compare(_rows(88, 7, groups=4), 4, pairs=0),
    "compare, forty groups": _compare(_rows(200, 5), 40),
    "compare, pairs": _compare(_rows(64, 20), strata=np.arange(64) // 2),
    "compare, strata": _compare(_rows(90, 9), 3, strata=np.arange(90) % 7),
    "compare, subjects": _compare(
        _rows(len(_UNEQUAL_SUBJECTS), 6), _UNEQUAL_SUBJECTS % 2, subjects=_UNEQUAL_SUBJECTS
    ),
    "compare, subsets": _compare(_rows(84, 4), by=np.arange(84) // 42),
    "compare, ties": _compare(_counts(110, 12)),
    "compare, heavy tails": _compare(_rows(72, 10, law="standard_cauchy")),
    "compare, outlier": _compare(_with_outlier(_rows(66, 5))),
    "compare, many features": _compare(_rows(50, 3000)),
    "compare, distances alone": partial(
        gw.compare, pdist(_rows(56, 5), "cityblock"), _labels(56), metric="precomputed"
    ),
    "compare, communities": _compare(_counts(48, 30), metric="braycurtis", transform="relative"),
    "compare, sparse": _compare(sparse.csr_array(_counts(130, 400, 0.02)), metric="cosine"),
    "compare, missing values": _compare(_with_gaps(_rows(62, 6)), metric="gower"),
    "compare, covariates": _compare(_rows(124, 8), covariates={"age": _AGES[:124]}),
    "compare, images": _compare(_rows(44, 5, 6), tfce=True),
    "compare, values": _compare(_rows(16, 900)),
    "compare, small study": _compare(_rows(24, 8), covariates=_AGES[:24]),
    "compare, confounded pairs": _compare(
        _rows(80, 8),
        np.arange(80) % 2,
        strata=np.arange(80) // 2,
        covariates=_AGES[:80] / _AGES.std() + np.arange(80) % 2,
    ),
    "compare, gradient": _compare(_counts(36, 25), 3, metric="braycurtis", covariates=_AGES[:36]),
    "compare, rarefied": _compare(_counts(42, 30, 3), rarefy=True, transform="clr"),
    "one sample": partial(gw.compare, _rows(30, 8), against=0),
    "one sample, subjects": partial(
        gw.compare, _rows(32, 4), against=0, subjects=np.arange(32) // 4
    ),
    "associate": partial(gw.associate, _rows(80, 9), _AGES[:80]),
    "associate, ties and strata": partial(
        gw.associate, _counts(60, 7), _AGES[:60].round(), strata=np.arange(60) % 3
    ),
    "associate, confounder": partial(
        gw.associate, _rows(70, 5), _AGES[:70], covariates=_AGES[70:140]
    ),
    "anova": _ANOVA,
    "anova, matching": partial(_ANOVA, adjust="matching", test=["g", "age"]),
    "anova, within subjects": partial(_ANOVA, subjects=np.arange(66) % 33, test="g:age"),
    "one sample, covariates": partial(gw.compare, _rows(30, 5), against=0, covariates=_AGES[:30]),
    "compare, cluster p": _compare(_rows(24, 6, 5), cluster_p=0.05),
    "screen": partial(
        gw.screen, _rows(560, 5), np.arange(560) // 20 * (np.arange(560) >= 500), control=0
    ),
    "screen, pairwise": partial(
        gw.screen, _rows(90, 5), _labels(90, 3), control=0, metric="cityblock"
    ),
    "compare, landmarks": _compare(_rows(3100, 6)),
    "compare, landmarks and strata": _compare(_rows(3060, 4), 3, strata=np.arange(3060) % 5),
}


def run(name, backend="numpy"):
    """Return a case's figures. An array is summed up by its size and two weighted sums."""
    call = CASES[name]
    kind = name.partition(",")[0]
    options = {"distances": {}, "graph": {"rng": 7}}.get(kind, {"rng": 7, "n_resamples": 299})
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = call(backend=backend, **options)
    return {figure: _summary(values) for figure, values in figures(result).items()}


def _summary(values):
    if not values.ndim:
        return float(values)
    flat = values.ravel().astype(float)
    weights = 1 + np.arange(flat.size) * 0.6180339887 % 1  # which tell the order too
    return [flat.size, float(np.sum(flat * weights)), float(np.sum(flat * flat * weights))]


if __name__ == "__main__":
    corpus = json.loads(FILE.read_text(encoding="utf-8")) if FILE.exists() else {}
    for case in sys.argv[1:] or [case for case in CASES if case not in corpus]:
        corpus[case] = {"release": gw.__version__, "figures": run(case)}
    lines = (f"{json.dumps(case)}: {json.dumps(corpus[case])}" for case in CASES)
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
