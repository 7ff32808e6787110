"""`compare`: many parts under one permutation p-value, and maps of where the groups differ.

Terms
-----
part
    One statistic, which looks for one kind of difference. Each has a file in `_inference.parts`.
material
    What the parts are made from: the graph, the distances and the features' scores. None of it has
    seen the labels, so any statistic of it gives a valid permutation test.
form
    A part's statistic, ready to be computed for a batch of labellings.
map
    A statistic for each feature or neighbourhood, with p-values that allow for their number.

`units` and `material` prepare the data. `scores` ranks the features, and `neighbourhoods` finds
each row's surroundings. `forms`, `maps` and `enhancement` compute the statistics, and `run` drives.
"""
