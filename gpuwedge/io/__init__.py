"""Readers for the files that people have: arrays, tables, scans, images and single cells.

They are the command line's own. Each says in ``notes`` what it read and what it left out, and
stops with a ValueError where a file is ambiguous.
"""

from gpuwedge.io._dataset import Dataset
from gpuwedge.io._distances import read_distances
from gpuwedge.io._labels import read_labels
from gpuwedge.io._read import read, read_pair

__all__ = ["Dataset", "read", "read_distances", "read_labels", "read_pair"]
