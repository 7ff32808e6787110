"""The public results: what they hold, how they print, and how they are pickled.

A result holds plain data, from which costly members such as `local_scores` are computed on first
use. `stored` pickles that data with a version number. `findings` and `methods` have the words.
"""
