"""Redraws of the regressor, in batches that a back end can sum.

A *flip* gives each unit a random sign. It allows for unequal variances, but not for skewed data
beside a rare group. A *shuffle* moves the units within their strata, and does the opposite.

Redraw number i depends on the key and on i alone. Each matrix product here is of short vectors on
a grid of 2**-24, so it rounds nothing, in whatever order it is summed. So every thread, batch size
and worker gets the same bits.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from gpuwedge._backends.batches import LARGEST_REGRESSOR, Batch, Coding
from gpuwedge._backends.permutations import BLOCK, PermutationScheme
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.order import shuffles_within, word
from gpuwedge._core.threads import checkpoint
from gpuwedge._inference.nulls.model import Model

Move = Literal["flip", "shuffle"]

_GRID = 2.0**24
_ABSORBED = 1e-4  # the length below which a redrawn column is only rounding
_FEWEST_STEPS = 2  # of a rounded regressor, in one standard deviation
_ENTRIES = 2**16  # that are worked on at a time, so that they stay in the cache
_BYTES_FOR_AN_ENTRY = 16  # of a batch, with the copies that a back end makes
_SMALLEST_BATCH = 32
_STEPS_TO_DRAW = 1000  # one entry


def _on_grid(values: Host) -> Host:
    return np.rint(values * _GRID) / _GRID


def _inverse(values: Host) -> Host:
    """Return 1 over each value, or 0 for a 0."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


class Covariance(NamedTuple):
    """That of the residuals within each unit. It has a value for each of `Model.own_pairs`."""

    first: Host
    second: Host
    values: Host


@dataclass(frozen=True)
class Redrawn(Batch):
    """A batch of regressors. Its ``factors`` make a feature's sum a z-score."""

    form_factors: Host | None = None
    """Each is 1 over the standard deviation of a quadratic form, up to a constant."""


@dataclass(frozen=True)
class Redraws:
    """All that fixes the redraws. Their arrays are (redraws, columns, reduced rows)."""

    regressor: Host
    nuisance: Host
    """Both are (columns, reduced rows), and on the grid."""
    strata: Host | None
    unit_of: Host
    covariance: Covariance
    first_pairs: Host
    """Where each unit's pairs start in the covariance."""

    @classmethod
    def of(cls, model: Model, own_products: Host) -> "Redraws":
        """``own_products`` are the residuals' mean products, for each of `Model.own_pairs`."""
        # They are scaled up for their leverage, as in HC2 (MacKinnon and White, 1985).
        first, second = model.own_pairs()
        kept = model.shares_kept()[first]
        scaled = np.divide(own_products, kept, out=np.zeros(len(kept)), where=kept > 1e-9)
        covariance = Covariance(first, second, scaled)

        regressor = _on_grid(np.ascontiguousarray(model.regressor.T))
        nuisance = _on_grid(np.ascontiguousarray(model.nuisance.T))
        first_pairs = np.unique(model.unit_of[covariance.first], return_index=True)[1]
        return cls(regressor, nuisance, model.strata, model.unit_of, covariance, first_pairs)

    @property
    def moves(self) -> tuple[Move, ...]:
        """Contrasts within subjects have no place to move to, and one sample has no other."""
        return ("flip",) if self.strata is None else ("flip", "shuffle")

    @property
    def n_flipped(self) -> int:
        """The units whose sign matters."""
        return len(np.unique(self.unit_of[np.abs(self.regressor).max(axis=0) > 0]))

    def observed(self) -> Redrawn:
        """Return the true regressor, treated as each redraw is."""
        return self._batch([self._finished(self.regressor[None])])

    def drawn(self, move: Move, key: np.uint64, start: int, stop: int) -> Redrawn:
        """Return the redraws with these numbers."""
        keys = word(key, np.arange(start, stop))
        make = self._flipped if move == "flip" else self._shuffled
        pieces = []
        for some in spans(len(keys), max(1, _ENTRIES // self.regressor.size)):
            checkpoint()
            pieces.append(self._finished(make(keys[some])))
        return self._batch(pieces)

    def _flipped(self, keys: Host) -> Host:
        n_units = len(self.first_pairs)
        words = word(keys[:, None], np.arange(-(-n_units // 64)))
        bits = np.unpackbits(words.view(np.uint8), axis=1, count=n_units).view(np.int8)
        signs = 1 - 2 * bits
        if n_units < len(self.unit_of):
            signs = signs[:, self.unit_of]
        return self.regressor * signs[:, None, :]

    def _shuffled(self, keys: Host) -> Host:
        assert self.strata is not None
        orders = shuffles_within(keys, self.strata)
        return np.stack([column[orders] for column in self.regressor], axis=1)

    def _without_nuisance(self, draws: Host) -> Host:
        flat = draws.reshape(-1, draws.shape[2])
        residuals = flat - _on_grid(flat @ self.nuisance.T) @ self.nuisance
        if self.strata is not None and self.strata[-1] == 0:
            residuals -= flat.mean(axis=1, keepdims=True)
        elif self.strata is not None:
            sizes = np.bincount(self.strata)
            means = np.add.reduceat(flat, np.cumsum(sizes) - sizes, axis=1) / sizes
            residuals -= np.repeat(means, sizes, axis=1)
        return residuals.reshape(draws.shape)

    def _finished(self, draws: Host) -> tuple[Host, Host, Host]:
        """Return some redraws as small whole numbers, with two sums over their units.

        Those are of each unit's share in the variance of a feature's sum, and of its square.
        """
        whole = _rounded(_orthonormal(self._without_nuisance(draws)))
        first, second, covariances = self.covariance
        has_pairs = len(first) > len(self.unit_of)
        products = whole[..., first] * whole[..., second] if has_pairs else whole * whole
        of_units = products.sum(axis=1) * covariances
        if has_pairs:
            of_units = np.add.reduceat(of_units, self.first_pairs, axis=1)
        of_units = np.ascontiguousarray(of_units)  # so that each row is summed in one order
        return whole.astype(np.int8), of_units.sum(axis=1), np.square(of_units).sum(axis=1)

    def _batch(self, pieces: list[tuple[Host, Host, Host]]) -> Redrawn:
        whole, variances, own_squares = (np.concatenate(a) for a in zip(*pieces, strict=True))
        size, df, _ = whole.shape
        labels = np.ascontiguousarray(whole.transpose(2, 1, 0))
        dtype = Batch(Coding.NUMBERS, labels, df, size).score_dtype
        factors = np.sqrt(df * _inverse(variances)).astype(dtype)
        # A form sums over pairs of different units, so each unit's square is left out.
        of_pairs = np.square(variances) - own_squares
        of_pairs[of_pairs <= 1e-12 * own_squares] = 0
        return Redrawn(Coding.NUMBERS, labels, df, size, factors, np.sqrt(_inverse(of_pairs)))


def _orthonormal(draws: Host) -> Host:
    """Make each draw's columns orthonormal, by Gram and Schmidt. An absorbed column becomes 0."""
    for at in range(draws.shape[1]):
        column = draws[:, at]
        earlier = draws[:, :at]
        if at:
            along = _on_grid(earlier @ _on_grid(column)[:, :, None])
            column -= (along.transpose(0, 2, 1) @ earlier)[:, 0]
        lengths = np.sqrt(np.square(column).sum(axis=1, keepdims=True))
        column *= _inverse(lengths * (lengths > _ABSORBED))
        if at + 1 < draws.shape[1]:
            column[:] = _on_grid(column)
    return draws


def _rounded(draws: Host) -> Host:
    """Round each draw as finely as a back end allows. Only a very far value is clipped."""
    largest = np.abs(draws).max(axis=(1, 2), keepdims=True)
    least_scale = _FEWEST_STEPS * np.sqrt(draws.shape[2])
    draws *= np.maximum(LARGEST_REGRESSOR * _inverse(largest), least_scale)
    return np.rint(draws, out=draws).clip(-LARGEST_REGRESSOR, LARGEST_REGRESSOR, out=draws)


@dataclass(frozen=True)
class RedrawJob:
    """A `Job` whose output is the redraws themselves."""

    redraws: Redraws
    move: Move
    scheme: PermutationScheme
    entries: int
    """The products that each column of a redraw leads to."""
    needs_float64 = True

    @property
    def steps(self) -> int:
        regressor = self.redraws.regressor
        return len(regressor) * self.entries + _STEPS_TO_DRAW * regressor.size

    @property
    def n_units(self) -> int:
        return len(self.redraws.unit_of)

    def counter(self, backend: Backend) -> "_RedrawSource":
        return _RedrawSource(self, backend)


class _RedrawSource:
    def __init__(self, job: RedrawJob, backend: Backend) -> None:
        self._job = job
        self._backend = backend
        self.threads = backend.threads
        regressor = job.redraws.regressor
        wanted = (backend.batch_size(job.scheme) if backend.is_gpu else BLOCK) // len(regressor)
        fitting = backend.memory // (backend.threads * _BYTES_FOR_AN_ENTRY * regressor.size)
        self.batch = _SMALLEST_BATCH * max(1, min(wanted, fitting) // _SMALLEST_BATCH)

    def drawn(self, start: int, stop: int) -> Redrawn:
        job = self._job
        key = job.scheme.keys.draw if job.move == "flip" else job.scheme.keys.repair
        batch = job.redraws.drawn(job.move, key, start, stop)
        if not self._backend.is_gpu:
            return batch
        return replace(batch, labels=self._backend.put(batch.labels))
