"""The table of clusters: their sizes, their peaks and the regions of those."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._core.arrays import Host, groups_of
from gpuwedge._inputs.adjacency import Adjacency, label_clusters
from gpuwedge._inputs.atlas import labels_at
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.options import check_count

_APART = 8  # mm between the peaks of one cluster, as in SPM and nilearn


class Listing(NamedTuple):
    """What the user wants of the table, beyond each cluster's highest peak."""

    subpeaks: int = 0
    atlas: Any = None


def coordinates(layout: Layout, adjacency: Adjacency) -> dict[str, Host]:
    """Return each feature's x, y and z in millimetres, where those are known."""
    vertices = adjacency.vertices
    places = layout.millimetres() if vertices is None else vertices[adjacency.vertex_of]
    return {} if places is None else dict(zip("xyz", places.T.round(4), strict=True))


@dataclass(frozen=True)
class Clusters:
    """Some features that stand out. The arrays but ``members`` have a value for every feature."""

    layout: Layout
    adjacency: Adjacency
    members: Host
    z: Host
    """What the clusters were formed of."""
    t: Host | None
    pvalues: Host
    names: Host
    has_mass: bool

    @property
    def _heights(self) -> Host:
        return np.nan_to_num(np.abs(self.z if self.t is None else self.t))

    def _local_maxima(self, cluster: Host, links: Any) -> Host:
        """Tell the members that no neighbour in their cluster passes."""
        heights = self._heights[self.members]
        first, second = links[self.members][:, self.members].nonzero()
        is_within = cluster[first] == cluster[second]
        first, second = first[is_within], second[is_within]
        is_maximum = np.ones(len(heights), bool)
        is_maximum[first[heights[first] < heights[second]]] = False
        is_maximum[second[heights[second] < heights[first]]] = False
        return is_maximum

    def _peaks(self, cluster: Host, links: Any, subpeaks: int) -> list[list[int]]:
        """Return each cluster's peaks, the highest first."""
        falling = np.argsort(-self._heights[self.members], kind="stable")
        if not subpeaks:
            highest = falling[np.unique(cluster[falling], return_index=True)[1]]
            return self.members[highest, None].tolist()
        places = np.transpose(list(coordinates(self.layout, self.adjacency).values()))
        if not places.size:
            raise ValueError("subpeaks needs places in millimetres: of scans, or of a mesh.")

        falling = falling[self._local_maxima(cluster, links)[falling]]
        of_clusters = []
        for _, candidates in groups_of(cluster[falling]):
            peaks: list[int] = []
            for feature in self.members[falling[candidates]].tolist():
                if (np.linalg.norm(places[peaks] - places[feature], axis=1) >= _APART).all():
                    peaks.append(feature)
                if len(peaks) > subpeaks:
                    break
            of_clusters.append(peaks)
        return of_clusters

    def _named(self, peaks: Host) -> Host:
        named: Any = self.names[peaks]
        if self.adjacency.vertex_of is not None:
            named = self.adjacency.vertex_of[peaks]
        elif self.names.dtype != object:
            named = [at if len(at) > 1 else at[0] for at in self.layout.places(peaks)]
        return np.fromiter(named, object, len(peaks))

    def _extents(self, cluster: Host) -> dict[str, Host]:
        """Return each cluster's mass, area and volume, as far as it has them."""
        areas = self.adjacency.areas
        weights = np.ones(len(cluster)) if areas is None else areas[self.members]
        extents = {}
        if self.has_mass:
            extents["mass"] = np.bincount(cluster, np.abs(self.z[self.members]) * weights)
        if areas is not None:
            extents["area"] = np.bincount(cluster, weights)
        elif (affine := self.layout.affine) is not None:
            extents["volume"] = np.bincount(cluster) * round(abs(np.linalg.det(affine[:3, :3])), 15)
        return extents

    def table(self, listing: Listing) -> dict[str, Any]:
        """Return a row for each peak. The heaviest cluster comes first, or else the largest."""
        subpeaks = check_count("subpeaks", listing.subpeaks, 0)
        members = self.members
        is_member = np.zeros(len(self.z), bool)
        is_member[members] = True
        links = self.adjacency.links(self.layout, is_member)
        cluster = label_clusters(members, 0 * members, self.z[members] > 0, links)
        sizes = np.bincount(cluster)
        extents = self._extents(cluster)

        order = np.argsort(-extents.get("mass", sizes), kind="stable")
        of_clusters = self._peaks(cluster, links, subpeaks)
        peaks = np.array([peak for at in order for peak in of_clusters[at]], np.int64)
        rank = np.repeat(np.arange(len(order)), [len(of_clusters[at]) for at in order])
        own = order[rank]

        table: dict[str, Any] = {"cluster": rank + 1} if subpeaks else {}
        table["sign"] = np.sign(self.z[peaks]).astype(np.int8)
        table["size"] = sizes[own]
        table["peak"] = self._named(peaks)
        table |= {a: b[peaks] for a, b in coordinates(self.layout, self.adjacency).items()}
        table["statistic"] = self.z[peaks]
        table["pvalue_adjusted"] = self.pvalues[peaks]
        table |= {name: values[own] for name, values in extents.items()}
        if self.t is not None:
            table["t"] = self.t[peaks]
        if listing.atlas is not None:
            table["label"] = labels_at(listing.atlas, self.layout, peaks, self.adjacency.vertex_of)
        return table
