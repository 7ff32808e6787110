"""What users pass, turned into checked rows, labels and options.

A *container* is whatever holds the observations: an array, a data frame, a list and so on.
`containers.unpack` takes any of them apart into values, row names and feature names, and `values`
makes sure that each value is a real number that float64 can stand for. `rows` lines up the
features of several samples, and stacks them.

Labels, strata, subjects and covariates give one value for each row. `join.match_rows` decides which
value belongs to which row, by name or by order, and `keys` finds the columns that hold the names.
`roles` decides each column's type, and makes the `design`: how labels may be permuted.
"""
