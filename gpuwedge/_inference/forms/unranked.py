"""The features' own values as columns, for clusters that are formed by t or F.

Under permutations, a column's squared z-score is its R² times the degrees of freedom that the
strata leave. t and F rise with R², so a threshold on them is one on that z-score.
"""

import math

import numpy as np

from gpuwedge._backends.batches import LARGEST_ENTRY
from gpuwedge._core.arrays import Host
from gpuwedge._core.files import roomy_empty
from gpuwedge._core.threads import map_tasks
from gpuwedge._distances.features import Features
from gpuwedge._inference.measure.blocks import Blocks


def unranked_columns(features: Features, blocks: Blocks) -> Host:
    """Return the units' centred values, in as many digits as a sum may have."""
    columns = roomy_empty((blocks.size, features.size), np.int16)

    def store(span: slice) -> None:
        values = blocks.means(features.dense(span))
        columns[:, span] = blocks.rounded(values, LARGEST_ENTRY)[0].T

    map_tasks(store, features.blocks(sparse=False), blocks.threads)
    return columns.T


def z_of_pvalue(pvalue: float, df: int, df_left: int, side: int) -> float:
    """Return the z-score whose t or F has some p-value. ``df_left`` includes the term's ``df``."""
    from scipy.special import betainccinv

    if df_left <= df:
        raise ValueError("cluster_p needs t, and no degree of freedom is left for its error.")
    r_squared = betainccinv(df / 2, (df_left - df) / 2, 2 * pvalue if side else pvalue)
    return math.sqrt(df_left * r_squared)
