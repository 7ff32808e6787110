"""A sample meets the control: their pool, the parts' statistics, and the energy distance."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends import subsets
from gpuwedge._backends.protocol import Backend
from gpuwedge._backends.subsets import NEIGHBOURS, Pool
from gpuwedge._backends.whole import Coordinates, distances_of, squared_lengths
from gpuwedge._core.arrays import Host, count, densified, groups_of, to_host
from gpuwedge._core.order import word
from gpuwedge._inference.screens import columns, energy
from gpuwedge._inference.screens.control import Control, Encoded, Totals, weights_in
from gpuwedge._inference.screens.sweep import (
    Lists,
    Sweep,
    in_order,
    lists_of,
    no_lists,
    on_device,
    side_of,
)

_WEIGHT_STEPS = 2.0**24  # in a z-score of 1
_FIRST_ID = 2**30  # of a sample's rows, above those of any control
_FOR_A_CENTRE = 10  # controls, whose own mean then hardly shrinks them


class Sample(NamedTuple):
    """Some rows as they were given, with each one's stratum. The strata must rise."""

    rows: Any
    strata: Host


class _Expected(NamedTuple):
    """What a random subset has on average."""

    strength: float
    remoteness: float
    inward: float
    """The chance that a member's neighbour is a member too."""


class Meeting:
    """One sample's test, ready to be permuted."""

    pool: Pool
    distance: energy.Estimate

    def __init__(
        self, control: Control, sample: Sample, controls: Coordinates, backend: Backend
    ) -> None:
        """``controls`` are the control's coordinates, where the back end holds them."""
        self._control = control
        self._strata = {code: slice(at[0], at[-1] + 1) for code, at in groups_of(sample.strata)}
        encoded = control.encoder(sample.rows, sample.strata)
        self.n_far = encoded.n_far

        # The sample's own values give its random choices. So no other sample changes them, and
        # the samples of a screen do not all draw the same controls.
        digest = hashlib.blake2b(encoded.table.columns.tobytes(), digest_size=8).digest()
        key = word(control.key, np.frombuffer(digest, "<u8"))[0]
        first_id = _FIRST_ID + int(key) % 2**29
        ids = np.arange(first_id, first_id + len(sample.strata), dtype=np.int32)

        changed, lists, sums = self._measure(encoded.coordinates, ids, controls, backend)
        near = self._pooled_lists(ids, changed, lists)
        means, weights, self._expected = self._moments(encoded, near)
        self.pool = Pool(encoded.table, self._layout(), near, means, weights, key)

        if energy.needs_pairs_of_strata(np.bincount(sample.strata)):
            self.distance = self._distance_across_strata(encoded.coordinates)
        else:
            self.distance = energy.within_strata(sums)
        self.distance = self.distance.times(control.encoder.space.step)

    def _measure(
        self, own_rows: Coordinates, ids: Host, controls: Coordinates, backend: Backend
    ) -> tuple[Host, Lists, list[energy.Sums]]:
        """Take the distances within each of the sample's strata.

        Return the ids of the rows that have new lists, those lists, and each stratum's sums.
        """
        control = self._control
        sweep = Sweep(control.encoder.space.is_squared, control.key, backend)
        own_rows = on_device(own_rows, backend)
        changed = []
        lists = []
        sums = []
        for code, own in self._strata.items():
            tested, aside = control.strata[code]
            rows = own_rows.take(own)
            ours = side_of(ids[own], backend, no_lists(count(own)))
            tested_ids = np.arange(tested.start, tested.stop, dtype=np.int32)
            theirs = side_of(tested_ids, backend, control.lists.take(tested))

            to_tested, of_tested = sweep(rows, controls.take(tested), (ours, theirs))
            within = sweep(rows, rows, (ours, side_of(ids[own], backend)))[0]
            to_aside, of_aside = sweep(rows, controls.take(aside))
            among_controls = np.append(control.distance_sums[tested], control.distance_sums[aside])
            of_controls = np.append(of_tested, of_aside)
            sums.append(energy.Sums(within, to_tested + to_aside, of_controls, among_controls))

            assert theirs.neighbours is not None
            has_sample = np.unique(np.flatnonzero(theirs.neighbours >= _FIRST_ID) // NEIGHBOURS)
            changed += [tested_ids[to_host(has_sample)], ids[own]]
            lists += [lists_of(theirs, has_sample), lists_of(ours)]
        return np.concatenate(changed), Lists(*map(np.concatenate, zip(*lists, strict=True))), sums

    def _pooled_lists(self, ids: Host, changed: Host, new: Lists) -> Host:
        """Return `Pool.near`. The sample's ``ids`` become places after the controls'."""
        control = self._control
        n_controls = len(control.strengths)
        size = n_controls + len(ids)

        def places(of_rows: Host) -> Host:
            return np.where(of_rows >= _FIRST_ID, of_rows - ids[0] + n_controls, of_rows)

        lists = places(in_order(new, changed, control.key).ids)
        old = control.lists.ids[changed[changed < _FIRST_ID]]

        near = np.empty((size, NEIGHBOURS + 1), np.int32)
        nearest_last = near[:, NEIGHBOURS - 1 :: -1]
        nearest_last[:n_controls] = control.lists.ids
        nearest_last[places(changed)] = lists
        near[:, :NEIGHBOURS][near[:, :NEIGHBOURS] < 0] = size

        strengths = weights_in(lists, size) - weights_in(old, size)
        strengths[:n_controls] += control.strengths
        near[:, NEIGHBOURS] = strengths
        return near

    def _layout(self) -> Host:
        """Return `Pool.strata`."""
        rows = []
        for code, own in self._strata.items():
            tested = self._control.strata[code].tested
            rows += [(tested.start, tested.stop - tested.start, own.start)] * (own.stop - own.start)
        return np.array(rows, np.int32)

    def _moments(self, encoded: Encoded, near: Host) -> tuple[Host, Host, _Expected]:
        """Return the means of the columns' sums, what makes their gaps z-scores, and the rest."""
        control = self._control
        own_strengths = near[len(control.strengths) :, NEIGHBOURS]
        means = np.zeros(encoded.table.columns.shape[1])
        variances = np.zeros(len(means))
        strength = remoteness = inward = 0.0
        for code, own in self._strata.items():
            tested = control.strata[code].tested
            m = own.stop - own.start
            n = m + tested.stop - tested.start
            sums, squares, values = map(np.add, control.totals[code], Totals.of(encoded.table, own))
            means += sums * (m / n)
            variances += (squares - sums * (sums / n)) * (m * (n - m) / (n * (n - 1)))
            strength += (near[tested, NEIGHBOURS].sum() + own_strengths[own].sum()) * (m / n)
            remoteness += values[columns.REMOTENESS] * (m / n)
            inward += (m - 1) / max(n - 2, 1) * m / len(own_strengths)

        # A column that hardly varies has sums that rounding its mean would distort.
        weights = np.where(variances > 1e-6, _WEIGHT_STEPS / np.sqrt(np.maximum(variances, 1)), 0)
        expected = _Expected(strength, remoteness, inward)
        return np.rint(means).astype(np.int64), np.rint(weights).astype(np.int64), expected

    def _distance_across_strata(self, coordinates: Coordinates) -> energy.Estimate:
        control = self._control
        most = max(2, energy.ROWS_ACROSS_STRATA // len(self._strata))
        blocks = []
        in_sample = []
        for code, own in self._strata.items():
            controls = control.coordinates.values[control.strata[code].tested]
            block = np.vstack([densified(coordinates.values[own]), densified(controls[:most])])

            # The few rows that are set aside give a rough centre, which would blur the distance.
            if controls.shape[0] >= _FOR_A_CENTRE:
                block -= np.rint(controls.mean(axis=0))
            blocks.append(block)
            in_sample.append(np.arange(len(block)) < own.stop - own.start)

        values = np.vstack(blocks)
        rows = Coordinates(values, np.square(values).sum(axis=1))
        squares = np.maximum(squared_lengths(rows, rows), 0)
        distances = distances_of(squares, control.encoder.space.is_squared).astype(np.float64)
        strata = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
        return energy.across_strata(distances, np.concatenate(in_sample), strata)

    def observed(self) -> Host:
        """Return each part's statistic for the sample itself."""
        n_controls = len(self._control.strengths)
        own_rows = np.arange(n_controls, n_controls + self.pool.size)
        return self.statistics(subsets.sums_of(self._control.table, self.pool, own_rows[None]))[
            :, 0
        ]

    def statistics(self, sums: Host) -> Host:
        """Turn the sums of some subsets into a row for each of `PART_NAMES`."""
        expected = self._expected
        values = sums[subsets.VALUES : subsets.LARGEST]
        largest = sums[subsets.LARGEST : subsets.SQUARES]
        squares = sums[subsets.SQUARES :]

        # As in `compare`, a sum over pairs loses what each row would add to it on its own.
        def of_pairs(block: int, own: int) -> Host:
            return squares[block] - (1 - 2 * expected.inward) * values[own]

        parts = {
            "near_location": sums[subsets.PAIRS] - expected.inward * sums[subsets.STRENGTH],
            "near_spread": np.abs(sums[subsets.STRENGTH] - expected.strength),
            "middle": of_pairs(columns.MIDDLE, columns.OWN_MIDDLE),
            "wide_location": of_pairs(columns.WIDE, columns.OWN_WIDE),
            "wide_spread": np.abs(values[columns.REMOTENESS] - expected.remoteness),
            "feature_location": largest[columns.LOCATION],
            "feature_spread": largest[columns.SPREAD],
            "whitened": of_pairs(
                self._control.encoder.columns.whitened_block, columns.OWN_WHITENED
            ),
        }
        return np.array([parts[name] for name in PART_NAMES], np.float64)


PART_NAMES = (
    *("near_location", "near_spread", "middle", "wide_location", "wide_spread"),
    *("feature_location", "feature_spread", "whitened"),
)
