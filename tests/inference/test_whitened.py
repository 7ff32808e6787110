"""The whitened part's Gram matrix, of which most is summed in whole numbers."""

import numpy as np
import pytest
from scipy import sparse

from gpuwedge._core.run import Run
from gpuwedge._inference.forms.regressors import Indicators
from gpuwedge._inference.measure.blocks import Blocks
from gpuwedge._inference.parts import whitened
from gpuwedge._study import Measure, Study


def regressors_of(strata):
    run = Run("numpy", 2, seed=0)
    columns = {"labels": np.arange(len(strata)) % 2, "strata": strata}
    data = {"data": np.arange(len(strata))[:, None] * 1.0}
    study = Study.of_samples(data, columns, Measure(), run).resampled(99)
    return Indicators.of(Blocks(study.design, run), study.scheme)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("sizes", [[24], [10, 14]])
@pytest.mark.parametrize(("n_alike", "n_others"), [(200, 0), (200, 150), (0, 150), (0, 0)])
def test_the_gram_matrix_is_its_definition(n_alike, n_others, sizes, layout, rng, monkeypatch):
    monkeypatch.setattr(whitened, "ENTRIES", 1)  # so that there are several blocks
    strata = np.repeat(np.arange(len(sizes)), sizes)
    in_strata = [strata == code for code in range(len(sizes))]
    alike = np.tile(10 * np.arange(24) - 103, (n_alike, 1))
    for units in in_strata:
        alike[:, units] = rng.permuted(alike[:, units], axis=1)
    varying = np.vstack([alike, rng.integers(-127, 128, (n_others, 24))])
    columns = rng.permutation(np.vstack([varying, np.full((3, 24), 7)])).astype(np.int8)

    regressors = regressors_of(strata)
    z = varying / np.sqrt(regressors.moments(varying)[1])[:, None]
    for units in in_strata:
        z[:, units] -= z[:, units].mean(axis=1, keepdims=True)
    gram = whitened._Standardized(layout(columns), regressors).gram()
    np.testing.assert_allclose(gram, z.T @ z, rtol=0, atol=1e-10)
