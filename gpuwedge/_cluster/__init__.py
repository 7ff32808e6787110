"""The same tasks on a Dask cluster. Dask schedules them; this package only submits and merges.

Every task is pure and can be computed again from its inputs, so a lost worker costs time only.
"""
