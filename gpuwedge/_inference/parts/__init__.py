"""The parts of `compare`. To add one, write its file, and list it here.

A part says what it is called and what it finds, and makes a form from the material.
`_inference.comparison` defines those terms.

There are five parts for where the groups lie, and three for their spread. The parts for spread
largely measure one thing, so each has half a weight.
"""

from gpuwedge._inference.parts import (
    feature_location,
    feature_spread,
    middle,
    near_location,
    near_spread,
    whitened,
    wide_location,
    wide_spread,
)

_FILES = (
    near_location,
    near_spread,
    middle,
    wide_location,
    wide_spread,
    feature_location,
    feature_spread,
    whitened,
)
PARTS = {file.PART.name: file.PART for file in _FILES}
