"""The parts of `compare`. A *part* is one statistic, which looks for one kind of difference.

Each is made from the geometry, which has not seen the labels. So any part, and any combination of
them, gives a valid permutation test.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, is_sparse, spans
from gpuwedge._core.messages import listing
from gpuwedge._core.threads import map_tasks, serial_blas
from gpuwedge._inference.blocks import ENTRIES, Blocks
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms import Form, LowRankForm, MaxT, QuadraticForm
from gpuwedge._inference.geometry import Geometry, has_all_lengths
from gpuwedge._inference.scores import normal_scores, score_table
from gpuwedge._inputs.options import check_choice


def _near_location(geometry: Geometry, blocks: Blocks) -> Form:
    """The weighted edge count of Chen, Chen and Su, among each row's ten nearest."""
    return QuadraticForm.of_graph(geometry.edges, blocks)


def _near_spread(geometry: Geometry, blocks: Blocks) -> Form:
    """Whether one group's rows have more of the near graph's edges: those of a tighter group do."""
    strengths = geometry.edges.strengths[:, None] * 1.0
    return MaxT.of(blocks.rounded(blocks.means(strengths))[0], blocks)


def _middle(geometry: Geometry, blocks: Blocks) -> Form:
    """The weighted edge count among each row's N^0.6 nearest. It finds bumps wider than ten rows.

    Among many rows, two count as neighbours where they share their nearest landmarks.
    """
    closeness = geometry.distances.closeness
    if geometry.distances.lengths is not None:
        both_ways = blocks.pair_means(lambda a: closeness[a].astype(np.int16) + closeness[:, a].T)
        return QuadraticForm.of_matrix(both_ways, blocks)
    columns, steps = blocks.many_columns(closeness)
    variances = blocks.moments(columns)[1] * steps**2
    # In many dimensions a few central landmarks are near most rows. They must not drown the rest.
    return LowRankForm.of(columns, steps**2 / (variances + np.median(variances) + 1e-9), blocks)


def _wide_location(geometry: Geometry, blocks: Blocks) -> Form:
    """The energy statistic of Székely and Rizzo (2004): each pair weighs minus its distance."""
    distances = geometry.distances
    if (lengths := distances.lengths) is not None:
        return QuadraticForm.of_matrix(blocks.pair_means(lambda rows: -lengths[rows]), blocks)
    columns, steps = blocks.many_columns(distances.coordinates)
    return LowRankForm.of(columns, (steps * distances.step_sizes) ** 2, blocks)


def _wide_spread(geometry: Geometry, blocks: Blocks) -> Form:
    """Whether one group lies further from all other rows. In ranks, no outlier drowns that."""
    mean_distances = geometry.distances.mean_distances
    scores = normal_scores(mean_distances[None], score_table(len(mean_distances)))[0]
    return MaxT.of(blocks.columns(scores.T)[0], blocks)


def _feature_location(geometry: Geometry, blocks: Blocks) -> Form:
    """The largest z-score of any one feature's scores. It finds a change in a few of many."""
    assert geometry.scores is not None
    return MaxT.of(geometry.scores.location, blocks)


def _feature_spread(geometry: Geometry, blocks: Blocks) -> Form:
    """The same of the squared normal scores. It finds a change in a few variances."""
    assert geometry.scores is not None
    return MaxT.of(geometry.scores.spread, blocks)


def _whitened(geometry: Geometry, blocks: Blocks) -> Form:
    """Hotelling's form on the scores. It finds a shift in a quiet direction, or in mixed units."""
    assert geometry.scores is not None
    return whitened_form(geometry.scores.location, blocks)


def _permanova(geometry: Geometry, blocks: Blocks) -> Form:
    """The explained sum of squared distances, which rises with Anderson's (2001) pseudo-F."""
    lengths = geometry.distances.uncapped
    assert lengths is not None
    weights = blocks.pair_means(lambda rows: -np.square(lengths[rows]))
    return QuadraticForm.of_matrix(weights, blocks, is_whole=True)


class PartDefinition(NamedTuple):
    """One kind of difference, and how to look for it."""

    form: Callable[[Geometry, Blocks], Form]
    weight: float
    """Its share of the test's level. The parts for spread largely measure one thing."""
    meaning: str
    """Completes "The strongest evidence is for ..."."""
    needs_features: bool = False


PARTS = {
    "near_location": PartDefinition(_near_location, 1, "a difference among near neighbours"),
    "near_spread": PartDefinition(_near_spread, 0.5, "one group being the more frequent neighbour"),
    "middle": PartDefinition(_middle, 1, "a difference among wider neighbourhoods"),
    "wide_location": PartDefinition(
        _wide_location, 1, "a difference at the scale of the whole sample"
    ),
    "wide_spread": PartDefinition(_wide_spread, 0.5, "one group lying further from the centre"),
    "feature_location": PartDefinition(
        _feature_location, 1, "a difference in single features", True
    ),
    "feature_spread": PartDefinition(
        _feature_spread, 0.5, "one group having the more extreme values of single features", True
    ),
    "whitened": PartDefinition(_whitened, 1, "a difference in a combination of the features", True),
    "permanova": PartDefinition(_permanova, 1, "a difference in the centroids"),
}

OF_LOCATION = tuple(name for name in PARTS if not name.endswith("spread"))


def check_parts(
    choices: Choices, has_features: bool, offered: Collection[str]
) -> tuple[list[str], tuple[str, ...]]:
    """Return the parts to use, and a note on those that the data cannot have."""
    names = choices.named_parts
    if choices.side:
        if not has_features or names not in (None, ["feature_location"]):
            raise ValueError(
                f"alternative={choices.alternative!r} tests the features, since only they have a "
                "direction. It needs data with features, and no part but 'feature_location'."
            )
        return ["feature_location"], ()
    if names is None:
        names = [name for name in offered if name != "permanova"]
    names = [check_choice("parts", name, offered) for name in names]
    lacking = [name for name in names if PARTS[name].needs_features and not has_features]
    if not (parts := [name for name in PARTS if name in names and name not in lacking]):
        why = f"{listing(lacking)} need features, which this data lacks"
        raise ValueError(f"parts leaves nothing to test: {why if lacking else 'it is empty'}.")
    note = f"Left out the parts {listing(lacking)}: distances and objects have no features."
    return parts, (note,) if lacking else ()


_RIDGE = 0.2  # mean eigenvalues, where there are as many features as units; less with fewer
_MOST_FEATURES, _COMPONENTS = 1024, 256


def _few_columns(matrix: Host) -> Iterator[slice]:
    return spans(matrix.shape[1], max(4, ENTRIES // len(matrix)))


class _Standardized:
    """Z, whose columns are centred within strata and have length 1. It is never held whole."""

    def __init__(self, columns: Any, blocks: Blocks) -> None:
        self._columns, self._blocks, variances = columns, blocks, blocks.moments(columns)[1]
        self._scales = np.divide(1, np.sqrt(variances), out=0 * variances, where=variances > 0)
        self.rank = min(np.count_nonzero(variances), blocks.size)
        self.ridge = _RIDGE * min(1, np.count_nonzero(variances) / blocks.size)

    def blocks(self) -> Iterator[Host]:
        """Yield a few features at a time."""
        for span in spans(len(self._scales), max(64, ENTRIES // self._blocks.size)):
            block = self._columns[span]
            block = block.toarray() if is_sparse(block) else block
            yield self._blocks.centred(block.T * self._scales[span])

    def times(self, matrix: Host) -> Host:
        """Return Z times a matrix with a row for each feature, in float32."""
        scaled = (matrix * self._scales[:, None]).astype(np.float32)
        if is_sparse(self._columns):
            return self._blocks.centred(self._columns.T @ scaled).astype(np.float32)
        product = np.empty((self._blocks.size, matrix.shape[1]), np.float32)

        def multiply(span: slice) -> None:
            product[span] = self._columns[:, span].T.astype(np.float32) @ scaled

        map_tasks(
            multiply, spans(len(product), max(64, ENTRIES // len(scaled))), self._blocks.threads
        )

        def centre(span: slice) -> None:
            product[:, span] = self._blocks.centred(product[:, span].astype(np.float64))

        map_tasks(centre, _few_columns(product), self._blocks.threads)
        return product

    def leading(self) -> Host:
        """Return directions that span the leading components, by two steps of power iteration."""
        directions = np.random.default_rng(0).normal(size=(len(self._scales), _COMPONENTS))
        for _ in range(2):
            along = self.times(directions)
            blocks = spans(len(directions), 4 * ENTRIES // self._blocks.size + 16)
            back = np.concatenate(
                [self._columns[span].astype(np.float32) @ along for span in blocks]
            )
            directions = np.linalg.qr(back * self._scales[:, None])[0]
        return directions


def _inverse_root(gram: Host, scores: _Standardized) -> Host:
    """Return R such that R R' is the inverse of a Gram matrix with its ridge."""
    from scipy.linalg import solve_triangular

    ridge = max(scores.ridge, 1e-3) * np.trace(gram) / max(min(scores.rank, len(gram)), 1)
    gram[np.diag_indices_from(gram)] += ridge or 1.0
    with serial_blas():
        return solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True).T


def whitened_form(columns: Any, blocks: Blocks) -> QuadraticForm | LowRankForm:
    """Return Hotelling's form of some columns of scores.

    With standardized scores Z, a pair of units weighs z_u' (Z'Z + ridge)^-1 z_v. That is worked out
    on the smaller of the two sides of Z. Where both are large, the leading components stand for Z.

    It is factorized once, on the host. Its last bits may differ between machines, before rounding.
    """
    size, scores = columns.shape[0], _Standardized(columns, blocks)
    if has_all_lengths(blocks.size) and 2 * size > min(blocks.size, 2 * _MOST_FEATURES):
        gram = np.zeros((blocks.size, blocks.size))
        for block in scores.blocks():
            gram += block @ block.T
        root = _inverse_root(gram, scores)
        # Z (Z'Z + r)^-1 Z' is I - r (Z Z' + r)^-1, and the diagonal does not count.
        return QuadraticForm.of_matrix(-(root @ root.T), blocks)
    along = scores.times(np.eye(size) if size <= _MOST_FEATURES else scores.leading())
    rows = list(spans(len(along), 4096))
    gram = np.zeros((along.shape[1], along.shape[1]))
    for span in rows:
        block = along[span].astype(np.float64)
        gram += block.T @ block
    root = _inverse_root(gram, scores).astype(np.float32)
    for span in rows:
        along[span] = along[span] @ root
    views = [along[:, span] for span in _few_columns(along)]
    pieces = map_tasks(blocks.rounded, views, blocks.threads)
    del along, views  # they are as large as the data
    columns, steps = map(np.concatenate, zip(*pieces, strict=True))
    return LowRankForm.of(columns, steps.astype(np.float64) ** 2, blocks)
