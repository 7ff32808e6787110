"""The public `Graph`, and the rules that weigh its edges."""

import os
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, read_only
from gpuwedge._graphs import storage
from gpuwedge._graphs.diagnostics import Diagnostics, diagnose
from gpuwedge._inputs.edges import adjacency_edges, as_edges
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.options import check_count, check_flag
from gpuwedge._version import __version__

WEIGHTS = ("rank", "degree_max", "degree_geometric", "degree_arithmetic")


def rank_weights(layers: Host, reverse_layers: Host | None, k: int) -> Host:
    """Return the induced ranks of Zhou and Chen (2023): k for the first layer, down to 1.

    A k-NN edge gets the mean rank of its two directions. ``reverse_layers`` has the layer of the
    later direction, or 0 where only one end lists the other.
    """
    ranks = k + 1.0 - layers
    if reverse_layers is None:
        return ranks
    return (ranks + np.where(reverse_layers > 0, k + 1 - reverse_layers, 0)) / 2


def degree_weights(name: str, edges: Host, degrees: Host) -> Host:
    """Return 1 over a mean of the ends' degrees, which damps hubs (Bai and Chu, 2023)."""
    first, second = degrees[edges].T.astype(np.float64)
    if name == "degree_max":
        return 1 / np.maximum(first, second)
    return 1 / np.sqrt(first * second) if name == "degree_geometric" else 2 / (first + second)


@dataclass(frozen=True)
class Origin:
    """How a graph came about."""

    kind: str = "given"
    k: int = 1
    metric: str | None = None
    seed: int | None = None
    notes: tuple[str, ...] = ()
    names: Names | None = field(default=None, compare=False)
    weights: str | None = None
    """The rule that weighs the edges, or "given"."""
    approximate: bool = False
    standardized: bool = False
    release: str | None = field(default=__version__, compare=False)
    """The version of gpuwedge that made it. Those before 0.2.0 did not record theirs."""


class _Arrays(NamedTuple):
    edges: Host
    lengths: Host | None
    levels: Host
    degrees: Host
    weights: Host | None
    reverse_levels: Host | None
    """Only the rank weights of a k-NN graph need these: see `rank_weights`."""

    @classmethod
    def of(
        cls,
        n_nodes: int,
        origin: Origin,
        edges: Host,
        lengths: Host | None,
        levels: Host,
        weights: Host | None = None,
        reverse_levels: Host | None = None,
    ) -> "_Arrays":
        levels = levels.astype(np.int64, copy=False)
        degrees = np.bincount(edges.ravel(), minlength=n_nodes)
        if weights is None and origin.weights == "rank":
            weights = rank_weights(levels, reverse_levels, origin.k)
        elif weights is None and origin.weights is not None:
            weights = degree_weights(origin.weights, edges, degrees)
        arrays = edges, lengths, levels, degrees, weights, reverse_levels
        return cls._make(None if array is None else read_only(array) for array in arrays)


class Graph:
    """An immutable, undirected similarity graph on the pooled observations.

    `build_graph` makes one from data. This constructor takes an expert's own. A test on it is valid
    only if the graph was made without regard to the labels, in its ties too.

    Parameters
    ----------
    edges : array_like of shape (E, 2)
        Pairs of 0-based node numbers. Repeats and reversed pairs count once.
    n_nodes : int
        The number of observations, isolated ones included.
    weights : array_like of shape (E,), optional
        One finite weight of at least 0 for each pair. A larger weight means more alike.

    Attributes
    ----------
    edges : ndarray of shape (E, 2)
        Each pair once, with ``i < j``, in lexicographic order.
    weights, lengths, levels : ndarray of shape (E,)
        Each edge's weight, its distance, and the tree or neighbour rank that holds it. The first
        two are None where the graph has none.
    n_nodes, degrees, row_names
        The number of observations, the number of edges at each, and their names if they had any.
    kind, k, metric, approximate, seed
        How it was built.

    See Also
    --------
    build_graph : Make a graph from observations or distances.
    edge_count_test, k_sample_test : Test labels on a graph.

    Examples
    --------
    >>> import gpuwedge as gw
    >>> gw.Graph([(0, 1), (2, 1), (1, 0)], 4).degrees.tolist()
    [1, 2, 1, 0]
    """

    __slots__ = ("_held", "_n_nodes", "_origin")

    def __init__(self, edges: Any, n_nodes: int, weights: Any = None) -> None:
        n_nodes = check_count("n_nodes", n_nodes, 1)
        if n_nodes >= 2**31:
            raise ValueError(f"n_nodes must be below 2**31; got {n_nodes}.")
        pairs, weights = as_edges(edges, n_nodes, weights)
        self._n_nodes, self._origin = n_nodes, Origin(weights=None if weights is None else "given")
        self._held: _Arrays | Graph = _Arrays.of(
            n_nodes, self._origin, pairs, None, np.ones(len(pairs)), weights
        )

    @classmethod
    def _holding(cls, held: "_Arrays | Graph", n_nodes: int, origin: Origin) -> "Graph":
        graph = cls.__new__(cls)
        graph._held, graph._n_nodes, graph._origin = held, n_nodes, origin
        return graph

    @classmethod
    def _from_parts(  # old pickles call this with five arguments
        cls,
        edges: Host,
        n_nodes: int,
        lengths: Host | None,
        levels: Host,
        origin: Origin,
        reverse_levels: Host | None = None,
    ) -> "Graph":
        arrays = _Arrays.of(n_nodes, origin, edges, lengths, levels, None, reverse_levels)
        return cls._holding(arrays, n_nodes, origin)

    @property
    def _arrays(self) -> _Arrays:
        """Its arrays. A sub-graph copies its own from the whole on first use."""
        if isinstance(self._held, Graph):
            whole = self._held._arrays
            kept = np.flatnonzero(whole.levels <= self.k)
            lengths = None if whole.lengths is None else whole.lengths[kept]
            reverse = whole.reverse_levels
            if reverse is not None:
                reverse = np.where(reverse <= self.k, reverse, 0)[kept]
            parts = whole.edges.take(kept, axis=0), lengths, whole.levels[kept], None, reverse
            self._held = _Arrays.of(self.n_nodes, self._origin, *parts)
        return self._held

    @classmethod
    def from_adjacency(cls, matrix: Any, weighted: bool = False) -> "Graph":
        """Make a graph from a square matrix, dense or SciPy sparse.

        An entry in either direction makes an edge, and the diagonal is ignored. In a dense matrix
        an entry is a value other than zero. In a sparse one it is a stored value, even zero, as
        scikit-learn stores the distance between duplicates; call ``eliminate_zeros()`` first where
        stored zeros mean no edge.

        With ``weighted=True`` the entries are the weights, as in scanpy's connectivities. They must
        be similarities, not distances, and the two directions of a pair must agree.
        """
        edges, entries, n_nodes, names = adjacency_edges(matrix, check_flag("weighted", weighted))
        return cls(edges, n_nodes, entries)._named(next(iter(names), None))

    def _named(self, names: Names | None) -> "Graph":
        return self._holding(self._arrays, self.n_nodes, replace(self._origin, names=names))

    @classmethod
    def from_networkx(cls, graph: Any, weight: str | None = None) -> "Graph":
        """Make a graph from a NetworkX one, ignoring directions and loops.

        ``weight`` names the attribute of the edges that holds their weights.

        Nodes named 0 to N - 1 keep their numbers. Others are numbered in the order of
        ``graph.nodes``. Labels then follow that order, or name the nodes.
        """
        if not (hasattr(graph, "nodes") and hasattr(graph, "adj")):
            raise TypeError(f"graph must be a NetworkX graph; got {graph!r:.60}.")
        nodes = list(graph.nodes)
        numbered = set(nodes) == set(range(len(nodes)))
        number = {node: node if numbered else place for place, node in enumerate(nodes)}
        links = [(a, b, data) for a, b, data in graph.edges(data=True) if a != b]
        pairs, weights = [(number[a], number[b]) for a, b, _ in links], None
        if weight is not None:
            if lacking := [(a, b) for a, b, data in links if weight not in data]:
                raise ValueError(f"The edge {lacking[0]!r} has no attribute {weight!r}.")
            weights = [data[weight] for _, _, data in links]
        return cls(pairs, len(nodes), weights)._named(None if numbered else Names.of(nodes))

    def _state(self) -> dict[str, Any]:
        """Return plain data, as files and pickles hold it."""
        about = {field.name: getattr(self._origin, field.name) for field in fields(Origin)}
        return storage.state_of(about | {"n_nodes": self.n_nodes}, self._arrays._asdict())

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Graph":
        about, arrays = storage.parts_of(state)
        n_nodes = about.pop("n_nodes")
        origin = Origin(**about)
        return cls._holding(_Arrays.of(n_nodes, origin, **arrays), n_nodes, origin)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Graph":
        """Read a graph that `save` wrote."""
        return cls._from_state(storage.load(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned ``.npz`` file to exactly this path, replacing it atomically."""
        storage.save(path, self._state())

    @property
    def edges(self) -> Host:
        """The (E, 2) pairs, each with ``i < j``, in lexicographic order."""
        return self._arrays.edges

    @property
    def weights(self) -> Host | None:
        """The weight of each edge, or None where each counts as 1."""
        return self._arrays.weights

    @property
    def lengths(self) -> Host | None:
        """The distance along each edge, or None for a given graph."""
        return self._arrays.lengths

    @property
    def levels(self) -> Host:
        """The tree, matching or neighbour rank, from 1 to `k`, that first holds each edge."""
        return self._arrays.levels

    @property
    def degrees(self) -> Host:
        """The number of edges at each node."""
        return self._arrays.degrees

    @property
    def n_nodes(self) -> int:
        """The number of observations."""
        return self._n_nodes

    @property
    def kind(self) -> str:
        """One of "mst", "knn", "mdp" and "given", or "nnl" from `discrete_test`."""
        return self._origin.kind

    @property
    def k(self) -> int:
        """The k it was built with; 1 for a given graph."""
        return self._origin.k

    @property
    def metric(self) -> str | None:
        """The metric's name, or None for a given graph."""
        return self._origin.metric

    @property
    def seed(self) -> int | None:
        """The ``rng`` that builds it again, or None for a given graph."""
        return self._origin.seed

    @property
    def approximate(self) -> bool:
        """Whether it was built with ``approximate=True``."""
        return self._origin.approximate

    @property
    def row_names(self) -> tuple[Any, ...] | None:
        """The name of each node, as an integer or as text, if the rows had names."""
        names = self._origin.names
        return None if names is None or names.counting else tuple(names.values.tolist())

    def up_to(self, k: int) -> "Graph":
        """Return the edges of levels up to k: the graph that building with that k gives.

        Of an approximate graph it is an approximate one, which may differ from a rebuilt one.
        """
        k = check_count("k", k, 1)
        if k > self.k:
            raise ValueError(f"k must be at most this graph's {self.k}; got {k}.")
        if k == self.k:
            return self
        return self._holding(self, self.n_nodes, replace(self._origin, k=k))

    def to_sparse(self) -> Any:
        """Return the symmetric matrix of the edges' weights, or of ones, as a SciPy CSR array."""
        from scipy import sparse

        ends = np.concatenate([self.edges, self.edges[:, ::-1]]).T.astype(np.int32)
        entries = np.ones(ends.shape[1]) if self.weights is None else np.tile(self.weights, 2)
        return sparse.csr_array((entries, tuple(ends)), shape=(self.n_nodes,) * 2)

    def diagnostics(self) -> Diagnostics:
        """Measure how far the graph is from the conditions of the asymptotic theory."""
        return diagnose(self.edges, self.degrees)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph):
            return NotImplemented
        names = "n_nodes", "kind", "k", "approximate", "edges", "levels", "lengths", "weights"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def __hash__(self) -> int:
        return hash((self.n_nodes, self.edges.tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph._from_state, (self._state(),)

    def __repr__(self) -> str:
        short = {"given": "given", "knn": f"{self.k}-NN"}
        name = "approximate " * self.approximate + short.get(
            self.kind, f"{self.k}-{self.kind.upper()}"
        )
        weights = self._origin.weights and f"{self._origin.weights} weights"
        details = ", ".join(filter(None, [self.metric, weights]))
        details = details and f" ({details})"
        return f"<{name} graph{details}: {self.n_nodes:,} nodes, {len(self.edges):,} edges>"
