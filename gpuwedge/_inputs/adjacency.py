"""Which features are neighbours: on a grid, on a mesh, among sensors, or in a network.

A *cluster* is a connected set of features whose statistics have one sign.
"""

import itertools
import os
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, is_sparse
from gpuwedge._core.messages import import_extra
from gpuwedge._core.run import require_memory
from gpuwedge._inputs.layout import Layout

_AXES_CROSSED = {6: 1, 18: 2, 26: 3}
_ASK = (
    "Say which features are neighbours with adjacency= (--adjacency): a mesh, a sparse matrix, "
    '"network", or on a grid 6, 18 or 26.'
)


class Adjacency(NamedTuple):
    """Plain data, which results keep.

    ``kind`` is "grid", "colours", "mesh", "matrix" or "network".
    """

    kind: str
    connectivity: int = 26
    pairs: Host | None = None
    """Of a mesh or a matrix: the neighbours, as (2, pairs)."""
    vertices: Host | None = None
    faces: Host | None = None
    vertex_of: Host | None = None
    """Of a mesh: each feature's vertex."""

    @property
    def areas(self) -> Host | None:
        """Each feature's area: a third of that of each face around its vertex."""
        if self.vertices is None or self.faces is None:
            return None
        a, b, c = self.vertices[self.faces.T].astype(np.float64)
        thirds = np.repeat(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6, 3)
        return np.bincount(self.faces.ravel(), thirds, len(self.vertices))[self.vertex_of]

    def describe(self) -> str:
        """Say who the neighbours are."""
        return {
            "grid": f"the grid, with {self.connectivity} neighbours",
            "colours": "the grid of each colour",
            "mesh": "the mesh, whose vertices are weighed by their areas",
            "matrix": "the given adjacency",
            "network": "the network, where edges that share a node are neighbours",
        }[self.kind]

    def _pairs(self, layout: Layout, needed: Host | bool = True) -> Host:
        pairs = _grid_pairs(layout, self, needed) if self.pairs is None else self.pairs
        return pairs[:, pairs[0] != pairs[1]]

    def matrix(self, layout: Layout) -> Any:
        """Return the symmetric CSR array of all neighbours. That of a network is huge."""
        first, second = _network_pairs(layout) if self.kind == "network" else self._pairs(layout)
        return _pattern(np.append(first, second), np.append(second, first), layout.size)

    def links(self, layout: Layout, needed: Host | bool = True) -> Any:
        """Return a CSR array that connects all neighbours, or at least the ``needed`` ones.

        It has a row and a column for each feature. Further columns are *hubs*, through which all
        that link to them are neighbours. In a network, each edge above the diagonal links to its
        two nodes.
        """
        if self.kind != "network":
            first, second = self._pairs(layout, needed)
            return _pattern(first, second, layout.size)
        numbers = np.triu(_numbers(layout, needed) + 1, 1) - 1
        nodes = np.nonzero(numbers >= 0)
        edges = np.tile(numbers[nodes], 2)
        return _pattern(edges, layout.size + np.concatenate(nodes), layout.size, len(numbers))


def _pattern(rows: Host, columns: Host, n_features: int, n_hubs: int = 0) -> Any:
    from scipy import sparse

    shape = n_features, n_features + n_hubs
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def _numbers(layout: Layout, needed: Host | bool = True) -> Host:
    """Return each place's feature, or -1 outside the mask."""
    return layout.unfolded(np.where(needed, np.arange(layout.size, dtype=np.int32), -1), -1)


def _inside(first: Host, second: Host) -> Host:
    return np.stack([first, second]).reshape(2, -1)[:, (np.minimum(first, second) >= 0).ravel()]


def _grid_pairs(layout: Layout, adjacency: Adjacency, needed: Host | bool) -> Host:
    numbers, pairs = _numbers(layout, needed).squeeze(), []
    colours = layout.colour_axis if adjacency.kind == "colours" else None
    for steps in itertools.product((0, 1, -1), repeat=numbers.ndim):
        crossed = np.flatnonzero(steps)
        is_forward = (
            0 < len(crossed) <= _AXES_CROSSED[adjacency.connectivity] and steps[crossed[0]] > 0
        )
        if is_forward and colours not in crossed:
            ends = (
                [slice(int(a > 0), -1 if a < 0 else None) for a in b]
                for b in (steps, np.negative(steps))
            )
            pairs.append(_inside(*(numbers[tuple(end)] for end in ends)))
    return np.hstack(pairs)


def _network_pairs(layout: Layout) -> Host:
    """Only the edges above the diagonal take part."""
    numbers = np.triu(_numbers(layout) + 1, 1)
    at_node, size = numbers + numbers.T - 1, len(numbers)
    require_memory(40 * size**3, f"TFCE of {size:,} nodes", "Use cluster_p, or fewer nodes.")
    first, second = np.triu_indices(size, 1)
    return _inside(at_node[:, first], at_node[:, second])


def default_adjacency(layout: Layout | None, purpose: str) -> Adjacency:
    """Return the grid or the mesh that the features came with, or refuse."""
    if layout is not None and layout.has_mesh:
        vertices, faces = (layout.header or {})["mesh"]
        return _of_mesh(vertices, faces, layout)
    if layout is None or not layout.is_grid:
        raise ValueError(
            f"{purpose} needs features on a grid: volumes or pictures, or an array with two or "
            "three axes for each observation. Tables, distances, surfaces, named channels and "
            f"symmetric matrices have none. {_ASK}"
        )
    return Adjacency("grid" if layout.colour_axis is None else "colours")


def check_adjacency(given: Any, layout: Layout) -> Adjacency:
    """Return what the user gave as ``adjacency``, if it fits the features."""
    if isinstance(given, str) and given == "network":
        if not layout.symmetric:
            raise ValueError(
                'adjacency="network" needs a symmetric matrix for each observation; these have '
                f"shape {layout.shape}, and are not such matrices."
            )
        return Adjacency("network")
    if isinstance(given, int | np.integer):
        if given not in _AXES_CROSSED or layout.is_surface or not 0 < layout.n_axes <= 3:
            raise ValueError(
                f"adjacency={given} does not fit features of shape {layout.shape}. {_ASK}"
            )
        return Adjacency("grid", int(given))
    given = _read(Path(given).expanduser()) if isinstance(given, str | os.PathLike) else given
    if hasattr(given, "agg_data"):  # a GIFTI image
        given = given.agg_data(("pointset", "triangle"))
    elif hasattr(given, "faces"):  # a mesh of nilearn
        given = given.coordinates, given.faces
    if isinstance(given, tuple | list) and len(given) == 2:
        return _of_mesh(np.asarray(given[0]), np.asarray(given[1]), layout)
    if is_sparse(given) or isinstance(given, np.ndarray):
        return Adjacency("matrix", pairs=_of_matrix(given, layout))
    raise TypeError(f"adjacency cannot be a {type(given).__name__}. {_ASK}")


def _read(path: Path) -> Any:
    from scipy import sparse

    if not path.is_file():
        raise FileNotFoundError(f"adjacency: {path} does not exist. {_ASK}")
    readers: dict[str, Any] = {
        ".npz": sparse.load_npz,
        ".npy": partial(np.load, allow_pickle=False),
    }
    if (reader := readers.get(path.suffix)) is None:
        nibabel = import_extra("nibabel", "io", "Reading a mesh")
        reader = nibabel.load if ".gii" in path.suffixes else nibabel.freesurfer.read_geometry
    try:
        return reader(path)
    except Exception as error:  # each library has its own
        raise ValueError(f"adjacency: {path} is no mesh and no matrix: {error}") from error


def _of_mesh(vertices: Host, faces: Host, layout: Layout) -> Adjacency:
    if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,) or faces.dtype.kind not in "iu":
        raise ValueError(
            "A mesh needs three coordinates for each vertex, and three vertices' numbers for each "
            f"face; got shapes {vertices.shape} and {faces.shape}."
        )
    if not (np.isfinite(vertices).all() and 0 <= faces.min() <= faces.max() < len(vertices)):
        raise ValueError(
            f"A mesh needs finite vertices, and faces that count those {len(vertices):,} from 0."
        )
    feature_of = _numbers(layout).ravel("F")  # the order in which a surface is folded
    header = layout.header or {}
    listed = header.get("vertices")
    if header.get("n_vertices", len(vertices)) != len(vertices):
        raise ValueError(
            f"The mesh has {len(vertices):,} vertices, but the scans' surfaces have "
            f"{header['n_vertices']:,}. For two hemispheres, give one mesh of both, in their order."
        )
    if listed is not None and listed.max() < len(vertices):
        feature_of, given = np.full(len(vertices), -1, np.int32), feature_of
        feature_of[listed] = given
    if len(feature_of) != len(vertices):
        raise ValueError(
            f"The mesh has {len(vertices):,} vertices, but an observation has {len(feature_of):,} "
            f"values."
        )
    vertex_of = np.argsort(feature_of)[len(feature_of) - layout.size :]
    pairs = _inside(feature_of[faces], feature_of[np.roll(faces, 1, axis=1)])
    return Adjacency(
        "mesh", 0, pairs, vertices.astype(np.float32), faces.astype(np.int32), vertex_of
    )


def _of_matrix(matrix: Any, layout: Layout) -> Host:
    """A matrix may be of the features, of all places, or of the channels in channels by time."""
    numbers, size = _numbers(layout), matrix.shape[0]
    if matrix.shape == (size, size):
        first, second = matrix.nonzero()
        if size == layout.size:
            return np.stack([first, second]).astype(np.int32)
        if size == numbers.size:
            return _inside(numbers.ravel()[first], numbers.ravel()[second])
        fitting = [axis for axis in (0, 1) if numbers.ndim == 2 and numbers.shape[axis] == size]
        fitting = [axis for axis in fitting if axis in layout.named_axes] or fitting
        if len(fitting) == 1:
            series = np.moveaxis(numbers, fitting[0], 0)
            in_time = _inside(series[:, 1:], series[:, :-1])
            return np.hstack([_inside(series[first], series[second]), in_time])
    raise ValueError(
        f"adjacency has shape {' x '.join(f'{a:,}' for a in matrix.shape)}, but there are "
        f"{layout.size:,} features, of shape {layout.shape}. It needs a row and a column for each "
        "feature, or for each entry of just one of two axes."
    )


def label_clusters(features: Host, maps: Host, is_positive: Host, links: Any) -> Host:
    """Number the clusters of many maps at once. See `Adjacency.links`.

    The arrays describe the members of clusters, in the order of their features and then maps.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    # A code stands for a place in one map with one sign. Only equal codes meet.
    layers = 2 * maps.astype(np.int64) + is_positive
    n_layers = layers.max(initial=0) + 1
    members, places = links[features].nonzero()
    wanted = places * n_layers + layers[members]
    hubs = np.unique(wanted[places >= links.shape[0]])
    present = np.append(features * n_layers + layers, hubs)

    found = np.searchsorted(present, wanted).clip(0, len(present) - 1)
    meets = present[found] == wanted
    ends = members[meets], found[meets]
    joined = sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(len(present),) * 2)
    return connected_components(joined, directed=False)[1][: len(features)]
