"""Similarity graphs: how they are built, described and saved.

Terms
-----
k-MST
    The union of k spanning trees. Each is the minimum spanning tree of the pairs that the earlier
    ones left over. `prim` builds it from all distances, and `boruvka` from neighbour lists.
k-NN
    Each row is joined to its k nearest (`knn`).
k-MDP
    The union of k successive minimum-distance pairings (`matching`).
layer
    The tree, the pairing or the neighbour rank that holds an edge, from 1 to k. Users know it as
    `Graph.levels`.

`approximate` builds the first two in near-linear time, from the `blocks` of rows that lie close.

`build` chooses the algorithm. Each reads the observations only through a `Search`, so it runs on
every back end and on a cluster. Edges of equal length are ordered as `_core.order` defines.
"""
