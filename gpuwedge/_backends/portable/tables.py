"""The sums for each pair of groups, in plain NumPy."""

import numpy as np

from gpuwedge._backends.jobs import TableJob, pair_numbers
from gpuwedge._backends.permutations import Shuffling
from gpuwedge._core.arrays import Host
from gpuwedge._core.splitmix import word
from gpuwedge._core.threads import checkpoint

_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)


def shuffle_labels(plan: Shuffling, start: int, stop: int) -> Host:
    """Return the labellings with these numbers, one in each column."""
    keys, columns = word(plan.key, np.arange(start, stop)), np.arange(stop - start)
    labels = np.zeros((len(plan.groups), len(keys)), plan.groups.dtype)
    starts, sizes = plan.starts[:-1], np.diff(plan.starts)
    for place in range(sizes.max()):
        checkpoint()
        starts, sizes = starts[sizes > place], sizes[sizes > place]
        units, choices = starts + place, np.uint64(place + 1)
        random = word(keys, units[:, None])
        picked = ((random >> _HALF) * choices + ((random & _LOW) * choices >> _HALF)) >> _HALF
        picked = starts[:, None] + picked.astype(np.int64)
        labels[units] = labels[picked, columns]
        labels[picked, columns] = plan.groups[units, None]
    return labels


class PortableTableCounter:
    """Counts one labelling at a time."""

    def __init__(self, job: TableJob, memory: int, threads: int) -> None:
        self._job, self._numbers = job, pair_numbers(job.n_groups)
        room = memory // (4 * threads * (2 * job.n_units + 8 * job.n_rows))
        self.batch, self.threads = 32 * max(1, min(128, room // 32)), threads

    def drawn(self, start: int, stop: int) -> Host:
        return self.given(shuffle_labels(self._job.shuffling, start, stop), stop - start)

    def given(self, labels: Host, size: int) -> Host:
        job = self._job
        sums = np.empty((job.n_rows, labels.shape[1]), job.dtype)
        for column, groups in enumerate(np.ascontiguousarray(labels.T)):
            checkpoint()
            pairs = self._numbers[groups[job.first], groups[job.second]]
            sums[:, column] = np.bincount(pairs, job.weights, job.n_rows)  # exact below 2**53
        return sums
