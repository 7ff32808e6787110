"""The hot operations, once for each kind of hardware.

`protocol` lists them, `permutations` defines the random ones that all must reproduce, and
`choose` picks one. Nothing outside this package imports Numba or CuPy.
"""
