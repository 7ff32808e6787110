"""The features as the metric sees them, a few at a time and on the host.

Under cosine they are those of rows with length 1. Under a set metric they say what is present. A
category has one feature of zeros and ones. Otherwise a difference that the user chose to ignore,
such as one in depth, would come back as a finding.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from gpuwedge._core.arrays import Host, spans
from gpuwedge._core.run import Run
from gpuwedge._distances.data import Data
from gpuwedge._distances.metrics import SET_METRICS
from gpuwedge._distances.points import undefined_for
from gpuwedge._distances.preprocess import fold_rows
from gpuwedge._inputs.names import as_text
from gpuwedge._inputs.rows import ALL

_ENTRIES = 2**20
_MOST_CODES = 32  # under Hamming's distance, a column with more values is taken as numbers
_DIGITS = np.uint32(0xFFFFFF00)  # of a float32, without those that scaling a row may change


class Features:
    """``source`` has the data's column behind each feature, and ``names`` each one's name."""

    def __init__(self, data: Data) -> None:
        assert data.rows is not None
        self._data, self._rows, self.n = data, data.rows.on_host(), data.n
        self._centred = data.name == "correlation"
        self.rescaled = self._centred or data.name in ("cosine", "jensenshannon")
        self._scaling = None
        if self.rescaled and data.standardize:
            self._scaling = data.scaling(partial(fold_rows, self._rows, Run()))
        names = self._rows.columns
        self.names = None if names is None else tuple(names)
        self.source, self._codes = np.arange(data.d), np.full(data.d, np.nan)
        if data.name in ("gower", "hamming"):
            self._split_categories()
        self.size = len(self.source)
        self.may_have_gaps = data.name == "gower"
        self.has_indicators = not np.isnan(self._codes).all()
        changes_zeros = self._centred or self._scaling is not None or data.name == "gower"
        self.is_sparse = self._rows.is_sparse and not (changes_zeros or self.has_indicators)

    @cached_property
    def _stored(self) -> Any:
        """All sparse rows by column, with every feature in its own place."""
        stored, places = self._rows.sparse(), self._rows.places
        if places is not None:
            parts = stored.data, places[stored.indices], stored.indptr
            stored = type(stored)(parts, shape=(self.n, self._data.d))
        return stored.tocsc()

    def _raw(self, columns: slice) -> Host:
        if self._rows.is_sparse:
            return self._stored[:, columns].toarray().astype(np.float64)
        return self._rows.take(slice(0, self.n), columns).astype(np.float64)

    def _split_categories(self) -> None:
        features: list[tuple[int, float, Any]] = []
        for span in spans(self._data.d, _ENTRIES // self.n):
            for column, values in enumerate(self._raw(span).T, span.start):
                name = column if self.names is None else self.names[column]
                codes, times = np.unique(values[values == values], return_counts=True)
                words = self._data.categories.get(column)
                if words is None and not (
                    self._data.name == "hamming" and 2 < len(codes) <= _MOST_CODES
                ):
                    features.append((column, np.nan, name))
                    continue
                for code in codes[times > 1].tolist():  # one row alone can show nothing
                    word = as_text(code if words is None else words[int(code)])
                    features.append((column, code, f"{name} = {word}"))
        if any(code == code for _, code, _ in features):
            source, codes_of, self.names = zip(*features, strict=True)
            self.source, self._codes = np.array(source), np.array(codes_of)

    def _standardized(self, block: Host, columns: slice) -> Host:
        if (scaling := self._scaling) is None or scaling.shift is None or scaling.spread is None:
            return block
        if self._rows.places is not None:  # an empty feature is 0 either way
            shift, spread = np.zeros(self._data.d), np.ones(self._data.d)
            shift[self._rows.places[::-1]] = scaling.shift[::-1]
            spread[self._rows.places[::-1]] = scaling.spread[::-1]
            return (block * scaling.scale - shift[columns]) / spread[columns]
        return (block * scaling.scale - scaling.shift[columns]) / scaling.spread[columns]

    @cached_property
    def _row_scales(self) -> tuple[Host, Host]:
        """What is taken off each row, and what it is then divided by."""
        power, d = 1 if self._data.name == "jensenshannon" else 2, self._data.d
        if self.is_sparse:
            blocks = (self._rows.sparse(span) for span in spans(self.n, 1024))
            sums = np.concatenate([block.power(power).sum(axis=1) for block in blocks])
            return np.zeros(self.n), sums ** (1 / power)
        shifts, sums = np.zeros(self.n), np.zeros(self.n)
        for span in spans(d, _ENTRIES // self.n) if self._centred else ():
            shifts += self._standardized(self._raw(span), span).sum(axis=1) / d
        for span in spans(d, _ENTRIES // self.n):
            block = self._standardized(self._raw(span), span) - shifts[:, None]
            sums += (block**power).sum(axis=1)
        if self._data.builtin is not None and not sums.all():
            raise undefined_for(self._data.builtin, self._rows, int(sums.argmin()))
        return shifts, sums ** (1 / power)

    def dense(self, span: slice = ALL) -> Host:
        """Return some features, as (rows, features) in float64. A missing value is NaN."""
        source, codes = self.source[span], self._codes[span]
        columns = slice(int(source[0]), int(source[-1]) + 1)
        block = self._standardized(self._raw(columns), columns)
        if self.has_indicators:
            block = block[:, source - columns.start]
            return np.where((codes == codes) & (block == block), block == codes, block)
        if self._data.name in SET_METRICS:
            return (block != 0) * 1.0
        if self.rescaled:
            shifts, divisors = self._row_scales
            return _shortened((block - shifts[:, None]) / divisors[:, None])
        return block

    def sparse(self, span: slice) -> Any:
        """Return some sparse features as a CSC array that stores no zero."""
        block = self._stored[:, span].astype(np.float64)
        if self.rescaled:
            block.data = _shortened(block.data / self._row_scales[1][block.indices])
        block.eliminate_zeros()
        if self._data.name in SET_METRICS:
            block.data[:] = 1
        return block

    def blocks(self, sparse: bool = True) -> list[slice]:
        """Cut the features into blocks that are quick to work on. ``sparse``: they may stay so."""
        if self.rescaled:
            _ = self._row_scales  # so that threads do not each compute them
        stored = self._stored.nnz if self._rows.is_sparse else 0
        size = stored // self.size + 1 if self.is_sparse and sparse else self.n
        return list(spans(self.size, min(_ENTRIES // (2 * size), 4096)))


def _shortened(values: Host) -> Host:
    """Round away the last digits. Ranks would turn them into a sign of each row's length."""
    bits = values.astype(np.float32).view(np.uint32)
    return ((bits + np.uint32(128)) & _DIGITS).view(np.float32).astype(np.float64)
