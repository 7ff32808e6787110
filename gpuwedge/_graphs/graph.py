"""The public `Graph`."""

import os
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, read_only
from gpuwedge._graphs import storage
from gpuwedge._graphs.diagnostics import Diagnostics, diagnose
from gpuwedge._inputs.edges import adjacency_edges, as_edges
from gpuwedge._inputs.names import Names
from gpuwedge._inputs.options import check_count


@dataclass(frozen=True)
class Origin:
    """How a graph came about."""

    kind: str = "given"
    k: int = 1
    metric: str | None = None
    seed: int | None = None
    notes: tuple[str, ...] = ()
    names: Names | None = field(default=None, compare=False)


class _Arrays(NamedTuple):
    edges: Host
    lengths: Host | None
    levels: Host
    degrees: Host

    @classmethod
    def of(cls, edges: Host, n_nodes: int, lengths: Host | None, levels: Host) -> "_Arrays":
        return cls(
            read_only(edges),
            None if lengths is None else read_only(lengths),
            read_only(levels.astype(np.int64, copy=False)),
            read_only(np.bincount(edges.ravel(), minlength=n_nodes)),
        )


class Graph:
    """An immutable, undirected similarity graph on the pooled observations.

    `build_graph` makes one from data. This constructor takes an expert's own. The test is valid
    only if the graph was made without regard to the labels, in its ties too.

    Parameters
    ----------
    edges : array_like of shape (E, 2)
        Pairs of 0-based node numbers. Repeats and reversed pairs count once.
    n_nodes : int
        The number of observations, isolated ones included.

    Examples
    --------
    >>> import gpuwedge as gw
    >>> gw.Graph([(0, 1), (2, 1), (1, 0)], 4).degrees.tolist()
    [1, 2, 1, 0]
    """

    __slots__ = ("_held", "_n_nodes", "_origin")

    def __init__(self, edges: Any, n_nodes: int) -> None:
        n_nodes = check_count("n_nodes", n_nodes, 1)
        if n_nodes >= 2**31:
            raise ValueError(f"n_nodes must be below 2**31; got {n_nodes}.")
        pairs = as_edges(edges, n_nodes)
        self._held: _Arrays | Graph = _Arrays.of(pairs, n_nodes, None, np.ones(len(pairs)))
        self._n_nodes, self._origin = n_nodes, Origin()

    @classmethod
    def _holding(cls, held: "_Arrays | Graph", n_nodes: int, origin: Origin) -> "Graph":
        graph = cls.__new__(cls)
        graph._held, graph._n_nodes, graph._origin = held, n_nodes, origin
        return graph

    @classmethod
    def _from_parts(
        cls, edges: Host, n_nodes: int, lengths: Host | None, levels: Host, origin: Origin
    ) -> "Graph":
        return cls._holding(_Arrays.of(edges, n_nodes, lengths, levels), n_nodes, origin)

    @property
    def _arrays(self) -> _Arrays:
        """Its arrays. A sub-graph copies its own from the whole on first use."""
        held = self._held
        if isinstance(held, Graph):
            kept = np.flatnonzero(held.levels <= self.k)
            lengths = None if held.lengths is None else held.lengths[kept]
            edges = held.edges.take(kept, axis=0)
            held = self._held = _Arrays.of(edges, self.n_nodes, lengths, held.levels[kept])
        return held

    @classmethod
    def from_adjacency(cls, matrix: Any) -> "Graph":
        """Make a graph from a square matrix, dense or SciPy sparse.

        An entry in either direction makes an edge; weights and the diagonal are ignored. In a
        dense matrix an entry is a value other than zero. In a sparse one it is a stored value, even
        zero, as scikit-learn stores the distance between duplicates; call ``eliminate_zeros()``
        first where stored zeros mean no edge.
        """
        edges, n_nodes, names = adjacency_edges(matrix)
        return cls(edges, n_nodes)._named(next(iter(names), None))

    def _named(self, names: Names | None) -> "Graph":
        return self._holding(self._arrays, self.n_nodes, replace(self._origin, names=names))

    @classmethod
    def from_networkx(cls, graph: Any) -> "Graph":
        """Make a graph from a NetworkX one, ignoring directions, weights and loops.

        Nodes named 0 to N - 1 keep their numbers. Others are numbered in the order of
        ``graph.nodes``. Labels then follow that order, or name the nodes.
        """
        if not (hasattr(graph, "nodes") and hasattr(graph, "adj")):
            raise TypeError(f"graph must be a NetworkX graph; got {graph!r:.60}.")
        nodes = list(graph.nodes)
        numbered = set(nodes) == set(range(len(nodes)))
        number = {node: node if numbered else place for place, node in enumerate(nodes)}
        pairs = [(number[a], number[b]) for a, b in graph.edges() if a != b]
        return cls(pairs, len(nodes))._named(None if numbered else Names.of(nodes))

    def _state(self) -> dict[str, Any]:
        """Return plain data, as files and pickles hold it."""
        about = {"n_nodes": self.n_nodes, **vars(self._origin)}
        return storage.state_of(about, self._arrays._asdict())

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Graph":
        about, arrays = storage.parts_of(state)
        n_nodes = about.pop("n_nodes")
        return cls._holding(_Arrays.of(n_nodes=n_nodes, **arrays), n_nodes, Origin(**about))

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
        """One of "mst", "knn", "mdp" and "given"."""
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
    def row_names(self) -> tuple[Any, ...] | None:
        """The name of each node, as an integer or as text, if the rows had names."""
        names = self._origin.names
        return None if names is None or names.counting else tuple(names.values.tolist())

    def up_to(self, k: int) -> "Graph":
        """Return the edges of levels up to k: the graph that building with that k gives."""
        k = check_count("k", k, 1)
        if k > self.k:
            raise ValueError(f"k must be at most this graph's {self.k}; got {k}.")
        return self._holding(self, self.n_nodes, replace(self._origin, k=k))

    def to_sparse(self) -> Any:
        """Return the symmetric adjacency matrix of ones, as a SciPy CSR array."""
        from scipy import sparse

        ends = np.concatenate([self.edges, self.edges[:, ::-1]]).T.astype(np.int32)
        return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(self.n_nodes,) * 2)

    def diagnostics(self) -> Diagnostics:
        """Measure how far the graph is from the conditions of the asymptotic theory."""
        return diagnose(self.edges, self.degrees)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph):
            return NotImplemented
        return (self.n_nodes, self.kind, self.k) == (other.n_nodes, other.kind, other.k) and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("edges", "levels", "lengths")
        )

    def __hash__(self) -> int:
        return hash((self.n_nodes, self.edges.tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph._from_state, (self._state(),)

    def __repr__(self) -> str:
        name = (
            "given" if self.kind == "given" else f"{self.k}-{self.kind.upper().removeprefix('K')}"
        )
        metric = f" ({self.metric})" if self.metric else ""
        return f"<{name} graph{metric}: {self.n_nodes:,} nodes, {len(self.edges):,} edges>"
