"""Permutation p-values. `tails` says which labellings count, and `permutation` runs them."""
