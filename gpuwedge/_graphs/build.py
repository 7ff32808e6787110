"""Which graph to build, and by which algorithm."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.messages import advising
from gpuwedge._core.order import Keys, gather, roughly_sorted
from gpuwedge._core.run import Run, require_memory
from gpuwedge._distances.metrics import METRICS
from gpuwedge._distances.search import Search
from gpuwedge._graphs.approximate import Approximation, is_worthwhile
from gpuwedge._graphs.graph import WEIGHTS, Graph, Origin
from gpuwedge._graphs.knn import knn, nnl
from gpuwedge._graphs.known import Edges
from gpuwedge._graphs.matching import check_mdp, mdp
from gpuwedge._graphs.trees import boruvka, prim
from gpuwedge._inputs.options import check_choice, check_count, check_flag

KINDS = ("mst", "knn", "mdp")
ALGORITHMS = ("auto", "prim", "boruvka")

_NEIGHBOURS = 10
_PRIM_STEPS = 160  # nodes times trees up to which Prim's loop costs less than Borůvka's setup
_FASTER = "approximate=True (--approximate) takes near-linear time, and keeps the test valid."


class GraphOptions(NamedTuple):
    """Which graph to build. They are as the user gave them, until `check_graph_options`."""

    kind: Any = "mst"
    k: Any = None
    weights: Any = None
    algorithm: Any = "auto"
    approximate: Any = False


def check_graph_options(options: GraphOptions, n: int, name: str = "graph") -> GraphOptions:
    """Check the options against the number of observations. ``name`` is the kind's argument."""
    kind, k, weights, algorithm, approximate = options
    if n < 2:
        raise ValueError(f"A graph needs at least two observations; got {n}.")
    options = GraphOptions(
        check_choice(name, kind, KINDS),
        min(5, max(1, n // 6)) if k is None else check_count("k", k, 1),
        None if weights is None else check_choice("weights", weights, WEIGHTS),
        check_choice("algorithm", algorithm, ALGORITHMS),
        check_flag("approximate", approximate),
    )
    if options.approximate and (options.kind == "mdp" or options.algorithm != "auto"):
        raise ValueError(
            "approximate=True builds an 'mst' or 'knn' graph by an algorithm of its own; got "
            f"{name}={kind!r} and algorithm={algorithm!r}."
        )
    if options.kind != "mst" and options.algorithm != "auto":
        raise ValueError(f"algorithm={algorithm!r} is for 'mst' only; got {name}={kind!r}.")
    if options.kind == "mdp":
        check_mdp(n, options.k)
    elif options.k >= n:
        raise ValueError(f"k must be less than the {n} observations; got {options.k}.")
    if options.algorithm == "prim":
        what = f"algorithm='prim' on {n:,} observations"
        require_memory(8 * n * n, what, "Use algorithm='boruvka', which holds no such matrix.")
    require_memory(100 * n * options.k, f"k={options.k} on {n:,} observations", "Use a smaller k.")
    return options


def near_graph_options(n: int, approximate: object, k: object = None) -> GraphOptions:
    """Return those of the near scale: by default each row's ten nearest, with rank weights."""
    k = min(_NEIGHBOURS, max(1, n // 4)) if k is None else k
    return check_graph_options(GraphOptions("knn", k, "rank", approximate=approximate), n)


def _edges(
    search: Search, options: GraphOptions, origin: Origin, backend: Backend, run: Run
) -> Edges:
    kind, k = options.kind, options.k
    if kind == "nnl":
        return nnl(search, k)
    if kind == "mdp":
        return mdp(search, k, run.progress)
    if options.approximate and is_worthwhile(kind, k, search.n):
        assert origin.seed is not None
        metric, key = METRICS.get(str(origin.metric)), Keys.from_seed(origin.seed).blocks
        squared = metric is None or metric.rooted
        return Approximation(search, kind, k, squared, key, backend).edges(run.progress)
    with nullcontext() if options.approximate else advising(_FASTER):
        return knn(search, k) if kind == "knn" else _trees(search, options, backend, run)


def _trees(search: Search, options: GraphOptions, backend: Backend, run: Run) -> Edges:
    n = search.n
    dense = n * options.k <= _PRIM_STEPS or (search.costly and 8 * n * n <= run.host_memory)
    if options.algorithm == "prim" or (options.algorithm == "auto" and dense):
        return prim(search, options.k, run.progress)
    return boruvka(search, options.k, backend)


def build(
    search: Search, options: GraphOptions, origin: Origin, backend: Backend, run: Run
) -> Graph:
    """Build the graph, with its edges in lexicographic order."""
    first, second, lengths, layers, reverse_layers = _edges(search, options, origin, backend, run)
    threads, bits = backend.host.threads, search.n.bit_length()
    codes = (np.minimum(first, second).astype(np.int64) << bits) | np.maximum(first, second)
    order = roughly_sorted(codes, threads)
    ordered = gather(codes, order, threads)
    if (ordered[1:] < ordered[:-1]).any():  # only where N passes a million or so
        order = order[np.argsort(ordered, kind="stable")]
        ordered = codes[order]
    pairs = np.empty((len(order), 2), np.int64)
    np.right_shift(ordered, bits, out=pairs[:, 0])
    np.bitwise_and(ordered, 2**bits - 1, out=pairs[:, 1])
    reverse = None if reverse_layers is None or options.weights != "rank" else reverse_layers[order]
    lengths, layers = (gather(part, order, threads) for part in (lengths, layers))
    return Graph._from_parts(pairs, search.n, search.report(lengths), layers, origin, reverse)
