"""The hot operations, once for each kind of hardware.

`protocol` lists them, `labelling` defines the random labellings that all must reproduce, and
`choose` picks one. Nothing outside this package imports Numba or CuPy.
"""
