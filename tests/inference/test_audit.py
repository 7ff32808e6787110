"""A cut of the audit in `bench.audit`: the level and the power of each kind of generated design."""

import numpy as np
import pytest
from scipy.stats import binom

from bench import audit
from bench.designs import KINDS
from tests.conftest import need

pytestmark = pytest.mark.filterwarnings("ignore::gpuwedge.InputWarning")

TRIALS, MOST_ROWS = 24, 48
RARELY = 1e-3  # the chance that a test which meets its targets fails here


def most_rejections(trials):
    return binom.isf(RARELY, trials, audit.HIGHEST_LEVEL)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_level_and_power(kind):
    need("formulaic")
    trials = [audit.trial(seed, kind, None, MOST_ROWS) for seed in range(TRIALS)]
    figures = audit.Figures(*np.array(trials, float).T)
    assert not figures.refused.any()
    assert figures.level.sum() <= most_rejections(TRIALS)
    assert figures.any_feature.sum() <= most_rejections(TRIALS)

    # The two tests see the same data, so only the trials on which they disagree count.
    if kind != "rare species":  # there Freedman and Lane's test does not hold its level
        lost = np.count_nonzero(figures.power < figures.peer_power)
        compared = np.count_nonzero(figures.peer_power == 1)
        assert lost <= binom.isf(RARELY, compared, 1 - audit.LEAST_POWER)


def test_the_commonest_designs():
    need("formulaic")
    kinds = "two way", "group by time", "nesting"
    levels = [audit.trial(seed, kind, None, 30).level for kind in kinds for seed in range(6)]
    assert sum(levels) <= most_rejections(len(levels))
