"""Graphs, and the algorithms that build them from a `Search`. All are back-end neutral."""
