"""A seed gives what it gave in the release that `tests.corpus` recorded."""

import json

import pytest

from tests import corpus

RECORDED = json.loads(corpus.FILE.read_text(encoding="utf-8"))


def _depends_on_blas(figure):
    """The whitened part is factorized by BLAS and then rounded, so another CPU may move it a bit.

    The p-values that allow for all parts move with it.
    """
    if "parts." in figure:
        return "whitened" in figure or figure.endswith("pvalue_adjusted")
    of_a_map = "features." in figure or "observations." in figure
    return figure.endswith(("statistic", "pvalue")) and not of_a_map


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", corpus.CASES)
def test_a_seed_gives_the_recorded_result(case, backend):
    expected, actual = RECORDED[case]["figures"], corpus.run(case, backend)
    assert expected.keys() <= actual.keys()
    moved = any(
        actual[figure] != pytest.approx(value, rel=1e-9, nan_ok=True)
        for figure, value in expected.items()
        if figure.endswith("whitened.statistic")
    )
    for figure, value in expected.items():
        slack = 0.011 if moved and _depends_on_blas(figure) else 1e-11  # three permutations
        assert actual[figure] == pytest.approx(value, rel=1e-9, abs=slack, nan_ok=True), figure
