"""The public results: what they hold, how they print, and how they are pickled.

A result holds plain data, from which costly members such as `local_scores` are computed on first
use. `stored` pickles that data with a version number, so that any class inside the package is free
to change. `legacy` opens the pickles of earlier releases. `report` lays out text and HTML.
"""

from gpuwedge._results import legacy

legacy.register()
