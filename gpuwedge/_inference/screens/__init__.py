"""Many samples against one control, whose geometry is made once.

Some of the control's rows are *set aside*. They fix the `space` and each row's `columns`, and are
never tested. The neighbours of the other controls are found once (`control`). When a sample comes,
those lists are updated (`meeting`), and then equal the lists of the pooled rows. So nothing has
seen a label, and the test is exact.

What this road cannot take goes by the `pairwise` one, which is that of `compare`. On both,
`stages` stops the permutations once the answer is clear, and `energy` gives the size of the effect.
"""
